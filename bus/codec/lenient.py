"""Reads JSON as other programs send it, by rewriting it into the clean form that the strict decoder reads."""

import json
import re
from functools import lru_cache
from itertools import accumulate
from typing import Any, NoReturn, TypeVar

import msgspec

from bus.codec.records import type_name as _name_of
from bus.codec.scalars import Refusal
from bus.codec.shapes import Shape, equal_as_json, fold_name, shape_of
from bus.codec.strict import decoder_for, encode, explain
from bus.errors import InvalidMessageException, limit_passed, past_limit
from bus.text.unicode import codec_name, decode_text, excerpt

T = TypeVar("T")

_CHARSET = re.compile(r""";\s*charset\s*=\s*["']?([^;"'\s]+)""", re.IGNORECASE)
_TWICE_ENCODED = re.compile(rb'\s*"\{(?:\s|\\[nrt])*+\\(?:"|u0022)')
_KEY_OF_CONSTANT = re.compile(rb'"([^"]{0,200}+)"\s*+:\s*+-?(?:NaN|Infinity)')
_NOT_ENCODED = frozenset({"", "identity", "binary", "7bit", "8bit", "none"})
_COMPRESSED = {b"\x1f\x8b": "gzip", b"\x78\x9c": "zlib", b"\x78\xda": "zlib", b"\x28\xb5\x2f\xfd": "zstd"}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")

_parse = msgspec.json.Decoder().decode
_serialize = msgspec.json.Encoder().encode
_shapes: dict[Any, Shape] = {}


def name_candidates(type_name: str) -> list[str]:
    """The folded names to try for an incoming type: the whole, then with less and less of its namespace."""
    whole = type_name.strip()
    # After a comma comes .NET's assembly. A generic type's arguments are not its name.
    name = re.split(r"[,\[<]", whole[:1000], maxsplit=1)[0]
    endings = [name[found.end() :] for found in re.finditer(r"[.+:/$\\]", name)]
    return list(dict.fromkeys(filter(None, map(fold_name, [whole, name, *endings]))))


def decode_body(
    cls: type[T],
    body: bytes,
    *,
    content_type: str | None = None,
    content_encoding: str | None = None,
    max_depth: int = 100,
) -> T:
    """Read a message body. Whatever is wrong with it, the only error is InvalidMessageException."""
    value: T
    try:
        charset = declared_charset(content_type, content_encoding) if content_type or content_encoding else None
        if charset or not body.startswith(b'{"') or body.find(0, 0, 4) >= 0:
            body = _as_utf8(body, charset)
        if len(body) > max_depth:
            _check_depth(body, max_depth)
        shape, strict = known_shape(cls), decoder_for(cls)
        try:
            if _is_clean(shape, body):
                value = strict(body)
                return value
        except (msgspec.DecodeError, UnicodeDecodeError, Refusal):
            pass  # normalizing may fix it, and otherwise gives a better error
        if _TWICE_ENCODED.match(body):
            raise InvalidMessageException("the body is a string that holds JSON. Serialize it only once")
        value = strict(_serialize(shape.normalize(_parse_exactly(body, content_type))))
    except Exception as error:  # a user's __post_init__ may raise anything
        invalid = InvalidMessageException(f"Not a valid {_name_of(cls)}: {_reason(error, '$')}.")
        raise past_limit(limit_passed(error), invalid) from None
    return value


def parse_body(body: bytes, content_type: str | None, content_encoding: str | None, max_depth: int) -> Any:
    """A body as `decode_body` sees it, before any type is applied."""
    try:
        body = _as_utf8(body, declared_charset(content_type, content_encoding))
        _check_depth(body, max_depth)
        return _parse_exactly(body, content_type)
    except Exception as error:
        raise InvalidMessageException(_reason(error, "$")) from None


def convert(annotation: Any, value: object, *, name: str) -> Any:
    """Read an already parsed value as `annotation`, as leniently as a body. Errors call it `name`."""
    try:
        # Through JSON, so that a UUID or a Struct inside the value is treated as its JSON would be.
        tree = value if type(value) is str else _parse_exactly(encode(value), None)
        return decoder_for(annotation)(_serialize(known_shape(annotation).normalize(tree)))
    except Exception as error:
        raise InvalidMessageException(f"Invalid {name}: {_reason(error, name)}.") from None


def respelled(cls: Any, body: bytes) -> Any:
    """A UTF-8 body, parsed, with each key that `cls` knows in its declared spelling."""
    return known_shape(cls).normalize(_parse(body))


