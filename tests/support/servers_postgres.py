"""A private PostgreSQL, and a PgBouncer to put in front of one."""

import os
import shutil
import signal
import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bus.postgres.embedded.binaries import NOBODY, as_user, find_binaries, runnable_binaries
from tests.support.disks import FillableDisk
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

    `fill_disk` needs `fillable`, which needs a C compiler.
    """

    def __init__(self, settings=None, *, tls=None, binaries=None, fillable=False):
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
        self._disk = FillableDisk(self.folder) if fillable else None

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

    def fill_disk(self):
        """Until `free_disk`, and through restarts, a write that must extend a table fails with SQLSTATE 53100."""
        if self._disk is None:
            raise RuntimeError("Make the server with PostgresServer(fillable=True) to fill its disk")
        self._disk.fill()

    def free_disk(self):
        if self._disk is not None:
            self._disk.free()

    def sql(self, statement):
        """What psql prints for it, with no headings."""
        command = [self.bin / "psql", "-XAtq", self.url, "-c", statement]
        result = subprocess.run(command, capture_output=True, text=True, timeout=100)
        if result.returncode:
            raise RuntimeError(f"{statement} failed: {result.stderr}")
        return result.stdout.strip()

    def copy_from(self, other):
        """Replace the data of this stopped server with a base backup of a running one."""
        shutil.rmtree(self.data, ignore_errors=True)
        self._make_data("pg_basebackup", "--dbname", other.url, "--checkpoint=fast", "--no-manifest")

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
        command, environment = [self.bin / "postgres", "-D", self.data], self._disk and self._disk.environment
        self._process = self._spawn([*command, *options], env=environment, **as_user(NOBODY))
        self._wait_until(self._ready, self._process)

    def _create(self):
        self._make_data("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C")
        for source, name in zip(self._tls or (), ("server.crt", "server.key"), strict=False):
            target = shutil.copyfile(source, self.data / name)
            target.chmod(0o600)
            give_to_nobody(target)

    def _make_data(self, program, *options):
        self.data.mkdir(0o700)
        give_to_nobody(self.data)
        # --no-sync is about the program's own files. The server runs with fsync on.
        if self._spawn([self.bin / program, "-D", self.data, "--no-sync", *options], **as_user(NOBODY)).wait():
            raise RuntimeError(f"{program} failed:\n{self.log.read_text()}")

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
