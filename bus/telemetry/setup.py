"""Telemetry for the `bus` command, from the standard OTEL_* variables. An application sets up its own."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Thread
from time import monotonic

from bus.config.settings import Config
from bus.errors import ConfigurationException
from bus.telemetry.logs import log
from bus.text.redact import redact

_FLUSH_SECONDS = 3.0


@contextmanager
def telemetry(config: Config) -> Iterator[None]:
    """Sets the global providers, and flushes them on the way out. Raises ConfigurationException."""
    if _variable("OTEL_SDK_DISABLED").lower() == "true":
        yield
        return
    traces, metrics = _exports("TRACES"), _exports("METRICS")
    if not (traces or metrics or config.ops):
        yield
        return
    # Imported late: the SDK, protobuf and requests take longer to import than most commands take to run.
    from bus.telemetry.providers import install

    shutdowns = install(config.service.name, traces=traces, metrics=metrics, scraped=config.ops is not None)
    try:
        yield
    finally:
        _flush(shutdowns)


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _otlp_setting(signal: str, setting: str) -> tuple[str, str]:
    """The variable that decides a setting for a signal, and its value."""
    own, shared = f"OTEL_EXPORTER_OTLP_{signal}_{setting}", f"OTEL_EXPORTER_OTLP_{setting}"
    return (own, _variable(own)) if _variable(own) else (shared, _variable(shared))


def _exports(signal: str) -> bool:
    """Whether a signal is to be sent over OTLP."""
    chosen = {name.strip().lower() for name in _variable(f"OTEL_{signal}_EXPORTER").split(",")} - {""}
    if unknown := chosen - {"otlp", "none"} - ({"prometheus"} if signal == "METRICS" else set()):
        raise ConfigurationException(
            f"OTEL_{signal}_EXPORTER names {min(unknown)!r}, which the bus does not have. Use otlp or none."
        )
    name, endpoint = _otlp_setting(signal, "ENDPOINT")
    if not ("otlp" in chosen if chosen else endpoint):
        return False
    if endpoint and not endpoint.lower().startswith(("http://", "https://")):
        shown = redact(f"http://{endpoint}").removeprefix("http://") if "://" not in endpoint else redact(endpoint)
        raise ConfigurationException(f"{name} is {shown!r}. It must be a URL, such as http://localhost:4318.")
    name, protocol = _otlp_setting(signal, "PROTOCOL")
    if protocol not in ("", "http/protobuf"):
        raise ConfigurationException(
            f"{name} is {protocol!r}, but the bus exports only http/protobuf. "
            "Set it to that, and use the collector's HTTP port, usually 4318."
        )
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
