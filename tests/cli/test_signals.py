"""Signals at the very start of `bus run`, and in the children that a handler forks."""

import os
import signal
import subprocess
import sys
import tomllib

import pytest

from tests.support.service import ROOT
from tests.support.waiting import eventually

FORKS = """
import asyncio, multiprocessing, os, signal, time
from pathlib import Path
from msgspec import Struct

HERE = Path(__file__).parent
forking = multiprocessing.get_context("fork")

class Fork(Struct):
    pass

def signal_itself() -> None:
    signal.raise_signal(signal.SIGUSR1)

def fork_and_end() -> list:
    codes = []
    for _ in range(5):  # At once, before the child has run a line.
        child = forking.Process(target=time.sleep, args=(20,))
        child.start()
        child.terminate()
        child.join()
        codes.append(child.exitcode)
    with forking.Pool(2) as pool:
        codes += pool.map(abs, [-1])
        pool.map_async(time.sleep, [20, 20])
    child = forking.Process(target=signal_itself)
    child.start()
    child.join()
    return codes

async def handle(command: Fork) -> None:
    heard, loop, last = [], asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGUSR1, heard.append, "the child's signal")
    loop.add_signal_handler(signal.SIGUSR2, last.set)
    codes = [fork_and_end(), await asyncio.to_thread(fork_and_end)]
    program = await asyncio.create_subprocess_exec("sleep", "20")
    program.terminate()
    codes.append(await program.wait())
    signal.raise_signal(signal.SIGUSR2)
    await last.wait()
    (HERE / "writing").write_text(repr([type(loop).__module__.split(".")[0], codes, heard]))
    (HERE / "writing").rename(HERE / "result")
"""


@pytest.mark.parametrize(("loop", "sections"), [("uvloop", {"http": {"port": 0}}), ("asyncio", {})])
async def test_forked_children_end_at_sigterm_and_leave_the_worker_alone(cli, service, tmp_path, loop, sections):
    forks = service(source=FORKS, **sections)
    (hidden := tmp_path / "hidden").mkdir()
    if loop == "asyncio":
        (hidden / "uvloop.py").write_text("raise ImportError")
    worker = await forks.start(env={"PYTHONPATH": f"{hidden}{os.pathsep}{ROOT}"})

    cli(forks, "send", "Fork", "{}")
    await eventually((forks.folder / "result").exists)

    codes = [*[-15] * 5, 1]
    assert (forks.folder / "result").read_text() == repr([loop, [codes, codes, -15], []])
    assert not worker.logged("Worker stopping")
    assert await worker.stop() == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("start", ["module", "script"])
def test_a_signal_during_the_first_import_of_a_library_exits_with_0(tmp_path, start, number):
    for library in ("click", "msgspec"):
        (tmp_path / f"{library}.py").write_text(
            f"import signal\nsignal.raise_signal({int(number)})\nraise SystemExit(9)"
        )
    module, function = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["bus"].split(":")
    command = ["-m", "bus"] if start == "module" else ["-c", f"from {module} import {function}; {function}()"]

    ran = python(*command, "run", folder=tmp_path, path=f"{tmp_path}{os.pathsep}{ROOT}")

    assert (ran.returncode, ran.stderr) == (0, "")


def test_importing_the_library_leaves_signals_alone(tmp_path):
    source = """if True:
        import signal
        before = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
        import bus, bus.__main__
        assert "Bus" in dir(bus) and not hasattr(bus, "absent")
        from bus import *
        assert Bus.__module__ == bus.errors.BusException.__module__ == "bus"
        assert before == [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    """
    ran = python("-c", source, "run", folder=tmp_path, path=str(ROOT))
    assert (ran.returncode, ran.stderr) == (0, "")


def python(*arguments, folder, path):
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=60
    )


LINGERS = """
import asyncio, concurrent.futures, contextlib, time
from pathlib import Path
from msgspec import Struct

class Linger(Struct):
    pass

async def stubborn():
    while True:
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(600)

async def handle(command: Linger) -> None:
    waiting = asyncio.ensure_future(%s)
    await asyncio.sleep(0)
    Path(__file__).with_name("began").touch()
    await waiting
"""


@pytest.mark.parametrize(
    "work",
    [
        "asyncio.to_thread(time.sleep, 600)",
        "asyncio.wrap_future(concurrent.futures.ThreadPoolExecutor().submit(time.sleep, 600))",
        "stubborn()",
    ],
)
async def test_what_a_handler_leaves_running_does_not_keep_a_drained_worker_alive(cli, service, db, work):
    lingers = service(source=LINGERS % work)
    worker = await lingers.start(env={"BUS_SERVICE_DRAIN_TIMEOUT": "0.1"})
    cli(lingers, "send", "Linger", "{}")
    await eventually((lingers.folder / "began").exists)

    assert await worker.stop() == 0
    assert worker.logged("Exiting without waiting")
    assert await db.fetchval("SELECT count(*) FROM queued WHERE owner IS NULL") == 1
