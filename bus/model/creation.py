"""The response that says where a new thing can be found."""

from typing import Any

from msgspec import Struct


class CreationResponse(Struct):
    """Over HTTP, 201 with `url` as the Location. Elsewhere it is the response too, and never a message or an event.

    A subclass with `kw_only=True` may add fields to the body.
    """

    url: str
    value: Any = None
