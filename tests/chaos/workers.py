"""The worker processes. Each reaches the servers through proxies of its own, so it can be cut off alone."""

import os
import signal
import subprocess
import sys

from tests.support.proxy import TcpProxy
from tests.support.service import ROOT
from tests.support.waiting import eventually


class Worker:
    def __init__(self, name, module, config, postgres_url, rabbitmq_url):
        self.name = name
        self.to_postgres, self.to_rabbitmq = TcpProxy(postgres_url), TcpProxy(rabbitmq_url)
        self.log = config.with_name(f"{name}.log")
        self.process = None
        self._command = [sys.executable, "-m", module, "run", "--config", str(config)]
        self._log_start = 0

    def start(self):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("BUS_", "OTEL_"))}
        urls = {"BUS_POSTGRES_URL": self.to_postgres.url(), "BUS_RABBITMQ_URL": self.to_rabbitmq.url()}
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                self._command, env=inherited | urls, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    async def ready(self):
        await eventually(lambda: "Worker ready" in self._output() or self.process.poll() is not None, 90)
        self.require_alive()

    def require_alive(self):
        """Only the faults restart a worker. One that ends by itself has failed to heal."""
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.name} exited with {self.process.returncode}:\n{self._output()[-3000:]}")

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
