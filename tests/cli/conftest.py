import json
import logging
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from bus.cli import main


class Ran:
    def __init__(self, result):
        self.code, self.out, self.err, self.bytes = result.exit_code, result.stdout, result.stderr, result.stdout_bytes

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli():
    """Runs a command in this process, and checks its exit code. An error that it does not explain is raised."""
    handlers, level = logging.root.handlers[:], logging.root.level

    def run(service, *arguments, code=0, **options):
        arguments = [*map(str, arguments), *(["--config", str(service.config)] if service else [])]
        with ThreadPoolExecutor(1) as thread:  # A command starts its own event loop.
            ran = Ran(thread.submit(CliRunner().invoke, main, arguments, catch_exceptions=False, **options).result())
        assert ran.code == code, ran.out + ran.err
        return ran

    yield run
    logging.root.handlers[:] = handlers
    logging.root.setLevel(level)


@pytest.fixture
def closed_port():
    with socket.socket() as held:  # Bound but not listening, so nobody else can take it.
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def shop(service):
    routes = [{"message": name, "queue": "notices"} for name in ("NotifyCustomer", "SendReceipt", "Audit")]
    return service(["handlers"], listen=[{"queue": "commands"}], route=routes)
