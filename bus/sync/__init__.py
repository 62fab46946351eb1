"""The bus for code with no event loop: a Django view, a Flask app, a script."""

from bus.sync.client import SyncBus

__all__ = ["SyncBus"]
