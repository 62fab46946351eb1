"""A private PostgreSQL, and a PgBouncer to put in front of one."""

import os
import shutil
import signal
import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bus.postgres.embedded.binaries import NOBODY, as_user, find_binaries, runnable_binaries
from tests.support.packages import apt_install
from tests.support.proxy import through_port
from tests.support.servers import Server, give_to_nobody, listening


def _system_binaries():
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda p: float(p.parts[-3]))
    initdb = shutil.which("initdb") or (debian[-1] if debian else None)
    return Path(initdb).resolve().parent if initdb else None


class PostgresServer(Server):
    """`settings` are read at each start. `tls` is a pair of paths: the certificate and its key.

    `binaries`, or else BUS_TEST_POSTGRES_BIN, is "embedded" or a folder of PostgreSQL's programs. The default
    is the system's, or the embedded ones if it has none. Those have no TLS, so `tls` then installs with apt.
    """

    def __init__(self, settings=None, *, tls=None, binaries=None):
        super().__init__()
        self.settings = dict(settings or {})
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        self.data = self.folder / "data"
        self._tls = tls
        choice = binaries or os.environ.get("BUS_TEST_POSTGRES_BIN") or _system_binaries() or "embedded"
        if choice == "embedded" and tls:
            if not _system_binaries():
                apt_install("postgresql", "pg_ctlcluster")
            choice = _system_binaries()
        if choice == "embedded":
            choice = runnable_binaries(find_binaries(), self.folder / "programs")
        self.bin = Path(choice)

    @property
    def pid(self):
        return self._process.pid

    def stop(self, mode="fast"):
        """The mode "immediate" skips the checkpoint, so the next start recovers as after a crash."""
        if self.running:
            self._process.send_signal({"fast": signal.SIGINT, "immediate": signal.SIGQUIT}[mode])
            self._process.wait(60)

    def close(self):
        self.stop("immediate")  # SIGKILL would leave its shared memory behind.
        super().close()

    def _start(self):
        if not self.data.exists():
            self._create()
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": "",
            "max_connections": 300,
            "ssl": "on" if self._tls else "off",
            **self.settings,
        }
        options = [f"--{name}={value}" for name, value in settings.items()]
        self._process = self._spawn([self.bin / "postgres", "-D", self.data, *options], **as_user(NOBODY))
        self._wait_until(self._ready, self._process)

    def _create(self):
        self.data.mkdir(0o700)
        give_to_nobody(self.data)
        # --no-sync is about initdb's own files. The server runs with fsync on.
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]
        initdb = self._spawn([self.bin / "initdb", "-D", self.data, *options], **as_user(NOBODY))
        if initdb.wait():
            raise RuntimeError(f"initdb failed:\n{self.log.read_text()}")
        for source, name in zip(self._tls or (), ("server.crt", "server.key"), strict=False):
            target = shutil.copyfile(source, self.data / name)
            target.chmod(0o600)
            give_to_nobody(target)

    def _ready(self):
        try:
            lines = (self.data / "postmaster.pid").read_text().split()
        except FileNotFoundError:
            return False
        return lines[:1] == [str(self.pid)] and lines[-1] in ("ready", "standby")


class PgBouncer(Server):
    """Transaction pooling in front of `postgres_url`. `settings` go under [pgbouncer]."""

    def __init__(self, postgres_url, settings=None):
        self._program = apt_install("pgbouncer")
        super().__init__()
        self.settings = dict(settings or {})
        self.url = through_port(postgres_url, self.port)
        self._target = urlsplit(postgres_url)

    def stop(self):
        self.kill()  # It keeps no data, and from 1.23 SIGTERM waits for the clients to leave.

    def point_at(self, database, psql):
        """Lead the clients to another database of the server, without closing their connections."""
        config, target = self.folder / "pgbouncer.ini", self._target
        entry = f"{target.path[1:]} = host={target.hostname} port={target.port or 5432} dbname={database}"
        config.write_text(config.read_text().replace("[pgbouncer]", f"{entry}\n[pgbouncer]"))
        console = urlsplit(self.url)._replace(path="/pgbouncer").geturl()
        subprocess.run([psql, console, "-cPAUSE", "-cRELOAD", "-cRESUME"], check=True, capture_output=True, timeout=60)

    def _start(self):
        users, config = self.folder / "users.txt", self.folder / "pgbouncer.ini"
        login = (self._target.username or "postgres", self._target.password or "")
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": self.port,
            "unix_socket_dir": "",
            "pool_mode": "transaction",
            "auth_type": "trust",
            "auth_file": users,
            "admin_users": login[0],
            **self.settings,
        }
        users.touch(0o600)
        users.write_text(" ".join('"' + unquote(part).replace('"', '""') + '"' for part in login) + "\n")
        config.write_text(
            f"[databases]\n* = host={self._target.hostname} port={self._target.port or 5432}\n[pgbouncer]\n"
            + "".join(f"{name} = {value}\n" for name, value in settings.items())
        )
        give_to_nobody(users, config)
        self._process = self._spawn([self._program, config], **as_user(NOBODY))
        self._wait_until(lambda: listening(self.port), self._process)
