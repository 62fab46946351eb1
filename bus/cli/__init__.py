"""The `bus` command."""

import asyncio
import signal
from pathlib import Path

import click
import uvloop

from bus.config.loading import load_config
from bus.runtime.client import Bus
from bus.runtime.worker import Worker
from bus.telemetry.logs import configure_logging, log


@click.group()
def main() -> None:
    """A durable message bus and event store."""


@main.command()
@click.option("--config", "path", default="config.toml", type=Path)
def run(path: Path) -> None:
    """Run a worker until SIGTERM or Ctrl-C."""
    config = load_config(path)
    configure_logging(config.log.level, config.log.format)

    async def work() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with Worker(Bus(config)):
            log.info("Worker ready", service=config.service.name)
            await stop.wait()

    uvloop.run(work())
