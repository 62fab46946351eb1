"""Our own JSON: stored events, snapshots and outgoing messages. Other programs' JSON is read by `lenient`."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from bus.codec.records import is_model, type_name
from bus.errors import InvalidMessageException
from bus.text.unicode import storable

T = TypeVar("T")

_NEVER_NAN = frozenset({str, int, bool, type(None), bytes})
_N, _I = b"NI"  # looking for one byte is several times quicker than for a word
_WORD_BREAK = re.compile(r"(?<=[^_])_+([^_])")


def _dump_model(value: Any) -> Any:
    if not is_model(type(value)):
        raise TypeError(f"JSON cannot hold a {type(value).__name__}. Use a Struct, dataclass or standard type")
    return value.model_dump(mode="json", by_alias=False, round_trip=True, warnings="error")


def _load_model(cls: Any, value: Any) -> Any:
    if cls is object:
        return value
    if not is_model(cls):
        raise TypeError(f"JSON cannot hold a {type_name(cls)}")
    try:
        return cls.model_validate_json(_encode(value), by_alias=True, by_name=True)
    except ValueError as error:
        # Pydantic's own text quotes the input.
        details: Any = error
        mistakes = details.errors(include_input=False, include_url=False, include_context=False)[:3]
        raise ValueError(
            "; ".join(f"`{'.'.join(map(str, m['loc'])) or cls.__name__}`: {m['msg']}" for m in mistakes)
        ) from None


_encode = msgspec.json.Encoder(enc_hook=_dump_model).encode
_parse_exactly = msgspec.json.Decoder(float_hook=msgspec.Raw).decode
_decoders: dict[Any, Callable[[bytes | str], Any]] = {}


def encode(value: object, *, camel_case: bool = False) -> bytes:
    """JSON with the field names as declared, or in camelCase. Dictionary keys stay as they are."""
    try:
        data = _encode(value)
        # A float that is not finite comes out as null, and a Decimal as "NaN" or "Infinity".
        if (
            data.find(b"null") >= 0
            or (_N in data and data.find(b"NaN") >= 0)
            or (_I in data and data.find(b"Infinity") >= 0)
        ):
            _refuse_nan(value)
        return _encode(_camel_cased(value, _parse_exactly(data))) if camel_case else data
    except RecursionError:
        reason = "it contains itself or is nested too deeply"
    except UnicodeEncodeError:
        reason = "a string holds a lone surrogate, which is not Unicode text. Mend the string, or use bytes"
    except Exception as error:
        reason = explain(error)
    raise InvalidMessageException(f"{type(value).__name__} cannot be encoded: {reason}.")


def decode(cls: type[T], data: bytes | str) -> T:
    """Read what `encode` wrote, with no leniency."""
    try:
        value: T = decoder_for(cls)(data)
    except Exception as error:  # a user's __post_init__ may raise anything
        raise InvalidMessageException(f"Not a valid {type_name(cls)}: {explain(error)}.") from error
    return value


def decoder_for(cls: Any) -> Callable[[bytes | str], Any]:
    """The strict decoder itself, which raises msgspec's errors."""
    try:
        return _decoders[cls]
    except KeyError:
        return _decoders.setdefault(cls, msgspec.json.Decoder(cls, dec_hook=_load_model).decode)
    except TypeError:  # Annotated with something unhashable
        return msgspec.json.Decoder(cls, dec_hook=_load_model).decode


def explain(error: Exception) -> str:
    """An error's text, kept short because it may quote the payload. The end stays: it names the field."""
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    text = str(error).rstrip(".")
    if not isinstance(error, ValueError | TypeError | msgspec.MsgspecError):
        text = f"{type(error).__name__}: {text}"
    return storable(text if len(text) <= 240 else f"{text[:140]}…{text[-80:]}", 400)


def _refuse_nan(value: object) -> None:
    if (path := _find_nan(value)) is not None:
        raise ValueError(f"`${path}` is NaN or infinite, which JSON cannot hold. Use None or a finite number")


def _find_nan(value: Any) -> str | None:
    members: Iterable[tuple[Any, Any]]
    if isinstance(value, Struct):
        members = zip(value.__struct_fields__, astuple(value), strict=True)
    elif isinstance(value, float):
        return None if math.isfinite(value) else ""
    elif isinstance(value, Decimal):
        return None if value.is_finite() else ""
    elif isinstance(value, dict):
        members = value.items()
    elif isinstance(value, list | tuple | set | frozenset):
        members = enumerate(value)
    elif isinstance(value, Enum):
        return _find_nan(value.value)
    else:
        members = [(name, getattr(value, name, None)) for name in attributes_by_key(value.__class__).values()]
    for name, member in members:
        if type(member) not in _NEVER_NAN and (path := _find_nan(member)) is not None:
            return f"[{name}]{path}" if isinstance(name, int) else f".{name}{path}"
    return None


@cache
def attributes_by_key(cls: Any) -> dict[str, str]:
    """A record's attribute for each of its JSON keys. Empty for other classes."""
    if issubclass(cls, Struct):
        return dict(zip(cls.__struct_encode_fields__, cls.__struct_fields__, strict=True))
    if dataclasses.is_dataclass(cls):
        return {field.name: field.name for field in dataclasses.fields(cls)}
    if is_model(cls):
        return {name: name for name in cls.model_fields}
    return {attribute.name: attribute.name for attribute in getattr(cls, "__attrs_attrs__", ())}


def camel_name(name: str) -> str:
    return _WORD_BREAK.sub(lambda found: found[1].upper(), name)


@cache
def _camel_keys(cls: Any) -> dict[str, str]:
    keys = {key: camel_name(key) for key in attributes_by_key(cls)}
    if len(set(keys.values())) < len(keys):
        raise ValueError(f"two fields of {cls.__name__} have the same name in camelCase. Rename one")
    return keys


def _camel_cased(value: Any, tree: Any) -> Any:
    """Rename the keys of `tree`, the JSON of `value`. Only the value tells a record from a dictionary."""
    if not isinstance(tree, dict | list):
        return tree
    if getattr(value, "__pydantic_root_model__", False):
        return _camel_cased(value.root, tree)
    if isinstance(tree, list):
        if isinstance(value, Struct):
            value = (None,) * (value.__struct_config__.tag is not None) + astuple(value)
        if not isinstance(value, list | tuple | set | frozenset) or len(value) < len(tree):
            return tree
        return [_camel_cased(member, branch) for member, branch in zip(value, tree, strict=False)]
    if isinstance(value, dict):
        return {key: _camel_cased(member, tree[key]) for member, key in zip(value.values(), tree, strict=True)}
    names, keys = attributes_by_key(value.__class__), _camel_keys(value.__class__)
    return {
        keys.get(key, key): _camel_cased(getattr(value, names[key]), branch) if key in names else branch
        for key, branch in tree.items()
    }
