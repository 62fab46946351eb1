"""Handlers that go wrong in each way that a trace must survive. Each logs a line, which shows its trace."""

import asyncio
import logging
import os
from datetime import timedelta

import structlog
from msgspec import Struct
from opentelemetry import baggage, trace

from bus import Envelope, Outgoing, on_error

log = structlog.get_logger()


class Depart(Struct):
    trip: str


class Stumble(Depart):
    pass


class Hang(Depart):
    pass


class Break(Depart):
    pass


class Arrive(Depart):
    pass


class Leak(Struct):
    card: str


class Annotate(Struct):
    pass


def handle_depart(message: Depart) -> Stumble:
    log.info("At depart", trip=message.trip)
    return Stumble(message.trip)


@on_error(TimeoutError, retry=[0.01], schedule=[0.05])
def handle_stumble(message: Stumble, envelope: Envelope) -> Outgoing:
    log.info("At stumble", trip=message.trip)
    if envelope.attempts < 3:
        raise TimeoutError
    return Outgoing(Hang(message.trip), delay=timedelta(milliseconds=50))


async def handle_hang(message: Hang) -> Break:
    log.info("At hang", trip=message.trip)
    if os.environ.get("HANG"):
        await asyncio.Event().wait()
    return Break(message.trip)


_broken = set()


def handle_break(message: Break) -> Arrive:
    log.info("At break", trip=message.trip)
    if message.trip not in _broken:
        _broken.add(message.trip)
        raise ValueError("Not yet")
    return Arrive(message.trip)


def handle_arrive(message: Arrive) -> None:
    log.info("At arrive", trip=message.trip)


@on_error(OSError, retry=[0.01])
def handle_leak(message: Leak) -> None:
    url = "https://shop:" + "hunter" + "2@payments.invalid/charge"
    try:
        raise ValueError(f"Cannot parse {url}")
    except ValueError as error:
        log.exception("Own line", error=error, targets=[{"url": url}])
        logging.getLogger("library").exception("Library line about %s", url)
        raise OSError(f"Cannot reach {url}") from error


def handle_annotate(message: Annotate) -> None:
    span = trace.get_current_span()
    span.set_attribute("shop.tenant", baggage.get_baggage("tenant") or "none")
    span.add_event("looked up")
    with trace.get_tracer("shop").start_as_current_span("own work"):
        pass
