"""Telemetry for the `bus` command, from the standard OTEL_* variables. An application sets up its own."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Thread
from time import monotonic

from bus.config.settings import Config
from bus.telemetry import environment, exporters, metrics, propagation, tracing
from bus.telemetry.logs import log
from bus.text.redact import MASK
from bus.text.tracebacks import describe

_FLUSH_SECONDS = 3.0


@contextmanager
def telemetry(config: Config) -> Iterator[None]:
    """Sets the global providers that nobody has set, and flushes those on the way out. No setting makes it raise."""
    environment.drop_bad_values()
    propagation.warn_of_ignored()
    logging.getLogger("opentelemetry.util.re").addFilter(_hide_header)
    shutdowns: list[Callable[[], object]] = []
    if environment.variable("OTEL_SDK_DISABLED").lower() != "true":
        for signal, install in (("metrics", _install_metrics), ("traces", _install_traces)):
            try:
                shutdowns += install(config)
            except Exception as error:
                log.warning(f"No {signal} are exported. Check the OTEL_* variables.", error=describe(error))
    try:
        yield
    finally:
        _flush(shutdowns)


def _install_metrics(config: Config) -> list[Callable[[], object]]:
    if metrics.is_on() or not ((names := exporters.chosen("metrics")) or config.ops):
        return []
    # Imported late: the SDK and protobuf take longer to import than most commands take to run.
    from bus.telemetry.providers import install_metrics

    return install_metrics(config.service.name, names, scraped=config.ops is not None)


def _install_traces(config: Config) -> list[Callable[[], object]]:
    if tracing.is_on() or not (names := exporters.chosen("traces")):
        return []
    from bus.telemetry.providers import install_traces

    return install_traces(config.service.name, names)


def _hide_header(record: logging.LogRecord) -> bool:
    """OpenTelemetry quotes a malformed entry of OTEL_EXPORTER_OTLP_HEADERS, which is usually a key."""
    if isinstance(record.args, tuple):
        record.args = (MASK,) * len(record.args)
    return True


def _flush(shutdowns: list[Callable[[], object]]) -> None:
    """Wait only briefly: the exporters would retry an unreachable collector until the process is killed."""
    threads = [Thread(target=shutdown, name="bus telemetry flush", daemon=True) for shutdown in shutdowns]
    for thread in threads:
        thread.start()
    deadline = monotonic() + _FLUSH_SECONDS
    for thread in threads:
        thread.join(max(0.0, deadline - monotonic()))
    if any(thread.is_alive() for thread in threads):
        log.warning("The collector did not take the last telemetry in time", seconds=_FLUSH_SECONDS)
