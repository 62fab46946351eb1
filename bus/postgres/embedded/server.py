"""Creating, starting and stopping the embedded server's processes. One caller at a time.

The server listens only on a Unix socket, in a folder that no other user can enter. That folder is in /tmp,
because a socket's path holds about 100 bytes.
"""

import contextlib
import os
import shutil
import signal
import socket
import struct
import subprocess
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

from tenacity import RetryError, Retrying, retry_if_not_result, stop_after_delay, wait_fixed

from bus.postgres.embedded.binaries import NOBODY, as_user, runnable_binaries
from bus.postgres.embedded.locks import FileLock

# Root runs the server under a uid that distributions give to no account. As `nobody`, the data would be
# open to every other daemon that runs as `nobody`.
_SERVER_UID = 65529
_SOCKET = ".s.PGSQL.5432"
_TIMEOUT = 120


class Server:
    def __init__(self, home: Path, binaries: Path, lock: FileLock) -> None:
        self._home = home
        self._data = home / "data"
        self._log = home / "server.log"
        self._binaries = binaries
        # Every process of the server inherits this lock. The file's text names the folder in /tmp.
        self._lock = lock

    def alive(self) -> bool:
        return self._lock.held_by_others()

    def ensure_running(self) -> str:
        if not self._wait_until_settled():
            self._start()
        return f"postgresql://postgres@/postgres?host={self._run_folder()}/socket&port=5432"

    def stop(self) -> None:
        run = self._run_folder()
        if run is None:
            return
        if self._wait_until_settled():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                pid = int((run / "socket" / f"{_SOCKET}.lock").read_text().split()[0])
                os.kill(pid, signal.SIGINT)  # A fast shutdown: open transactions roll back.
            self._wait_until(lambda: not self.alive(), "stop")
        shutil.rmtree(run, ignore_errors=True)

    def _wait_until_settled(self) -> bool:
        """Wait out a start, a recovery or a shutdown. True if the server then serves, False if it is gone."""
        self._wait_until(lambda: not self.alive() or self._answers(), "answer")
        return self.alive()

    def _wait_until(self, condition: Callable[[], bool], action: str) -> None:
        try:
            Retrying(retry=retry_if_not_result(bool), wait=wait_fixed(0.02), stop=stop_after_delay(_TIMEOUT))(condition)
        except RetryError:
            raise TimeoutError(
                f"the server did not {action} in {_TIMEOUT} s. Read {self._log}, "
                f"and end the process on the first line of {self._data / 'postmaster.pid'}."
            ) from None

    def _answers(self) -> bool:
        run = self._run_folder()
        if run is None:
            return False
        login = b"user\0postgres\0\0"
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(5)
                probe.connect(str(run / "socket" / _SOCKET))
                probe.sendall(struct.pack("!IHH", 8 + len(login), 3, 0) + login)
                answer = probe.recv(4096)
        except OSError:
            return False
        # 57P03 is "starting, recovering or stopping". Any other answer will not change by waiting.
        return bool(answer) and b"C57P03\0" not in answer

    def _start(self) -> None:
        run = self._run_folder() or self._make_run_folder()
        binaries = runnable_binaries(self._binaries, run / "programs")
        if not self._data.exists():
            self._create(binaries)
        sockets = run / "socket"
        sockets.mkdir(0o700, exist_ok=True)
        # No server holds the lock, so these are stale. If their pid was reused, PostgreSQL would refuse to start.
        (self._data / "postmaster.pid").unlink(missing_ok=True)
        (sockets / f"{_SOCKET}.lock").unlink(missing_ok=True)
        self._data.chmod(0o700)
        _chown_tree(self._data, _SERVER_UID)
        _chown_tree(sockets, _SERVER_UID)
        options = ["--listen_addresses=", f"--unix_socket_directories={sockets}", "--port=5432", "--fsync=on"]
        process = self._spawn(binaries / "postgres", self._data, options, _SERVER_UID)
        threading.Thread(target=process.wait, name="bus-embedded-reaper", daemon=True).start()
        if not self._wait_until_settled():
            raise self._failure("postgres")

    def _create(self, binaries: Path) -> None:
        # Renamed when complete, so that an interrupted first start leaves nothing that looks like a database.
        draft = self._home / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(0o700)
        _chown_tree(draft, NOBODY)  # Unlike the server, initdb insists on a user that has a name.
        options = ["--username=postgres", "--auth-local=trust", "--auth-host=reject", "--encoding=UTF8"]
        if self._spawn(binaries / "initdb", draft, [*options, "--locale=C"], NOBODY).wait():
            raise self._failure("initdb")
        draft.rename(self._data)

    def _spawn(self, program: Path, data: Path, options: list[str], uid: int) -> "subprocess.Popen[bytes]":
        # Through /proc the program reaches its data without permission to enter the folders above, such as /root.
        here = "/proc/self/cwd" if os.path.exists("/proc/self/cwd") else "."
        with FileLock(self._lock.path) as inherited, self._log.open("ab") as log:
            inherited.lock_exclusive()
            return subprocess.Popen(
                [program, "-D", here, *options],
                cwd=data,
                env={"PATH": os.defpath, "LC_ALL": "C", "TZ": "UTC"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[inherited.descriptor],
                # Ctrl-C goes to the terminal's whole process group, and a draining worker needs its server.
                start_new_session=True,
                **as_user(uid),
            )

    def _failure(self, program: str) -> OSError:
        ending = "\n".join(self._log.read_text(errors="replace").splitlines()[-8:])
        return ChildProcessError(
            f"{program} failed. Deleting {self._home.parent} starts an empty database. {self._log.name} ends:\n{ending}"
        )

    def _prefix(self) -> str:
        # The inode is in the name so that a copy of the project, lock file included, gets a socket of its own.
        status = os.fstat(self._lock.descriptor)
        return f"bus-postgres-{status.st_dev:x}-{status.st_ino:x}-"

    def _run_folder(self) -> Path | None:
        name = os.pread(self._lock.descriptor, 200, 0).decode(errors="replace")
        if name.startswith(self._prefix()):
            run = Path("/tmp", name)
            # After a reboot, anybody could have made a folder of that name.
            with contextlib.suppress(FileNotFoundError):
                if run.lstat().st_uid == os.geteuid():
                    return run
        return None

    def _make_run_folder(self) -> Path:
        run = Path(tempfile.mkdtemp(prefix=self._prefix(), dir="/tmp"))
        if os.geteuid() == 0:
            run.chmod(0o755)  # The server's user must reach its own folder inside.
        os.ftruncate(self._lock.descriptor, 0)
        os.pwrite(self._lock.descriptor, run.name.encode(), 0)
        return run


def _chown_tree(folder: Path, uid: int) -> None:
    if os.geteuid() == 0 and folder.stat().st_uid != uid:
        # Change the folder itself last, so that an interrupted run is done again next time.
        for path in (*folder.rglob("*"), folder):
            os.chown(path, uid, uid, follow_symlinks=False)
