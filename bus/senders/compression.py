"""Inflating gzip and deflate, never past a limit."""

import zlib

from bus.errors import InvalidMessageException, past_limit

_GZIP = b"\x1f\x8b"
_ZLIB = (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")
_MAGIC = (_GZIP, *_ZLIB)
_STEP = 16 * 1024


def compression_of(body: bytes) -> str | None:
    """Told from the first bytes, which no JSON has, since kombu calls deflate gzip and Rebus sets no property."""
    return None if not body.startswith(_MAGIC) else "gzip" if body.startswith(_GZIP) else "deflate"


def inflate(body: bytes, limit: int) -> bytes:
    """A body that starts as neither gzip nor zlib is taken for bare deflate, which is what .NET writes."""
    bits = zlib.MAX_WBITS + 32 if body.startswith(_MAGIC) else -zlib.MAX_WBITS
    inflated, inflater = bytearray(), zlib.decompressobj(bits)
    try:
        # In steps, as gzip may have many members, and the end of each copies the input that is left.
        for at in range(0, len(body), _STEP):
            rest = body[at : at + _STEP]
            while rest:
                if inflater.eof:
                    inflater = zlib.decompressobj(bits)
                inflated += inflater.decompress(rest, limit + 1 - len(inflated))
                if len(inflated) > limit:
                    raise past_limit("body_size", _too_large(limit))
                rest = inflater.unused_data
    except zlib.error as error:
        raise InvalidMessageException(f"The body cannot be inflated ({error}). Send gzip, deflate or JSON.") from None
    if not inflater.eof:
        raise InvalidMessageException("The compressed body is cut short. Close the compressor before sending it.")
    return bytes(inflated)


def _too_large(limit: int) -> InvalidMessageException:
    return InvalidMessageException(
        f"The body inflates past the limit of {limit:,} bytes. Send a reference to the data, or raise limits.body_size."
    )