def _reason(error: Exception, root: str) -> str:
    if isinstance(error, Refusal):
        path = error.path if len(error.path) <= 160 else f"{error.path[:60]}…{error.path[-100:]}"
        return f"`{root}{path}` {error.reason}"
    if isinstance(error, UnicodeEncodeError):
        text = excerpt(error.object[max(error.start - 20, 0) : error.end])
        return f"the text {text} holds half of a surrogate pair. Send whole characters"
    if isinstance(error, InvalidMessageException):
        return str(error).rstrip(".")
    return explain(error).replace("`$", f"`{root}")


def known_shape(annotation: Any) -> Shape:
    try:
        return _shapes[annotation]
    except KeyError:
        return _shapes.setdefault(annotation, shape_of(annotation))
    except TypeError:  # Annotated with something unhashable
        return shape_of(annotation)


@lru_cache(maxsize=64)
def declared_charset(content_type: str | None, content_encoding: str | None) -> str | None:
    """The declared charset, or None for UTF-8. Spring and Celery put it in the content encoding."""
    charset = None
    if content_encoding and content_encoding.strip().lower() not in _NOT_ENCODED:
        if codec_name(content_encoding) is None:
            raise InvalidMessageException(
                f"the content encoding {excerpt(content_encoding)} is not supported. Send uncompressed JSON"
            )
        charset = content_encoding
    if content_type and (found := _CHARSET.search(content_type)):
        charset = found[1]
    return None if charset is None or codec_name(charset) == "utf_8" else charset


def _as_utf8(body: bytes, charset: str | None) -> bytes:
    for magic, compression in _COMPRESSED.items():
        if body.startswith(magic):
            raise InvalidMessageException(f"the body is compressed with {compression}. Send uncompressed JSON")
    text = decode_text(body, charset=charset)
    return text.encode() if text.strip(" \t\r\n") else b"{}"


def _check_depth(body: bytes, limit: int) -> None:
    """Refuse deep nesting before a parser recurses into it. This reads the bytes in linear time."""
    if body.count(b"{") + body.count(b"[") <= limit:
        return
    structure = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    brackets = b"".join(structure.replace(b'""', b"").split(b'"')[::2])
    if max(accumulate(memoryview(brackets.translate(_DEPTH_STEPS)).cast("b")), default=0) > limit:
        reason = f"the body is nested more than {limit} levels deep. Flatten it, or raise `nesting` under [limits]"
        raise past_limit("nesting", InvalidMessageException(reason))


def _is_clean(shape: Shape, body: bytes) -> bool:
    """Whether the strict decoder is safe for this body: it will read it correctly or refuse it, never misread it."""
    tree = _parse(body)
    # Parsing drops a repeated key, which shows as a missing colon. An escaped colon (\u003a) could hide that.
    return (
        shape.is_clean(tree)
        and _serialize(tree).count(b":") == body.count(b":")
        and (body.find(b"\\u003") < 0 or (body.find(b"\\u003a") < 0 and body.find(b"\\u003A") < 0))
    )


def _checked_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        for key, value in pairs:
            if value is not members[key] and not equal_as_json(value, members[key]):
                raise InvalidMessageException(
                    f"the key {excerpt(key)} is given twice with different values. Send it once"
                )
    return members


def _refuse_constant(word: str) -> NoReturn:
    raise FloatingPointError(word)


# msgspec cannot report a repeated key, so the standard library parses whatever is not clean.
_EXACT = json.JSONDecoder(object_pairs_hook=_checked_object, parse_float=msgspec.Raw, parse_constant=_refuse_constant)


def _parse_exactly(body: bytes, content_type: str | None) -> Any:
    try:
        return _EXACT.decode(decode_text(body))
    except json.JSONDecodeError as error:
        found = excerpt(error.doc[error.pos : error.pos + 12]) if error.pos < len(error.doc) else "the end"
        problem = f"{error.msg.removesuffix(' at')} at {found}, line {error.lineno}, column {error.colno}"
        declared = ""
        if content_type and "json" not in content_type.lower():
            declared = f"its content type is {excerpt(content_type)} and "
        raise InvalidMessageException(f"{declared}the body is not JSON ({problem}). Send one JSON object") from None
    except FloatingPointError as error:
        key = _KEY_OF_CONSTANT.search(body)
        place = f" under the key {excerpt(key[1].decode())}" if key else ""
        raise InvalidMessageException(f"{error}{place} is not a JSON number. Send a finite number") from None
    except InvalidMessageException:
        raise
    except ValueError:
        raise InvalidMessageException("a number has thousands of digits. Send it as a string") from None
