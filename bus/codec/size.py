"""Whether a value is too large to be encoded, checked or copied on the event loop."""

from typing import Any

import msgspec

from bus.codec.records import is_model

LARGE = 128 * 1024
"""Bytes of JSON. The costliest kind, a list of empty pydantic models, takes about a third of a second at this size."""


def _fields(value: Any) -> Any:
    return value.__dict__ if is_model(type(value)) else None


_sketch = msgspec.json.Encoder(enc_hook=_fields).encode


def rough_size(value: object) -> int:
    """About the size of its JSON, at a fraction of the cost of checking it. It runs no serializer of the user's."""
    try:
        return len(_sketch(value))
    except Exception:
        return 0  # Encoding it in earnest will say what is wrong.
