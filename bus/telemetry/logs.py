"""The bus's logger. Lines carry the ids of the message being handled, and never its payload."""

import logging
import sys
from collections.abc import Callable, MutableMapping
from contextvars import ContextVar
from typing import Any, Protocol

import structlog
from opentelemetry import trace

from bus.text.display import safe
from bus.text.redact import MASK, is_credential, redact
from bus.text.tracebacks import traceback_text


class Subject(Protocol):
    def log_fields(self) -> dict[str, Any]: ...


subject: ContextVar[Subject | None] = ContextVar("bus.subject", default=None)
"""What is being handled. Asked only when a line is written, so a quiet message pays nothing."""


def add_ids(_logger: object, _level: str, line: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    context = trace.get_current_span().get_span_context()
    if context.is_valid:
        line.setdefault("trace_id", f"{context.trace_id:032x}")
        line.setdefault("span_id", f"{context.span_id:016x}")
    if (current := subject.get()) is not None:
        for key, value in current.log_fields().items():
            line.setdefault(key, value)
    return line


def _redact_fields(_logger: object, _level: str, line: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    """Hide passwords in every field: handlers and libraries log too, and their exceptions quote URLs."""
    return {key: _field(key, value, 8) for key, value in line.items()}


def _field(name: str, value: object, depth: int) -> object:
    return MASK if isinstance(value, str | bytes) and is_credential(name) else _redacted(value, depth)


def _redacted(value: object, depth: int) -> object:
    if value is None or isinstance(value, bool | int | float):
        return value
    if depth and isinstance(value, dict):
        return {redact(str(key)): _field(str(key), item, depth - 1) for key, item in value.items()}
    if depth and isinstance(value, list | tuple):
        return [_redacted(item, depth - 1) for item in value]
    return redact(value if isinstance(value, str) else repr(value))


def _escape_controls(_logger: object, _level: str, line: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    """Escape control characters, because a terminal would act on those in an id or an error."""
    for key, value in line.items():
        if isinstance(value, str):
            line[key] = safe(value, keep="\n" if key == "exception" else "")
    return line


def _settings(level: str, as_json: bool) -> dict[str, Any]:
    rendering: list[Any] = (
        [structlog.processors.JSONRenderer()]
        if as_json
        else [_escape_controls, structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), pad_event_to=20)]
    )
    return {
        "processors": [
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            add_ids,
            # The plain formatter: the rich one would print local variables, passwords among them.
            structlog.processors.format_exc_info,
            _redact_fields,
            *rendering,
        ],
        "wrapper_class": structlog.make_filtering_bound_logger(level),
    }


def configure_logging(level: str, format: str) -> None:
    """Only the `bus` command calls this. An application that uses the bus sets up its own logging."""
    settings = _settings(level, format == "json" or (format == "auto" and not sys.stderr.isatty()))
    structlog.configure(**settings, logger_factory=lambda *_: structlog.WriteLogger(sys.stderr))
    *shared, renderer = settings["processors"]
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *shared],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, renderer],
        )
    )
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, getattr(logging, level.upper())))
    logging.captureWarnings(True)


class _Log:
    """Logs through structlog as it is configured, or else to stderr, since structlog's default is stdout."""

    def exception(self, event: str, **fields: Any) -> None:
        """Logs the traceback as redacted text, since an application's formatter would not hide passwords."""
        error = sys.exception()
        self.error(event, **fields, **({"exception": traceback_text(error)} if error else {}))

    def __getattr__(self, level: str) -> Callable[..., None]:
        if structlog.is_configured():
            logger = structlog.get_logger("bus")
        else:
            logger = structlog.wrap_logger(structlog.PrintLogger(sys.stderr), **_settings("info", False))
        write: Callable[..., None] = getattr(logger.bind(**add_ids(None, level, {})), level)
        return write


log = _Log()


def warn(text: str) -> None:
    """For the layers below this one, which take a function to call."""
    log.warning(text)
