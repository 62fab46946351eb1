"""What a `configure` function may set up."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from bus.errors import ConfigurationException


class Provided(NamedTuple):
    factory: Callable[..., Any]
    per_message: bool


class Middleware(NamedTuple):
    cls: type
    messages: tuple[type, ...] | None


class Authentication(NamedTuple):
    function: Callable[..., Any]
    scheme: Mapping[str, Any]
    public_openapi: bool


class Options:
    """Passed to each `def configure(options: Options)` in a scanned module."""

    def __init__(self) -> None:
        self._provided: dict[Any, Provided] = {}
        self._middleware: list[Middleware] = []
        self._forwarded: list[type] = []
        self._authentication: Authentication | None = None

    def provide(self, type: Any, factory: Callable[..., Any] | None = None, *, per_message: bool = False) -> None:
        """Inject `factory()` wherever a step asks for `type`: one for the process, or one for each attempt.

        The factory's own parameters are injected. If it gives a context manager or yields, the bus
        enters it, and leaves it when the process or the attempt ends.
        """
        factory = factory or type
        if not callable(factory):
            raise TypeError(f"provide() needs a factory, not a {factory.__class__.__name__}. Use `lambda: value`")
        self._provided[type] = Provided(factory, per_message)

    def middleware(self, cls: type, *, messages: Iterable[type] | None = None) -> None:
        """Put a class's steps around every handler, or around those of `messages` and their subclasses."""
        self._middleware.append(Middleware(cls, None if messages is None else tuple(messages)))

    def authenticate(
        self, function: Callable[..., Any], *, scheme: Mapping[str, Any] | None = None, public_openapi: bool = False
    ) -> None:
        """Ask `function(request)` who sent each HTTP request. It returns the caller, or None for a 401.

        Steps take the caller by the class in its return annotation, which must have an `id`. A route with
        `public=True` needs none. `scheme` is OpenAPI's Security Scheme Object; the default is a bearer token.
        """
        if not callable(function) or isinstance(function, type):
            raise ConfigurationException("authenticate() needs a function that takes the request. Do not call it.")
        if self._authentication is not None:
            raise ConfigurationException("authenticate() was called twice. Let one function try each credential.")
        scheme = {"type": "http", "scheme": "bearer"} if scheme is None else scheme
        if not isinstance(scheme, Mapping) or "type" not in scheme or not isinstance(public_openapi, bool):
            raise ConfigurationException(
                'authenticate() takes a `scheme` such as {"type": "apiKey", "in": "header", "name": "X-Api-Key"}, '
                "and True or False as `public_openapi`."
            )
        self._authentication = Authentication(function, dict(scheme), public_openapi)

    def forward_events(self, *types: type) -> None:
        """Publish committed events (all, or these) to the handlers and routes that they have."""
        try:
            issubclass(Options, types)
        except TypeError as error:
            raise ConfigurationException(
                f"forward_events cannot match events by {types} ({error}). Give it event classes, or their parents."
            ) from None
        self._forwarded += types or [object]
