"""For the tests that come between a worker and PostgreSQL."""

import contextlib

import httpx
from msgspec.structs import force_setattr

from tests.support.waiting import eventually


def no_attempt_failed(*workers):
    return not any(worker.logged(event) for worker in workers for event in ("Retrying", "Scheduled a retry"))


def clear_text(proxy):
    url = proxy.url()
    return f"{url}{'&' if '?' in url else '?'}sslmode=disable"


@contextlib.contextmanager
def impatient(bus, seconds):
    """A short postgres.timeout for the calls that must run into it. Opening a client could outlast that too."""
    settings, server = bus._node.config.postgres, bus._node.database.server
    usual, long = settings.timeout, server._long
    force_setattr(settings, "timeout", seconds)
    server._long = seconds / 3
    try:
        yield
    finally:
        force_setattr(settings, "timeout", usual)
        server._long = long


def consumers(rig):
    """A worker is ready while it still prepares for its turn, and it needs PostgreSQL for that."""
    return rig.amqp.channel.queue_declare(rig.commands, passive=True).method.consumer_count


async def readiness(worker, status, text):
    """Wait for this answer from the /readyz of a worker that has [ops]."""

    async def answers():
        response = await http.get(worker.logged("Serving health endpoints")[0]["url"] + "/readyz")
        assert (response.status_code, text in response.text) == (status, True), response.text
        return True

    async with httpx.AsyncClient(trust_env=False, timeout=20) as http:
        await eventually(answers)
