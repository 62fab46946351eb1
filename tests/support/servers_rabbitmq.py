"""A private RabbitMQ: from PATH, else from Docker, else from apt."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

from tests.support.packages import announce, apt_install, which
from tests.support.servers import Server, free_port, kill_with_children, listening

IMAGE = "rabbitmq:4.1"
_NO_BUSY_WAITING = "+sbwt none +sbwtdcpu none +sbwtdio none"
_LOOPBACK_ONLY = "-kernel inet_dist_use_interface {127,0,0,1}"


def _docker_answers():
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=20).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _run(*command, **options):
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if result.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


class RabbitServer(Server):
    """`config` holds extra lines of rabbitmq.conf, read at each start.

    `tls` is a pair of paths, the certificate and its key. It adds a second listener, at `tls_url`.
    """

    def __init__(self, config=(), *, tls=None, plugins=()):
        in_docker = not which("rabbitmq-server") and _docker_answers()
        self._scripts = None if in_docker else self._find_scripts()
        super().__init__()
        self.config = config.splitlines() if isinstance(config, str) else list(config)
        self.url = f"amqp://guest:guest@127.0.0.1:{self.port}/"
        self.tls_port = free_port() if tls else None
        self.tls_url = f"amqps://guest:guest@localhost:{self.tls_port}/" if tls else None
        self._container = self._epmd = None
        self._epmd_port, self._cluster_port = free_port(), free_port()
        self._etc = self.folder / "etc"
        self._etc.mkdir()
        (self._etc / "enabled_plugins").write_text(f"[{','.join(plugins)}].\n")
        for source, name in zip(tls or (), ("server.crt", "server.key"), strict=False):
            shutil.copyfile(source, self._etc / name)

    def ctl(self, *args):
        """Run rabbitmqctl and return what it printed."""
        if self._container:
            return _run("docker", "exec", "-u", "rabbitmq", self._container, "rabbitmqctl", "-q", *args)
        return _run(self._scripts / "rabbitmqctl", "-q", *args, env=self._environment(), cwd=self.folder)

    def stop(self):
        if self._container and self.running:
            _run("docker", "stop", "-t", "60", self._container)
            self._process.wait(60)
        super().stop()

    def kill(self):
        if self._container and self.running:
            _run("docker", "kill", self._container)
            self._process.wait(60)
        super().kill()

    def close(self):
        super().close()
        if self._epmd:
            kill_with_children(self._epmd)
        if self._container:
            _run("docker", "rm", "--force", "--volumes", self._container)
            self._container = None

    @staticmethod
    def _find_scripts():
        found = Path(apt_install("rabbitmq-server")).resolve().parent
        # Debian's command is a wrapper that insists on the system's own user and folders.
        debian = Path("/usr/lib/rabbitmq/bin")
        return debian if found in (Path("/usr/sbin"), Path("/usr/bin")) and debian.is_dir() else found

    def _start(self):
        self._process = self._start_here() if self._scripts else self._start_in_docker()
        self._wait_until(self._answers, self._process)
        if self.tls_port:
            self._wait_until(lambda: listening(self.tls_port), self._process)

    def _start_here(self):
        self._write_config("127.0.0.1", self._etc)
        if self._epmd is None:
            # Erlang would otherwise start this name server as a daemon, and it would outlive the tests.
            self._epmd = self._spawn(["epmd", "-address", "127.0.0.1", "-port", str(self._epmd_port)])
            self._wait_until(lambda: listening(self._epmd_port), self._epmd)
        return self._spawn([self._scripts / "rabbitmq-server"], env=self._environment())

    def _start_in_docker(self):
        self._write_config("0.0.0.0", "/etc/rabbitmq")  # Inside the container; published on loopback only.
        if self._container is None:
            announce(f"The tests need RabbitMQ: running {IMAGE} in Docker.")
            ports = [f"--publish=127.0.0.1:{port}:{port}" for port in (self.port, self.tls_port) if port]
            self._container = _run("docker", "create", *ports, IMAGE).strip()
        for path in self._etc.iterdir():
            path.chmod(0o644)
            _run("docker", "cp", path, f"{self._container}:/etc/rabbitmq/")
        return self._spawn(["docker", "start", "--attach", self._container])

    def _write_config(self, address, etc):
        lines = [f"listeners.tcp.default = {address}:{self.port}"]
        if self.tls_port:
            lines += [
                f"listeners.ssl.default = {address}:{self.tls_port}",
                f"ssl_options.cacertfile = {etc}/server.crt",
                f"ssl_options.certfile = {etc}/server.crt",
                f"ssl_options.keyfile = {etc}/server.key",
                "ssl_options.verify = verify_none",
            ]
        (self._etc / "rabbitmq.conf").write_text("\n".join([*lines, *self.config, ""]))

    def _environment(self):
        return {
            "PATH": os.environ["PATH"],
            "LANG": "C.UTF-8",
            "HOME": str(self.folder),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(self._epmd_port),
            "RABBITMQ_CONF_ENV_FILE": str(self._etc / "rabbitmq-env.conf"),
            "RABBITMQ_CONFIG_FILE": str(self._etc / "rabbitmq.conf"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(self._etc / "advanced.config"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self._etc / "enabled_plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.folder / "data"),
            "RABBITMQ_LOG_BASE": str(self.folder / "log"),
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": str(self._cluster_port),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"{_NO_BUSY_WAITING} {_LOOPBACK_ONLY}",
            "RABBITMQ_CTL_ERL_ARGS": f"{_NO_BUSY_WAITING} {_LOOPBACK_ONLY}",
        }

    def _answers(self):
        # An open port is not enough: Docker accepts connections before the broker does.
        try:
            with socket.create_connection(("127.0.0.1", self.port), timeout=5) as probe:
                probe.sendall(b"AMQP\x00\x00\x09\x01")
                return probe.recv(1) == b"\x01"
        except OSError:
            return False
