import contextlib

import httpx
import pytest

from bus.http import asgi_app


@contextlib.asynccontextmanager
async def calling(app):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as client:
        yield client


@pytest.fixture
async def web(bus):
    async with calling(asgi_app(bus)) as client:
        yield client
