"""An exception from a handler or a library, as text that is safe to store and to log."""

import traceback

from bus.text.redact import redact
from bus.text.unicode import storable

_FRAMEWORK = ("bus", "tenacity", "asyncio", "concurrent", "contextlib")


def error_text(error: BaseException) -> str:
    try:
        text = str(error)
    except Exception:
        text = "(its __str__ failed)"
    return storable(redact(text[:8000]), 4000)


def describe(error: BaseException) -> str:
    text = error_text(error)
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def traceback_text(error: BaseException) -> str:
    """The end of a long traceback is kept, because that is where the cause is."""
    start = error.__traceback__
    # Skip the frames that lead from the worker to the user's code: they are the same every time.
    while start and start.tb_next and start.tb_frame.f_globals.get("__name__", "").partition(".")[0] in _FRAMEWORK:
        start = start.tb_next
    pieces = [redact(piece[:8000])[:4000] for piece in traceback.format_exception(type(error), error, start)]
    return storable("".join(pieces)[-16_000:], 20_000)
