"""Sets aside the OTEL_* values over which OpenTelemetry would raise, so that its default applies instead."""

import os
import re
from collections.abc import Callable
from importlib import import_module
from typing import Any

ignored: list[str] = []
"""Warnings that wait to be logged: the first are found on import, before the log has its format."""


def _within(kind: Callable[[str], float], lowest: float) -> Callable[[str], bool]:
    def check(text: str) -> bool:
        try:
            return lowest <= kind(text) < 2**31
        except ValueError:
            return False

    return check


_RULES: list[tuple[str, Callable[[str], bool], str]] = [
    (r"OTEL_\w+_(COUNT|LENGTH)_LIMIT", lambda text: not text or _within(int, 0)(text), "a whole number, 0 or more"),
    (r"OTEL_BSP_\w+", _within(int, 1), "a whole number above 0"),
    (
        r"OTEL_METRIC_EXPORT_INTERVAL",
        lambda text: text.lower() in ("inf", "infinity") or _within(float, 1)(text),
        "1 or more",
    ),
    (r"OTEL_(METRIC_EXPORT|EXPORTER_OTLP\w*)_TIMEOUT", _within(float, 0.001), "a number above 0"),
    (
        r"OTEL_METRICS_EXEMPLAR_FILTER",
        lambda text: text in ("trace_based", "always_on", "always_off"),
        "trace_based, always_on or always_off",
    ),
]


def variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def listed(name: str) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, variable(name).lower().split(",")))))


def plugin(group: str, name: str) -> Any:
    """The class that an installed package offers to OpenTelemetry under this name, or None."""
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    return next((each.load() for each in entry_points(group=f"opentelemetry_{group}", name=name)), None)


def _loads(group: str, name: str) -> bool:
    try:
        return plugin(group, name) is not None
    except Exception:
        return False


def load_api() -> None:
    """Import the parts of OpenTelemetry's API that load plugins by name."""
    for group in ("tracer_provider", "meter_provider"):
        name = f"OTEL_PYTHON_{group.upper()}"
        if name in os.environ and not _loads(group, os.environ[name]):
            ignored.append(f"{name} is ignored: no installed package has {os.environ.pop(name)!r}.")
    if (given := os.environ.get("OTEL_PROPAGATORS")) is None:
        return
    names = listed("OTEL_PROPAGATORS")
    known = [name for name in names if name == "none" or _loads("propagator", name)]
    ignored.extend(
        f"OTEL_PROPAGATORS names {name!r}, which is ignored: no installed package has it. "
        "Install one, such as opentelemetry-propagator-b3 for b3 and b3multi."
        for name in names
        if name not in known
    )
    os.environ["OTEL_PROPAGATORS"] = ",".join(known) or "tracecontext,baggage"
    try:
        import_module("opentelemetry.propagate")
    finally:
        os.environ["OTEL_PROPAGATORS"] = given  # A child process may have what this one lacks.


def drop_bad_values() -> None:
    """For the `bus` command, which owns its process. The SDK reads some of these as it is imported."""
    for name in sorted(os.environ):
        if name.startswith("OTEL_"):
            os.environ[name] = variable(name)  # A value that was read from a file often ends with a line break.
        for pattern, is_valid, expected in _RULES:
            if re.fullmatch(pattern, name):
                value = variable(name).lower()
                if is_valid(value):
                    os.environ[name] = value
                    continue
                if value:
                    ignored.append(f"{name} is {variable(name)!r}, so its default is used. It must be {expected}.")
                del os.environ[name]
