"""A service under test: its config file, and clients, in-process workers and worker processes made from it."""

import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import textwrap
import uuid
from pathlib import Path

from bus import Bus
from bus.worker.worker import Worker
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]
_BUS = (sys.executable, "-m", "bus")


class Service:
    """`sections` are the tables of config.toml: a dict for `[table]`, a list of them for `[[table]]`."""

    def __init__(self, folder, sections):
        self.folder = folder
        self.sections = sections
        self.config = folder / "config.toml"
        self.config.write_text(_toml(sections))
        self.processes = []

    def client(self):
        return Bus.from_config(self.config)

    @contextlib.asynccontextmanager
    async def worker(self):
        """A worker in the test's own event loop. Gives its Bus."""
        async with Worker(self.client()) as worker:
            yield worker.bus

    def spawn(self, *arguments, env=None, program=_BUS):
        """Start `bus run`, or another command, as a process of its own."""
        log = self.folder / f"process-{len(self.processes)}.log"
        arguments = [*(arguments or ["run"]), "--config", str(self.config)]
        self.processes.append(Process(arguments, log, env or {}, program))
        return self.processes[-1]

    async def start(self, **options):
        process = self.spawn(**options)
        await process.ready()
        return process


class Process:
    def __init__(self, arguments, log, env, program=_BUS):
        self.log = log
        with log.open("wb") as output:
            self.popen = subprocess.Popen(
                [*program, *arguments],
                env=os.environ | {"PYTHONPATH": str(ROOT)} | env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    @property
    def output(self):
        return self.log.read_text()

    def logged(self, event):
        """The JSON log lines whose event starts with this text."""
        lines = [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line.get("event", "").startswith(event)]

    async def ready(self):
        await eventually(lambda: self.logged("Worker ready") or self.popen.poll() is not None)
        assert self.logged("Worker ready"), self.output

    async def exited(self):
        await eventually(lambda: self.popen.poll() is not None)
        return self.popen.returncode

    async def stop(self):
        """SIGTERM. Gives the exit code."""
        self.popen.send_signal(signal.SIGTERM)
        return await self.exited()

    def kill(self):
        self.popen.kill()
        self.popen.wait()


def write_module(folder, source):
    """Write handlers under a name that nothing has imported, and give that name."""
    name = f"handlers_{uuid.uuid4().hex[:12]}"
    (folder / f"{name}.py").write_text(textwrap.dedent(source))
    importlib.invalidate_caches()
    return name


def _toml(sections):
    lines = []
    for name, content in sections.items():
        for table in content if isinstance(content, list) else [content]:
            lines.append(f"[[{name}]]" if isinstance(content, list) else f"[{name}]")
            lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()]
    return "\n".join(lines) + "\n"
