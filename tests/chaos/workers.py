"""The worker processes. Each reaches the servers through proxies of its own, so it can be cut off alone."""

import os
import signal
import subprocess
import sys

from tests.support.proxy import TcpProxy
from tests.support.service import ROOT
from tests.support.waiting import eventually


class Proxies:
    """One for each server. Or, given `live`, just one, which leads to the server that `live()` names."""

    def __init__(self, servers, live=None):
        self._live = live
        self._proxies = {server: TcpProxy(server.url) for server in (servers[:1] if live else servers)}
        self.hosts = ",".join(f"127.0.0.1:{proxy.port}" for proxy in self._proxies.values())
        self.follow()

    def proxy_of(self, server):
        return next(iter(self._proxies.values())) if self._live else self._proxies[server]

    def follow(self):
        if self._live:
            self.proxy_of(None).url(self._live().url)

    def cut(self):
        for proxy in self._proxies.values():
            proxy.cut()

    def close(self):
        for proxy in self._proxies.values():
            proxy.close()


class Worker:
    """`one_address` is for a release that cannot choose among hosts, and needs a balancer to do that."""

    def __init__(self, number, module, config, topology, role, *, one_address=False):
        self.name = f"worker-{number}"
        pair, nodes = topology.postgres, topology.rabbitmq.nodes
        nodes = nodes[number:] + nodes[:number]  # So that each prefers another node.
        if one_address:
            self.to_postgres = Proxies(pair.servers, lambda: pair.primary)
            self.to_rabbitmq = Proxies(nodes, lambda: next((node for node in nodes if node.running), nodes[0]))
        else:
            self.to_postgres, self.to_rabbitmq = Proxies(pair.servers), Proxies(nodes)
        self.log = config.with_name(f"{self.name}.log")
        self.process = None
        self.frozen = False
        self._command = [sys.executable, "-m", module, "run", "--config", str(config)]
        self._environment = {name: text for name, text in os.environ.items() if not name.startswith(("BUS_", "OTEL_"))}
        self._environment |= {
            "BUS_POSTGRES_URL": f"postgresql://{role}@{self.to_postgres.hosts}/postgres",
            "BUS_RABBITMQ_URL": f"amqp://guest:guest@{self.to_rabbitmq.hosts}/",
            "CHAOS_WORKER": self.name,
            "PYTHONPATH": str(ROOT),
        }
        self._log_start = 0

    def start(self):
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            # Python looks in the working folder first, so a link there named bus decides which release runs.
            self.process = subprocess.Popen(
                self._command,
                env=self._environment,
                cwd=self.log.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    async def ready(self):
        await eventually(lambda: "Worker ready" in self._output() or self.process.poll() is not None, 90)
        self.require_alive()

    def require_alive(self):
        """Only the faults restart a worker. One that ends by itself has failed to heal."""
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.name} exited with {self.process.returncode}:\n{self._output()[-3000:]}")

    def follow_servers(self):
        self.to_postgres.follow()
        self.to_rabbitmq.follow()

    def freeze(self):
        self.frozen = True
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.frozen = False
        self.process.send_signal(signal.SIGCONT)

    async def stop(self):
        self.process.send_signal(signal.SIGTERM)
        await eventually(lambda: self.process.poll() is not None, 60)
        if self.process.returncode:
            self.require_alive()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def close(self):
        self.kill()
        self.to_postgres.close()
        self.to_rabbitmq.close()

    def _output(self):
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")
