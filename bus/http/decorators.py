"""Marking a function as an endpoint. Each decorator only leaves a note on it.

Under `options.authenticate`, a route needs a caller unless it has `public=True`.
"""

from collections.abc import Callable
from typing import TypeVar

from bus.errors import ConfigurationException
from bus.model.declarations import note, noted

T = TypeVar("T")


def get(path: str, *, public: bool = False) -> Callable[[T], T]:
    """Serve GET. The fields of a message come from the route and the query."""
    return _endpoint("GET", path, public)


def post(path: str, *, public: bool = False) -> Callable[[T], T]:
    """Serve POST. The message is the JSON body, with whatever fields the route gives."""
    return _endpoint("POST", path, public)


def put(path: str, *, public: bool = False) -> Callable[[T], T]:
    """Serve PUT. The message is the JSON body, with whatever fields the route gives."""
    return _endpoint("PUT", path, public)


def patch(path: str, *, public: bool = False) -> Callable[[T], T]:
    """Serve PATCH, as `put` does. A field whose default is `msgspec.UNSET` tells an absent member from a null."""
    return _endpoint("PATCH", path, public)


def delete(path: str, *, public: bool = False) -> Callable[[T], T]:
    """Serve DELETE. The fields of a message come from the route, the query or a JSON body."""
    return _endpoint("DELETE", path, public)


def empty_response(function: T) -> T:
    """Answer 204. Every plain value that the function returns is then an event or a message."""
    return note("empty_response", True)(function)


def _endpoint(method: str, path: str, public: bool) -> Callable[[T], T]:
    if not isinstance(path, str) or not path.startswith("/") or "?" in path:
        raise ConfigurationException(
            f'@{method.lower()} needs a path that starts with "/" and has no query, as in @{method.lower()}("/orders").'
        )
    if not isinstance(public, bool):
        raise ConfigurationException(f"@{method.lower()}({path!r}) got public={public!r}. Give it True or False.")

    def decorate(function: T) -> T:
        if isinstance(function, type):
            raise ConfigurationException(f"@{method.lower()} is on the class {function.__name__}. Put it on a method.")
        return note("endpoints", ((method, path, public), *noted(function, "endpoints", ())))(function)

    return decorate
