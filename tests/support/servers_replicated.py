"""A PostgreSQL primary with a synchronous standby."""

import contextlib
import time

from tests.support.proxy import TcpProxy
from tests.support.servers import give_to_nobody
from tests.support.servers_postgres import PostgresServer

_SETTINGS = {"wal_keep_size": "512MB", "wal_retrieve_retry_interval": "100ms"}


class ReplicatedPostgres:
    """`with ReplicatedPostgres() as pair:`. Every method blocks, and has taken effect when it returns.

    `primary` and `standby` follow promotions. From `promote` to `rejoin`, `standby` is the old primary.
    `url` names both, the first standby first. Either server's disk can be filled.
    """

    def __init__(self, settings=None, *, binaries=None):
        settings = _SETTINGS | dict(settings or {})
        self.standby, self.primary = self.servers = [
            PostgresServer(settings, binaries=binaries, fillable=True) for _ in range(2)
        ]
        self.url = f"postgresql://postgres@127.0.0.1:{self.standby.port},127.0.0.1:{self.primary.port}/postgres"
        self._link = TcpProxy()

    def __enter__(self):
        try:
            self.primary.start()
            self.rejoin()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *error):
        self.close()

    def close(self):
        with contextlib.ExitStack() as exits:
            for part in (self._link, *self.servers):
                exits.callback(part.close)

    def cut_standby(self):
        """Commits on the primary wait from now on. Clients can still reach both servers."""
        self._link.refuse()

    def restore_standby(self):
        """Returns once the standby is synchronous and holds all that the primary had."""
        self._link.restore()
        self._wait_for("SELECT true FROM pg_stat_replication WHERE sync_state = 'sync'")
        written = self.primary.sql("SELECT pg_current_wal_flush_lsn()")
        self._wait_for(f"SELECT true FROM pg_stat_replication WHERE sync_state = 'sync' AND flush_lsn >= '{written}'")

    def promote(self):
        """The new primary commits alone until `rejoin`. The old one, if it runs, is left waiting for a standby."""
        if self.standby.sql("SELECT pg_promote()") != "t":
            raise RuntimeError(f"The standby was not promoted:\n{self.standby.log.read_text()[-3000:]}")
        self.primary, self.standby = self.standby, self.primary

    def rejoin(self):
        """Make the old primary the synchronous standby, from a base backup. What only it had is lost."""
        self.standby.stop("immediate")
        self.standby.free_disk()
        self.standby.copy_from(self.primary)
        self._follow()

    def failover(self):
        self.primary.kill()
        self.promote()

    def switchover(self):
        """The planned way: stop the primary cleanly, promote, and have the old primary follow. It needs no `rejoin`."""
        self.restore_standby()
        self.primary.stop()
        self.promote()
        self._follow()

    def _follow(self):
        _configure(self.standby, f"primary_conninfo = '{self._link.url(self.primary.url)}'")
        (self.standby.data / "standby.signal").touch()
        give_to_nobody(self.standby.data / "standby.signal")
        self._link.restore()
        self.standby.start()
        # Not sooner, or commits would wait while the standby catches up.
        self._wait_for("SELECT true FROM pg_stat_replication WHERE state = 'streaming'")
        _configure(self.primary, "synchronous_standby_names = '*'")
        self.primary.sql("SELECT pg_reload_conf()")
        self.restore_standby()

    def _wait_for(self, query, timeout=100):
        deadline = time.monotonic() + timeout
        while not self.primary.sql(query):
            if time.monotonic() > deadline:
                raise RuntimeError(f"The standby does not follow:\n{self.standby.log.read_text()[-3000:]}")
            time.sleep(0.05)


def _configure(server, line):
    """Not among the server's `settings`, which cannot change while it runs."""
    (server.data / "postgresql.auto.conf").write_text(f"{line}\n")
