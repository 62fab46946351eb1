"""A private RabbitMQ: from PATH, else from Docker, else from apt. And a cluster of three, never in Docker."""

import os
import secrets
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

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


def _installed_scripts():
    found = Path(apt_install("rabbitmq-server")).resolve().parent
    # Debian's command is a wrapper that insists on the system's own user and folders.
    debian = Path("/usr/lib/rabbitmq/bin")
    return debian if found in (Path("/usr/sbin"), Path("/usr/bin")) and debian.is_dir() else found


class RabbitServer(Server):
    """`config` holds extra lines of rabbitmq.conf, read at each start.

    `tls` is a pair of paths, the certificate and its key. It adds a second listener, at `tls_url`.
    """

    def __init__(self, config=(), *, tls=None, plugins=()):
        self._scripts = self._find_scripts()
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

    def _find_scripts(self):
        return None if not which("rabbitmq-server") and _docker_answers() else _installed_scripts()

    def _start(self):
        self._process = self._start_here() if self._scripts else self._start_in_docker()
        self._wait_until(self._answers, self._process)
        if self.tls_port:
            self._wait_until(lambda: listening(self.tls_port), self._process)

    def _start_here(self):
        self._write_config("127.0.0.1", self._etc)
        self._start_epmd()
        return self._spawn([self._scripts / "rabbitmq-server"], env=self._environment())

    def _start_epmd(self):
        if not listening(self._epmd_port):
            # Erlang would otherwise start this name server as a daemon, and it would outlive the tests.
            self._epmd = self._spawn(["epmd", "-address", "127.0.0.1", "-port", str(self._epmd_port)])
            self._wait_until(lambda: listening(self._epmd_port), self._epmd)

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


class RabbitNode(RabbitServer):
    """A member of a RabbitCluster. Its own `url` reaches it alone."""

    def __init__(self, name, cookie, config):
        super().__init__(config)
        self.name = name
        self.frozen = False
        self._cookie = cookie
        (self.folder / ".erlang.cookie").touch(0o600)
        (self.folder / ".erlang.cookie").write_text(cookie)

    def freeze(self):
        """SIGSTOP: its sockets stay open and say nothing, until `thaw`."""
        self.frozen = True
        for process in self._family():
            process.suspend()

    def thaw(self):
        for process in self._family():
            process.resume()
        self.frozen = False

    def kill(self):
        super().kill()
        self.frozen = False

    def drain(self):
        """Put it in maintenance, as `rabbitmq-upgrade drain` does, until `revive`."""
        self.evaluate("ok = rabbit_maintenance:drain()")

    def revive(self):
        self.evaluate("ok = rabbit_maintenance:revive()")

    def evaluate(self, expression):
        """The value of an Erlang expression, as text. It spares the second that rabbitmqctl takes to start."""
        command = ["erl_call", "-address", f"127.0.0.1:{self._cluster_port}", "-c", self._cookie, "-R", "-e"]
        done = subprocess.run(command, input=f"{expression}.\n", capture_output=True, text=True, timeout=60)
        if not done.stdout.startswith("{ok,"):
            raise RuntimeError(f"{expression} failed on {self.name}:\n{done.stdout}{done.stderr}")
        return done.stdout.strip()[4:-1].strip()

    def _family(self):
        parent = psutil.Process(self._process.pid)
        return [parent, *(child for child in parent.children(recursive=True) if child.name().startswith("beam"))]

    def _find_scripts(self):
        return _installed_scripts()

    def _environment(self):
        environment = super()._environment()
        environment["RABBITMQ_NODENAME"] = self.name
        environment["RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS"] += " +S 1:1 +SDcpu 1:1 +SDio 2"
        return environment


class RabbitCluster:
    """`with RabbitCluster() as cluster:` starts three nodes. `url` names them all, in the order of `nodes`.

    Every method blocks. `config` holds extra lines of rabbitmq.conf.
    """

    def __init__(self, config=()):
        names, cookie = [f"node{number}@localhost" for number in (1, 2, 3)], secrets.token_hex(16)
        self.nodes = [RabbitNode(name, cookie, config) for name in names]
        # The first node founds the cluster. The others keep asking until they can join.
        for node in self.nodes[1:]:
            node._epmd_port = self.nodes[0]._epmd_port
            node.config += [
                "cluster_formation.peer_discovery_backend = classic_config",
                *(f"cluster_formation.classic_config.nodes.{n} = {name}" for n, name in enumerate(names, 1)),
                "cluster_formation.discovery_retry_limit = 500",
                "cluster_formation.discovery_retry_interval = 200",
            ]
        self.url = self.url_of(*self.nodes)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *error):
        self.close()

    @staticmethod
    def url_of(*nodes):
        return f"amqp://guest:guest@{','.join(f'127.0.0.1:{node.port}' for node in nodes)}/"

    def start(self):
        """Start the nodes that are not running, wait until each sees the others, and return the cluster."""
        self.nodes[0]._start_epmd()
        if not (self.nodes[0].folder / "data").exists():
            # A node that joins while the founder still enables its feature flags crashes, or leaves them off.
            self.nodes[0].start()
        with ThreadPoolExecutor() as threads:
            list(threads.map(RabbitNode.start, self.nodes))
        count = "length(rabbit_nodes:all_running())"
        _wait("a cluster of three", lambda: all(node.evaluate(count) == "3" for node in self.nodes))
        return self

    def close(self):
        for node in reversed(self.nodes):
            node.close()

    def leader_of(self, queue):
        """The node that leads a quorum queue. During an election it waits for the result."""

        def leader():
            return next((node for node, role in self._roles(queue).items() if role == "leader"), None)

        return _wait(f"a leader of {queue}", leader)

    def wait_for_members(self, queue):
        """Wait until a quorum queue has a member online on all three nodes."""
        whole = ["follower", "follower", "leader"]
        _wait(f"three members of {queue}", lambda: sorted(self._roles(queue).values()) == whole)

    def _roles(self, queue):
        role = f"proplists:get_value('%2F_{queue}', ets:tab2list(ra_state))"
        return {node: node.evaluate(role) for node in self.nodes if node.running and not node.frozen}


def _wait(what, condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise RuntimeError(f"Waited {timeout} s for {what}")
        time.sleep(0.1)
    return value
