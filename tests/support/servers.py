"""What the private servers share: a folder, loopback ports, and an end to their processes."""

import atexit
import contextlib
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

from bus.postgres.embedded.binaries import NOBODY

_reserved = []


def free_port():
    """A loopback port that stays this process's own, even while its server is stopped."""
    for _ in range(1000):
        # Below the range for outgoing connections, which could take the port during a restart.
        port = random.SystemRandom().randrange(20000, 32000)
        # Holding the UDP port of the same number keeps other test processes away.
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _reserved.append(claim)
            atexit.register(claim.close)
            return port
    raise RuntimeError("No free loopback port between 20000 and 32000")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def give_to_nobody(*paths):
    if os.geteuid() == 0:
        for path in paths:
            os.chown(path, NOBODY, NOBODY)


def kill_with_children(process):
    family = []
    with contextlib.suppress(psutil.NoSuchProcess):
        if process.poll() is None:
            parent = psutil.Process(process.pid)
            family = [parent, *parent.children(recursive=True)]
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    while any(map(_runs, family)):
        time.sleep(0.01)


def _runs(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Server:
    """`with SomeServer() as server:` starts it, then ends it and deletes its data.

    Every method blocks, so an async test calls them through `asyncio.to_thread`.
    """

    def __init__(self):
        # Not pytest's tmp_path, which only its owner can enter: root runs some servers as nobody.
        self.folder = Path(tempfile.mkdtemp(prefix="bus-test-", dir="/tmp"))
        self.folder.chmod(0o711)
        self.log = self.folder / "server.log"
        self.port = free_port()
        self._process = None
        atexit.register(self.close)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *error):
        self.close()

    @property
    def running(self):
        return self._process is not None and self._process.poll() is None

    def start(self):
        """Start on the same port and data as before, wait until it serves, and return the server."""
        if not self.running:
            self._start()
        return self

    def stop(self):
        if self.running:
            self._process.terminate()
            self._process.wait(60)

    def kill(self):
        """End every process of the server with SIGKILL."""
        if self._process is not None:
            kill_with_children(self._process)

    def restart(self, *args, **kwargs):
        self.stop(*args, **kwargs)
        return self.start()

    def close(self):
        atexit.unregister(self.close)
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _spawn(self, command, **options):
        with self.log.open("ab") as log:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.folder, **options
            )

    def _wait_until(self, ready, process, timeout=100):
        deadline = time.monotonic() + timeout
        while not ready():
            if process.poll() is not None or time.monotonic() > deadline:
                log = self.log.read_text(errors="replace")[-3000:]
                raise RuntimeError(f"{type(self).__name__} did not start. Its log ends:\n{log}")
            time.sleep(0.02)
