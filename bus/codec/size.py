"""Whether a value is too large to be encoded, checked or copied on the event loop."""

from collections import deque
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

import msgspec

from bus.codec.records import is_model

LARGE = 128 * 1024
"""Bytes of JSON. The costliest kind, a list of empty pydantic models, takes about a third of a second at this size."""


def _fields(value: Any) -> Any:
    if is_model(type(value)):
        return value.__dict__ | extra if (extra := value.__pydantic_extra__) else value.__dict__
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, deque | Set) else None


_sketch = msgspec.json.Encoder(enc_hook=_fields).encode
_sketch_with_any_keys = msgspec.msgpack.Encoder(enc_hook=_fields).encode


def rough_size(value: object) -> int:
    """About the size of its JSON, at a fraction of the cost of checking it. It runs no serializer of the user's."""
    try:
        return len(_sketch(value))
    except Exception:
        # pydantic takes keys that msgspec's JSON does not, such as True. MessagePack is up to three times as short.
        with suppress(Exception):
            return 3 * len(_sketch_with_any_keys(value))
        return 0  # Encoding it in earnest will say what is wrong.
