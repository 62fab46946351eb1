"""The nodes that rabbitmq.url names, and connecting to whichever of them answers."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from yarl import URL

from bus.config.settings import RabbitMQ
from bus.errors import BusException, ConfigurationException, UnavailableException
from bus.loops import cancel, spawn
from bus.model.sender import Broker
from bus.rabbitmq.connection import BrokerConnection

_HEAD_START = 0.5
"""Seconds that a host has to itself, before the next is tried beside it."""
_PARTS = re.compile(r"(amqps?://(?:[^/?#]*@)?)([^/?#]*)(.*)", re.DOTALL | re.IGNORECASE)


async def connect(settings: RabbitMQ, purpose: str, previous: BrokerConnection | None = None) -> BrokerConnection:
    """Tries the hosts in order, but that of a `previous` connection last, since it has just failed."""
    urls = host_urls(settings)
    if previous is not None:
        after = urls.index(previous.url) + 1
        urls = urls[after:] + urls[:after]
    head_start = min(_HEAD_START, settings.timeout / len(urls))
    attempts: list[asyncio.Task[BrokerConnection]] = []
    winner = None
    try:
        while winner is None:
            if urls:
                attempts.append(spawn(BrokerConnection.open(urls.pop(0), settings, purpose)))
            running = [attempt for attempt in attempts if not attempt.done()]
            if not running:
                raise _combined([attempt.exception() for attempt in attempts])
            await asyncio.wait(running, timeout=head_start if urls else None, return_when=asyncio.FIRST_COMPLETED)
            winner = next(filter(None, map(_opened, attempts)), None)
        await cancel(*(attempt for attempt in attempts if not attempt.done()))
        return winner
    except BaseException:
        winner = None
        await cancel(*(attempt for attempt in attempts if not attempt.done()))
        raise
    finally:
        for spare in map(_opened, attempts):
            if spare and spare is not winner:
                spare.abort("another host answered first")


async def failing_hosts(settings: RabbitMQ) -> list[str]:
    """Why each host that cannot be used cannot."""

    async def failure(url: URL) -> str:
        try:
            await (await BrokerConnection.open(url, settings, "check")).close()
        except BusException as error:
            return str(error)
        return ""

    return list(filter(None, await asyncio.gather(*map(failure, host_urls(settings)))))


def broker_of(settings: RabbitMQ) -> Broker:
    try:
        urls = host_urls(settings) if settings.url else []
    except ConfigurationException:
        urls = []  # Connecting reports it.
    hosts = {
        f"{'localhost' if url.host in ('127.0.0.1', '::1') else url.host}:"
        f"{url.port or (5671 if url.scheme == 'amqps' else 5672)}"
        for url in urls
    }
    return Broker(tuple(sorted(hosts)), urls[0].path[1:] or "/") if urls else Broker()


def has_several_hosts(settings: RabbitMQ) -> bool:
    return len(host_urls(settings)) > 1


def host_urls(settings: RabbitMQ) -> list[URL]:
    """A URL for each host. They share the login, the virtual host and the options."""
    text = settings.url or ""
    try:
        if parts := _PARTS.fullmatch(text):
            urls = [URL(parts[1] + host + parts[3]) for host in parts[2].split(",")]
            first = urls[0]
            # An unescaped / ? or # ends the host early, and part of the password would be logged as the host.
            cut_short = "@" in first.raw_path + first.raw_fragment or (first.user is None and "@" in text)
            if all(url.host for url in urls) and not cut_short:
                return list(dict.fromkeys(urls))
    except ValueError:
        pass
    raise ConfigurationException(
        "rabbitmq.url must look like amqp://user:password@host:5672/vhost (or amqps://), with commas between "
        "several hosts, and any of / ? # @ in the password or the virtual host percent-encoded."
    )


def _opened(attempt: asyncio.Task[BrokerConnection]) -> BrokerConnection | None:
    return attempt.result() if attempt.done() and not attempt.cancelled() and not attempt.exception() else None


def _combined(errors: list[BaseException | None]) -> BaseException:
    """A mistake comes first: waiting would not mend it, and the other hosts are likely to find the same."""
    for error in errors:
        if error and not isinstance(error, UnavailableException):
            return error
    return UnavailableException("; ".join(sorted(map(str, errors))))


@asynccontextmanager
async def connected(settings: RabbitMQ, purpose: str) -> AsyncIterator[BrokerConnection]:
    connection = await connect(settings, purpose)
    try:
        yield connection
    finally:
        await connection.close()
