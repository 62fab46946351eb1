"""A durable message bus and event store, on RabbitMQ and PostgreSQL."""

# The exports load at their first use, so that `bus run` can set up its signals before the slow imports.
TYPE_CHECKING = False  # Type checkers know this name, and importing `typing` takes time too.
if TYPE_CHECKING:
    from bus.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module, util

        if name.isidentifier() and name.islower() and name[0] != "_" and util.find_spec(f"bus.{name}"):
            return import_module(f"bus.{name}")  # `from bus import errors`, perhaps while the exports load.
        if name == "__all__" or not name.startswith("_"):
            exports = import_module("bus.exports")
            globals().update({each: getattr(exports, each) for each in ("__all__", *exports.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'bus' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
