"""`bus run`: the worker."""

import asyncio
import gc
import os
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import click

from bus.cli.leaving import leave_soon
from bus.cli.options import config_option, configured
from bus.cli.signals import on_signals
from bus.errors import BusException, ConfigurationException
from bus.planning.application import Application
from bus.planning.conventions import DeclaredEndpoint
from bus.runtime.client import Bus
from bus.telemetry.logs import log
from bus.telemetry.setup import telemetry
from bus.text.tracebacks import describe
from bus.worker.worker import Worker


@click.command()
@config_option
@click.option("--reload", is_flag=True, help="Restart when the code or the configuration changes. For development.")
@click.option("--reloader", type=int, hidden=True)
def run(path: Path, reload: bool, reloader: int | None) -> None:
    """Run a worker.

    SIGTERM or Ctrl-C lets running handlers finish, for up to service.drain_timeout, and exits with 0.
    A second signal exits at once. Either way, no message is lost.
    """
    if reload:
        from bus.cli.reloading import run_reloading

        run_reloading(path)
        return
    process = WorkerProcess(reloader)
    config = configured(path)
    bus = Bus(config)  # First, since a module of handlers may set OpenTelemetry's providers, which can be done once.
    with telemetry(config):
        _review_endpoints(bus._application)
        for warning in dict.fromkeys(bus._application.warnings):
            log.warning(warning)
        try:
            process.run(bus)
        except BusException:
            raise
        except Exception as error:
            # Python's own traceback could print a password, such as one in a service's URL.
            log.exception("The worker failed", error=describe(error))
            sys.exit(1)


def _review_endpoints(application: Application) -> None:
    """Before any message is consumed. Without [http], they are served elsewhere, so a mistake stops nothing here."""
    settings = application.config.http
    if settings is None and not application.each(DeclaredEndpoint):
        return
    from bus.http.endpoints import plan_endpoints

    try:
        plan_endpoints(application)
    except ConfigurationException as error:
        if settings is not None:
            raise
        application.warnings += error.mistakes
    if settings is not None:
        from bus.http.server import check_address

        check_address(settings)


class WorkerProcess:
    """Runs a worker until a signal stops it. A signal that comes while handlers are imported exits cleanly too."""

    def __init__(self, reloader: int | None) -> None:
        self._reloader = reloader
        self._stop = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None
        # Under --reload, ignore a second signal: one Ctrl-C arrives from both the terminal and the reloader.
        on_signals(self._ask_to_stop, os._exit if reloader is None else lambda _: None)

    def _ask_to_stop(self) -> None:
        if self._loop is None:
            self._stop.set()  # In case the code that is being imported swallows the exit.
            sys.exit(0)
        with suppress(RuntimeError):  # The loop has closed already.
            self._loop.call_soon_threadsafe(self._stop.set)

    def run(self, bus: Bus) -> None:
        try:
            from uvloop import new_event_loop
        except ImportError:
            from asyncio import new_event_loop  # type: ignore[assignment]
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            self._loop = runner.get_loop()
            runner.run(self._serve(bus))

    async def _serve(self, bus: Bus) -> None:
        async with AsyncExitStack() as exits:
            try:
                # A signal makes this timeout expire, which cancels the start-up but not a running worker.
                async with asyncio.timeout(None) as start_up:
                    stopped = asyncio.create_task(self._stopped())
                    exits.callback(stopped.cancel)

                    def interrupt(_: object) -> None:
                        with suppress(RuntimeError):  # The start-up is over.
                            start_up.reschedule(0)

                    stopped.add_done_callback(interrupt)
                    worker = await _start(bus, exits)
            except TimeoutError:
                if not start_up.expired():
                    raise
            else:
                _collect_garbage_less_often()
                await _log_when_ready(worker, stopped)
                await stopped
                log.info("Worker stopping")
        log.info("Worker stopped")
        leave_soon()

    async def _stopped(self) -> None:
        # A reloader that was killed cannot stop its worker, so the worker checks that its parent is still there.
        while not self._stop.is_set() and self._reloader in (None, os.getppid()):
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._stop.wait()


def _collect_garbage_less_often() -> None:
    """Prefetched messages make tens of thousands of short-lived objects, and by default Python collects every 700."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


async def _log_when_ready(worker: Worker, stopped: asyncio.Task[None]) -> None:
    """Log "Worker ready" only when /readyz would say so. A worker can start while RabbitMQ is still down."""
    if reasons := worker.not_ready:
        log.warning("Worker started, but is not ready", reasons=reasons)
    while worker.not_ready:
        if (await asyncio.wait([stopped], timeout=0.1))[0]:
            return
    log.info("Worker ready", service=worker.node.config.service.name, worker=str(worker.node.id))


async def _start(bus: Bus, exits: AsyncExitStack) -> Worker:
    application = bus._application
    worker = Worker(bus)
    if application.config.ops is not None:
        from bus.console.server import serving_ops

        await exits.enter_async_context(serving_ops(worker))  # First, so that liveness answers during start-up.
    await exits.enter_async_context(worker)
    if application.config.http is not None:
        from bus.http.server import serving_endpoints

        await exits.enter_async_context(serving_endpoints(bus))
    return worker
