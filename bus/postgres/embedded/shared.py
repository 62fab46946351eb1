"""A PostgreSQL for development, shared by the processes of one project and stopped by the last of them.

File locks, not recorded process ids, show who uses the server and whether it runs: the kernel drops a lock
when its holder is killed, whereas a process id can be reused.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from bus.errors import ConfigurationException
from bus.postgres.embedded.binaries import find_binaries
from bus.postgres.embedded.locks import FileLock
from bus.postgres.embedded.server import Server

_OWN_SERVER = "To use a PostgreSQL of your own, set BUS_POSTGRES_URL."


class EmbeddedPostgres:
    """One user of the server whose data is in `folder`/.bus. Both methods block."""

    def __init__(self, folder: Path) -> None:
        self._home = folder.resolve() / ".bus" / "postgres"
        self.data_folder = self._home / "data"
        self._mutex = threading.Lock()
        self._hold: _ServerHold | None = None

    def start(self) -> str:
        """Start the server, or join it if it runs, and return its URL."""
        if sys.platform == "win32":
            raise ConfigurationException(f"The embedded PostgreSQL needs Linux or macOS. {_OWN_SERVER}")
        with self._mutex:
            try:
                if self._hold is None:
                    self._hold = _ServerHold(self._home, find_binaries())
                return self._hold.url
            except OSError as error:
                raise ConfigurationException(
                    f"The embedded PostgreSQL cannot start in {self._home}: {error}\n{_OWN_SERVER}"
                ) from error

    def release(self) -> None:
        """Stop the server unless another process, or another of these objects, still uses it."""
        with self._mutex:
            hold, self._hold = self._hold, None
            if hold is not None:
                hold.end()


class _ServerHold:
    """Keeps the server running until `end`. Its lock files stay open, so it ends cleanly even if .bus is deleted."""

    def __init__(self, home: Path, binaries: Path) -> None:
        _make_home(home)
        with contextlib.ExitStack() as files:
            self._turn = files.enter_context(FileLock(home / "turn.lock"))
            self._users = files.enter_context(FileLock(home / "users.lock"))
            self._server = Server(home, binaries, files.enter_context(FileLock(home / "server.lock")))
            with self._my_turn():
                self._users.lock_shared()
                try:
                    self.url = self._server.ensure_running()
                except BaseException:
                    with contextlib.suppress(OSError):
                        self._leave()
                    raise
            self._files = files.pop_all()
        self._ended = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="bus-embedded-postgres", daemon=True)
        self._watcher.start()

    def end(self) -> None:
        self._ended.set()
        self._watcher.join()
        with self._files, self._my_turn():
            self._leave()

    def _leave(self) -> None:
        self._users.unlock()
        if not self._users.held_by_others():
            self._server.stop()

    def _watch(self) -> None:
        """Bring a killed server back at the same URL, or a running worker would wait for it for ever."""
        while not self._ended.wait(1) and not self._users.deleted():
            # The pool reports the outage, the cause is in server.log, and the next round tries again.
            with contextlib.suppress(OSError), self._my_turn():
                if not self._server.alive():
                    self._server.ensure_running()

    @contextlib.contextmanager
    def _my_turn(self) -> Iterator[None]:
        """Only one process at a time may start, join or stop the server."""
        self._turn.lock_exclusive()
        try:
            yield
        finally:
            self._turn.unlock()


def _make_home(home: Path) -> None:
    home.parent.mkdir(exist_ok=True)
    home.mkdir(0o700, exist_ok=True)
    status = home.lstat()
    if status.st_uid != os.geteuid():
        raise ConfigurationException(
            f"The embedded PostgreSQL in {home} belongs to another user (uid {status.st_uid}). "
            f"Run as that user, or delete {home.parent} to start an empty database. {_OWN_SERVER}"
        )
    if status.st_mode & 0o077:  # A copy or an archive may have lost the mode.
        home.chmod(0o700)
    with contextlib.suppress(FileExistsError), (home.parent / ".gitignore").open("x") as ignore:
        ignore.write("*\n")
