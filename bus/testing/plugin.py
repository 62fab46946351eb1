"""The pytest fixtures. pytest loads this wherever the package is installed, so it does nothing until one is used."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytest

from bus.errors import ConfigurationException, UnavailableException
from bus.testing.harness import Harness, postgres_for_tests
from bus.testing.scenario import Scenario


@contextmanager
def _explained() -> Iterator[None]:
    """These errors say what to do, and pytest would bury that under our own frames, once for every test."""
    try:
        yield
    except (ConfigurationException, UnavailableException) as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None


@pytest.fixture
def bus_config(request: pytest.FixtureRequest) -> Path:
    """The nearest config.toml in or above the test's folder. Override it to name another."""
    for folder in request.path.parents:
        if (folder / "config.toml").is_file():
            return folder / "config.toml"
    pytest.fail(f"There is no config.toml above {request.path}. Override the bus_config fixture.", pytrace=False)


@pytest.fixture
def bus_services() -> dict[Any, object]:
    """Stand-ins for what options.provide declared, by type. Override it to give some."""
    return {}


@pytest.fixture
def bus_beside() -> list[Path]:
    """The config files of other services for bus_harness to run. Override it to give some."""
    return []


@pytest.fixture(scope="session")
def bus_postgres_url() -> Iterator[str]:
    """BUS_TEST_POSTGRES_URL, or else an embedded PostgreSQL that lasts for this run."""
    with postgres_for_tests() as url:
        yield url


@pytest.fixture
def bus_scenario(bus_config: Path, bus_services: dict[Any, object]) -> Scenario:
    """given(...).when(...).then(...) on a handler's real steps, with no server."""
    with _explained():
        return Scenario(bus_config, services=bus_services)


try:
    import pytest_asyncio
except ImportError:

    @pytest.fixture(name="bus_harness")
    def _lacking() -> None:
        pytest.fail("bus_harness needs pytest-asyncio. Install durable-bus with its `testing` extra.", pytrace=False)

else:
    # On the loop that a test has by default, whatever the project sets for its own fixtures.
    @pytest_asyncio.fixture(loop_scope="function")
    async def bus_harness(
        bus_config: Path, bus_beside: list[Path], bus_services: dict[Any, object], bus_postgres_url: str
    ) -> AsyncIterator[Harness]:
        """A running worker on a schema of the test's own."""
        harness = Harness(bus_config, beside=bus_beside, services=bus_services, postgres_url=bus_postgres_url)
        async with AsyncExitStack() as exits:
            with _explained():
                await exits.enter_async_context(harness)
            yield harness
