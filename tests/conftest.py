"""The PostgreSQL and RabbitMQ that the whole run shares, and each test's own corner of them."""

import asyncio
import contextlib
import gc
import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import aio_pika
import asyncpg
import pytest
import structlog

from bus.telemetry import metrics
from tests.support import packages
from tests.support.amqp import Amqp
from tests.support.connections import TakingTurns
from tests.support.schemas import Schemas, new_name
from tests.support.servers_postgres import PostgresServer
from tests.support.servers_rabbitmq import RabbitServer
from tests.support.service import ROOT, Service, write_module

pytest_plugins = ["tests.support.fixtures"]

_SERVERS = {"postgres_url": PostgresServer, "rabbitmq_url": RabbitServer}
_FROM_SCRATCH = ("cli", "config", "postgres", "rabbitmq", "release")
"""Folders whose tests are about migrating, or bring their own servers."""
_URLS = pytest.StashKey[dict]()


def pytest_configure(config):
    packages.announcements = os.dup(2)
    urls = config.stash[_URLS] = {}
    for name in _SERVERS:
        # The product's own variables would override every test's config file.
        fallback = os.environ.pop(f"BUS_{name.upper()}", None)
        if url := os.environ.get(f"BUS_TEST_{name.upper()}") or fallback:
            urls[name] = url
    for name in [name for name in os.environ if name.startswith("OTEL_")]:
        del os.environ[name]
    urls.update(getattr(config, "workerinput", {}).get("urls", {}))


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Under xdist the controller owns the servers, so they start once and outlive every worker."""
    node.workerinput["urls"] = _start_or_exit(node.config, _SERVERS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a costly fixture stay in one process, so that it is made once."""
    for item in items:
        for name in {"own_rabbit", "rows_of"}.intersection(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.xdist_group(name))


def pytest_collection_finish(session):
    """Start the servers ahead of the tests, so that an installation does not count against a timeout."""
    if not session.config.option.collectonly:
        needed = {name for item in session.items for name in getattr(item, "fixturenames", ())}
        _start_or_exit(session.config, needed & _SERVERS.keys())
        gc.freeze()  # Or every full collection would walk all the tests and their modules.


def _start_or_exit(config, names):
    try:
        return _start(config, names)
    except RuntimeError as error:
        advice = "To use servers of your own, set BUS_TEST_POSTGRES_URL and BUS_TEST_RABBITMQ_URL."
        pytest.exit(f"{error}\n{advice}", returncode=pytest.ExitCode.TESTS_FAILED)


def _start(config, names):
    urls = config.stash[_URLS]
    for name in names:
        if name not in urls:
            server = _SERVERS[name]()
            config.add_cleanup(server.close)
            urls[name] = server.start().url
    return urls


def _run_apart(coroutine):
    """Run in a thread and loop of its own, so that a fixture serves sync and async tests alike."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, asyncio.wait_for(coroutine, 60)).result()


@pytest.fixture(scope="session")
def postgres_url(pytestconfig):
    return _start(pytestconfig, ["postgres_url"])["postgres_url"]


@pytest.fixture(scope="session")
def rabbitmq_url(pytestconfig):
    return _start(pytestconfig, ["rabbitmq_url"])["rabbitmq_url"]


@pytest.fixture(scope="session")
def _schemas(postgres_url):
    with contextlib.closing(Schemas(postgres_url)) as schemas:
        yield schemas


@pytest.fixture
def schema(request, _schemas):
    """A schema of this test's own. In most folders it is migrated already; elsewhere it does not exist yet."""
    folder = request.path.relative_to(ROOT / "tests").parts[0]
    is_new = folder in _FROM_SCRATCH or request.node.get_closest_marker("new_schema")
    name = new_name() if is_new or "own_postgres" in request.fixturenames else _schemas.migrated()
    yield name
    _schemas.release(name)


@pytest.fixture
async def db(postgres_url, schema):
    """A connection whose search_path is the test's schema. The test and its handlers may use it at once."""
    settings = {"search_path": schema}
    connection = await asyncpg.connect(postgres_url, server_settings=settings, connection_class=TakingTurns)
    try:
        yield connection
    finally:
        await connection.close(timeout=10)


@pytest.fixture
def queue_name(rabbitmq_url):
    """`queue_name("commands")` is a name of this test's own. A queue or exchange of that name is deleted."""
    prefix = f"test-{uuid.uuid4().hex[:12]}"
    names = {}
    yield lambda name="queue": names.setdefault(name, f"{prefix}-{name}")

    async def delete():
        async with await aio_pika.connect(rabbitmq_url) as connection:
            channel = await connection.channel()
            for name in names.values():
                await channel.queue_delete(name)
                await channel.exchange_delete(name)

    if names:
        _run_apart(delete())


@pytest.fixture
def amqp(rabbitmq_url, queue_name):
    client = Amqp(rabbitmq_url)
    yield client
    client.close()


@pytest.fixture
def service(request, tmp_path, postgres_url, schema):
    """Makes a Service on the test's schema. Its handlers are the test's module, or `handlers`, or `source`.

    Other keywords are sections of config.toml, as in `service(rabbitmq={"url": url}, listen=[{"queue": name}])`.
    """
    made = []

    def make(handlers=None, *, source=None, **sections):
        folder = tmp_path / f"service-{len(made)}"
        folder.mkdir()
        modules = [write_module(folder, source)] if source else handlers or [request.module.__name__]
        sections["service"] = {"name": "test", "handlers": modules} | sections.get("service", {})
        sections["postgres"] = {"url": postgres_url, "schema": schema} | sections.get("postgres", {})
        made.append(Service(folder, sections))
        return made[-1]

    yield make
    for process in (process for each in made for process in each.processes):
        process.kill()
        print(f"--- {process.log}\n{process.output[-4000:]}")


@pytest.fixture
async def bus(service):
    """A client whose handlers are the test's module."""
    async with service().client() as client:
        yield client


@pytest.fixture(autouse=True)
def _unconfigured_logging():
    """`capture_logs` and in-process commands leave structlog configured, which changes where the bus logs."""
    yield
    structlog.reset_defaults()


@pytest.fixture(autouse=True)
def _no_earlier_series():
    """Each test has its own queue names, and with the series of thousands a scrape holds the event loop for seconds."""
    for histogram in metrics.HISTOGRAMS:
        histogram.series.clear()
