"""What a page reads: the worker's database, and the numbers and forms in a request."""

from urllib.parse import parse_qsl

from starlette.exceptions import HTTPException
from starlette.requests import Request

from bus.errors import UnavailableException
from bus.postgres.database import Database
from bus.worker.worker import Worker

_FORM_BYTES = 64 * 1024


def database_of(worker: Worker) -> Database:
    """Raises at once if PostgreSQL is known to be down, so that the page does not wait for a timeout."""
    if worker.bus._opened is None or not worker.node.heartbeat.alive:
        raise UnavailableException("This worker is not connected to PostgreSQL")
    return worker.node.database


def whole_number(text: str | None, name: str) -> int | None:
    if not text:
        return None
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise HTTPException(400, f"“{name}” must be a whole number of at most 18 digits.")
    return int(text)


async def form_of(request: Request) -> dict[str, str]:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _FORM_BYTES:
            raise HTTPException(413, f"A form may hold at most {_FORM_BYTES:,} bytes.")
    return dict(parse_qsl(body.decode(errors="replace")))
