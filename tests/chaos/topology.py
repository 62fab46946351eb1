"""The servers of a run, as they would be in production."""

import contextlib
import shutil

from tests.support.servers_rabbitmq import RabbitCluster
from tests.support.servers_replicated import ReplicatedPostgres

# The faults read the role and the SQLSTATE from the log. A refused commit's statement would only fill it.
_POSTGRES = {"max_connections": 100, "log_line_prefix": "%m [%p] %u %e ", "log_min_error_statement": "panic"}


class Topology:
    def __enter__(self):
        with contextlib.ExitStack() as exits:
            self.postgres = exits.enter_context(ReplicatedPostgres(_POSTGRES))
            self.rabbitmq = exits.enter_context(RabbitCluster())
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error):
        self._exits.close()

    def copy_logs(self, folder):
        for name, servers in (("postgres", self.postgres.servers), ("rabbitmq", self.rabbitmq.nodes)):
            for number, server in enumerate(servers, 1):
                shutil.copy(server.log, folder / f"{name}-{number}.log")
