"""Which exporters the OTEL_* variables ask for. One that cannot be had is left out, with a warning."""

from typing import Any, Literal

from bus.telemetry.environment import listed, plugin, variable
from bus.telemetry.logs import log
from bus.text.redact import redact
from bus.text.tracebacks import describe

Signal = Literal["traces", "metrics"]

HTTP = "otlp_proto_http"
_GRPC = "otlp_proto_grpc"


def chosen(signal: Signal) -> list[str]:
    """The names under which packages offer them to OpenTelemetry."""
    names = listed(f"OTEL_{signal.upper()}_EXPORTER") or (["otlp"] if _otlp_setting(signal, "ENDPOINT")[1] else [])
    # Prometheus is served by [ops], not on a port of its own.
    unused = ("none", "prometheus") if signal == "metrics" else ("none",)
    found = [_otlp(signal) if name == "otlp" else name for name in names if name not in unused]
    return [name for name in dict.fromkeys(found) if name != HTTP or _has_url(signal)]


def made(signal: Signal, name: str) -> Any:
    """The exporter of an installed package, or None."""
    try:
        if (cls := plugin(f"{signal}_exporter", name)) is not None:
            return cls()
    except Exception as error:
        log.warning(f"The {name!r} exporter cannot start, so it gets no {signal}", error=describe(error))
        return None
    if name == _GRPC:
        log.warning(
            f"{_otlp_setting(signal, 'PROTOCOL')[0]} asks for gRPC, which is not installed, so no {signal} are sent "
            "over OTLP. Install opentelemetry-exporter-otlp-proto-grpc, or use http/protobuf and port 4318."
        )
    else:
        log.warning(
            f"OTEL_{signal.upper()}_EXPORTER names {name!r}, which is ignored: no installed package has it. "
            "Install one, or use otlp, console or none."
        )
    return None


def _otlp_setting(signal: Signal, setting: str) -> tuple[str, str]:
    """The variable that decides a setting for a signal, and its value."""
    own, shared = f"OTEL_EXPORTER_OTLP_{signal.upper()}_{setting}", f"OTEL_EXPORTER_OTLP_{setting}"
    return (own, variable(own)) if variable(own) else (shared, variable(shared))


def _otlp(signal: Signal) -> str:
    name, protocol = _otlp_setting(signal, "PROTOCOL")
    if protocol.lower() == "grpc":
        return _GRPC
    if protocol.lower() not in ("", "http/protobuf"):
        # A collector takes both of the HTTP encodings on one port.
        log.warning(f"{name} is {protocol!r}, so {signal} go as http/protobuf. The only other choice is grpc.")
    return HTTP


def _has_url(signal: Signal) -> bool:
    name, endpoint = _otlp_setting(signal, "ENDPOINT")
    if not endpoint or endpoint.lower().startswith(("http://", "https://")):
        return True
    shown = redact(f"http://{endpoint}").removeprefix("http://") if "://" not in endpoint else redact(endpoint)
    log.warning(f"{name} is {shown!r}, so no {signal} are sent there. It must be a URL, such as http://localhost:4318.")
    return False
