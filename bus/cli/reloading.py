"""`bus run --reload`: a worker in a child process, started again after each change."""

import os
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import watchfiles

from bus.cli.options import configured
from bus.cli.signals import on_signals
from bus.postgres.embedded.shared import EmbeddedPostgres
from bus.telemetry.logs import log


class _SourceFilter(watchfiles.DefaultFilter):
    ignore_dirs = (*watchfiles.DefaultFilter.ignore_dirs, ".bus", "venv", "site-packages")

    def __init__(self, config: Path) -> None:
        super().__init__()
        self._config = config

    def __call__(self, change: watchfiles.Change, path: str) -> bool:
        # Filter on the relative path: otherwise a project inside a folder such as .venv would never reload.
        inside = os.path.relpath(path, self._config.parent)
        return (path.endswith(".py") or inside == self._config.name) and super().__call__(change, inside)


def run_reloading(path: Path) -> None:
    stop = threading.Event()
    worker: subprocess.Popen[bytes] | None = None

    def kill(code: int) -> None:
        if worker is not None:
            worker.kill()
        sys.exit(code)

    on_signals(stop.set, kill)
    config = configured(path)
    folder = config.folder.resolve()
    # -B: cached bytecode is dated to the second, so it could hide a quick second edit.
    command = [sys.executable, "-B", "-m", "bus", "run", "--config", str(path), "--reloader", str(os.getpid())]
    with ExitStack() as exits:
        if not config.postgres.url:
            embedded = EmbeddedPostgres(config.folder)
            embedded.start()  # Keep it running here, or it would stop and start with each worker.
            exits.callback(embedded.release)
        exits.callback(lambda: _stop_worker(worker))
        changes = watchfiles.watch(
            folder,
            watch_filter=_SourceFilter(folder / path.name),
            stop_event=stop,
            rust_timeout=100,
            yield_on_timeout=True,
            ignore_permission_denied=True,
        )
        # The first worker starts once the watch has begun, so that no edit falls in between.
        started = False
        for changed in changes:
            if changed:
                log.info("Reloading", changed=sorted({os.path.relpath(name, folder) for _, name in changed})[:5])
            if changed or not started:
                _stop_worker(worker)
                worker, started = None if stop.is_set() else subprocess.Popen(command), True
            elif worker is not None and worker.poll() is not None and not stop.is_set():
                log.error("The worker ended; waiting for a change", exit_code=worker.returncode)
                worker = None


def _stop_worker(worker: "subprocess.Popen[bytes] | None") -> None:
    if worker is not None:
        worker.terminate()
        worker.wait()
