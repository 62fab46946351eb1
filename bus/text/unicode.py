"""Bytes to text, for message bodies and for files, and text that PostgreSQL will take."""

import codecs
import json
import re
from collections.abc import Iterator
from encodings.aliases import aliases

from bus.errors import InvalidMessageException
from bus.text.display import clipped

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Only these are allowed: Python's codec lookup imports a module by name, and also offers zlib and unicode_escape.
_CHARSETS = re.compile(
    r"utf_8|utf_(16|32)(_[lb]e)?|ascii|latin_1|iso8859_([1-9]|1[013-6])|cp125[0-8]|koi8_[ru]|mac_roman|tis_620"
    r"|cp(037|437|500|850|852|866|874|932|949|950)|shift_jis|euc_(jp|kr)|iso2022_jp|gb2312|gbk|gb18030|big5"
)
_MORE_ALIASES = {"utf_8_sig": "utf_8", "unicode": "utf_16", "windows_874": "cp874", "windows_31j": "cp932"}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_SPACE = re.compile(r"[ \t\n]*")
# Files joined on Windows have byte-order marks in the middle, and `copy` ends them with Ctrl-Z.
_GAP = re.compile("[ \t\n\ufeff\x1a]*")
_SCANNER = json.JSONDecoder(parse_int=str, parse_float=str)


def storable(text: str, limit: int = 255) -> str:
    """`text` in at most `limit` characters, with NUL and lone surrogates written as escapes."""
    if len(text) <= limit and text.isascii() and "\0" not in text:
        return text
    text = _UNSTORABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text[: limit + 1])
    return clipped(text, limit)[:limit]


def excerpt(text: str) -> str:
    """The start of untrusted text, quoted so that it is safe in an error."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def codec_name(charset: str) -> str | None:
    """Python's name for a declared character set, or None if it is not one."""
    name = re.sub(r"[^a-z0-9]+", "_", charset[:60].lower()).strip("_")
    name = _MORE_ALIASES.get(name) or aliases.get(name, name)
    return name if _CHARSETS.fullmatch(name) else None


def decode_text(data: bytes, *, charset: str | None = None, is_file: bool = False) -> str:
    """Decode by a byte-order mark or evident UTF-16 or UTF-32, else by `charset`, else as UTF-8."""
    encoding = _evident_encoding(data)
    if encoding is None and charset:
        encoding = codec_name(charset)
        if encoding is None:
            raise InvalidMessageException(f"The charset {excerpt(charset)} is not supported. Use UTF-8.")
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        where = f"byte 0x{data[error.start]:02X} on line {line}, at offset {error.start}"
        if encoding:
            raise InvalidMessageException(
                f"The text is marked as {encoding} but is not ({where}). Encode it as UTF-8."
            ) from None
        declare = "; a message may instead declare its charset, as in 'application/json; charset=windows-1252'"
        raise InvalidMessageException(
            f"The text is not UTF-8 ({where}), and a legacy code page cannot be guessed. "
            f"Encode it as UTF-8{'' if is_file else declare}."
        ) from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # JSON and TOML start with an ASCII character and hold no NUL, so the zero bytes show the encoding.
    match tuple(map(bool, data[:4])):
        case (False, False, False, True):
            return "utf-32-be"
        case (True, False, False, False):
            return "utf-32-le"
        case (False, True, *_):
            return "utf-16-be"
        case (True, False, *_):
            return "utf-16-le"
    return None


def json_documents(text: str) -> Iterator[tuple[int, bytes]]:
    """The line number and JSON of each message in an object, an array or JSON Lines.

    The whole text is checked before the first message is given, so a broken file is never half sent.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    documents = []
    line, counted = 1, 0
    try:
        for start, end in _spans(text):
            line += text.count("\n", counted, start)
            counted = start
            documents.append((line, text[start:end].encode()))
    except json.JSONDecodeError as error:
        raise InvalidMessageException(
            f"Line {error.lineno}, column {error.colno} is not valid JSON: {error.msg.removesuffix(' at')}. "
            "Give one object, an array of objects, or one object on each line."
        ) from None
    except UnicodeEncodeError:
        raise InvalidMessageException(f"Line {line} is not valid Unicode. Encode it as UTF-8.") from None
    return iter(documents)


def _spans(text: str) -> Iterator[tuple[int, int]]:
    at = 0
    while (at := _skip(_GAP, text, at)) < len(text):
        if text[at] != "[":
            yield at, (at := _value_end(text, at))
            continue
        at = _skip(_SPACE, text, at + 1)
        more = not text.startswith("]", at)
        while more:
            yield at, (end := _value_end(text, at))
            at = _skip(_SPACE, text, end)
            if more := text.startswith(",", at):
                at = _skip(_SPACE, text, at + 1)
        if not text.startswith("]", at):
            raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
        at += 1


def _skip(blanks: re.Pattern[str], text: str, at: int) -> int:
    found = blanks.match(text, at)
    return found.end() if found else at


def _value_end(text: str, at: int) -> int:
    try:
        return _SCANNER.raw_decode(text, at)[1]
    except RecursionError:
        raise json.JSONDecodeError("It is nested too deeply", text, at) from None
