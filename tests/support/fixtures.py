"""Rigs, an HTTP client, and one PostgreSQL and one RabbitMQ that tests may stop, starve and reconfigure."""

import contextlib
import subprocess

import httpx
import pytest

from bus.http import asgi_app
from tests.support.proxy import TcpProxy
from tests.support.rig import Rig
from tests.support.servers_postgres import PostgresServer
from tests.support.servers_rabbitmq import RabbitServer


@pytest.fixture
async def rig(service, schema, queue_name, postgres_url, rabbitmq_url):
    """Makes a Rig. `database` and `broker` are URLs, and `broker=None` keeps the queues in PostgreSQL."""
    made = []

    def make(*, database=postgres_url, broker=rabbitmq_url, **sections):
        made.append(Rig(service, schema, queue_name, database, broker, sections))
        return made[-1]

    yield make
    for each in made:
        await each.close()


@pytest.fixture(params=["rabbitmq", "postgresql"])
def broker(request, rabbitmq_url):
    """Runs a test with each home for the queues."""
    return rabbitmq_url if request.param == "rabbitmq" else None


@pytest.fixture
def postgres_proxy(postgres_url):
    with TcpProxy(postgres_url) as proxy:
        yield proxy


@pytest.fixture
def rabbitmq_proxy(rabbitmq_url):
    with TcpProxy(rabbitmq_url) as proxy:
        yield proxy


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """By owner, a certificate for localhost and its key. Only "server" is in use."""
    folder, made = tmp_path_factory.mktemp("tls"), {}
    make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost"
    for owner in ("server", "stranger"):
        cert, key = made[owner] = folder / f"{owner}.crt", folder / f"{owner}.key"
        subprocess.run(["openssl", *make.split(), "-out", cert, "-keyout", key], check=True, capture_output=True)
    return made


@pytest.fixture(scope="session")
def _postgres(certificates):
    with PostgresServer(tls=certificates["server"]) as server:
        yield server


@pytest.fixture(scope="session")
def _rabbit(certificates):
    # It drops a connection that it cannot write to after 1 s instead of 30.
    with RabbitServer(["tcp_listen_options.send_timeout = 1000"], tls=certificates["server"]) as server:
        yield server


@pytest.fixture
def own_postgres(_postgres):
    return _postgres.start()


@pytest.fixture
def own_rabbit(_rabbit):
    return _rabbit.start()


@pytest.fixture(autouse=True)
def _empty_calls(request):
    """Handlers in a test module note what they do in a module-level `calls`."""
    if isinstance(calls := getattr(request.module, "calls", None), list):
        calls.clear()


@contextlib.asynccontextmanager
async def calling(app):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as client:
        yield client


@pytest.fixture
async def web(bus):
    async with calling(asgi_app(bus)) as client:
        yield client
