"""Services that each have their own classes for the messages that they share."""

import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.support.waiting import eventually

HEAD = """
from msgspec import Struct
from bus import *
from tests.broadcast.conftest import heard
"""
heard = []
"""Who handled what: (service, name, n)."""


def message(name, *, by=None, aliases=(), marked=True):
    """The source of a message, and of a handler if it is handled `by` a service."""
    cls = "M" + name.encode().hex()
    source = f"\n{'@broadcast' * marked}\n@named({name!r}, aliases={aliases!r})\nclass {cls}(Struct):\n    n: int\n"
    handler = f"\nclass {cls}Handler:\n    def handle(self, m: {cls}) -> None: heard.append(({by!r}, {name!r}, m.n))\n"
    return source + handler * bool(by)


def make(bus, name, n):
    [cls] = [cls for cls in bus._application.context.records if getattr(cls, "__bus_names__", [None])[0] == name]
    return cls(n)


async def hears(*expected):
    await eventually(lambda: len(heard) >= len(expected))
    assert sorted(heard) == sorted(expected)


@pytest.fixture
def team(service, queue_name):
    """Makes a service from pieces of source. Two of one name are two releases."""
    heard.clear()

    def build(name, broker, *source, wait=600, **sections):
        queue_name(f"{name}.broadcast")
        rabbitmq = {"exchange": queue_name("events")} | ({"url": broker} if broker else {})
        keys = {"name": queue_name(name), "wait_for_start": wait}
        return service(source=HEAD + "".join(source), service=keys, rabbitmq=rabbitmq, **sections)

    return build
