"""What a process learns from its first connection, and which failures of that no waiting will cure."""

import asyncio

import asyncpg

from bus.config.settings import Postgres
from bus.errors import ConfigurationException
from bus.postgres.outages import is_outage
from bus.postgres.server import NoServer, Server

_DESCRIBE_SESSION = """SELECT pg_backend_pid(), current_setting('default_transaction_isolation'),
    current_setting('client_min_messages') = 'error', current_setting('synchronous_standby_names') <> ''"""
_MISTAKES = (
    asyncpg.InvalidAuthorizationSpecificationError,
    asyncpg.InvalidCatalogNameError,
    asyncpg.InsufficientPrivilegeError,
    ValueError,
)
# A pooler gives one code to every refusal, so its words must tell.
_WRONG_URL = ("authentication failed", "rejected SSL upgrade", "no such database", "no such user")


async def first_contact(server: Server, settings: Postgres) -> tuple[bool, dict[str, str]]:
    """Whether the URL is a pooler's, and the settings that each session needs if it is not."""
    connection = await server.connect(statement_cache_size=0, timeout=settings.timeout)
    reported_pid = connection.get_server_pid()
    try:
        async with asyncio.timeout(settings.timeout):
            [(pid, isolation, hides_warnings, has_standby)] = await connection.fetch(_DESCRIBE_SESSION)
            await connection.close()
    finally:
        connection.terminate()
    if has_standby:
        await server.examine()  # If the standby is missing, even the first write would hang.
    # A pooler makes up the process id that it reports when a client connects.
    pooled = pid != reported_pid if settings.pgbouncer is None else settings.pgbouncer
    if pooled and isolation != "read committed":
        raise ConfigurationException(
            f"This role's transactions default to {isolation.upper()}, which the bus cannot change through a "
            "pooler. Run ALTER ROLE ... SET default_transaction_isolation = 'read committed'."
        )
    if pooled and hides_warnings and has_standby:
        raise ConfigurationException(
            "This role gets no warnings, and only a warning says that a commit has not reached the standby. "
            "Run ALTER ROLE ... SET client_min_messages = warning."
        )
    session = {"default_transaction_isolation": "read committed"}
    return pooled, session | ({"client_min_messages": "warning"} if hides_warnings else {})


def advice_on(error: Exception, url: str) -> str | None:
    """The fix, if a connection failed for a reason that no waiting will cure."""
    if isinstance(error, NoServer):
        # One host that refuses the login is enough: it would stay unusable after a failover too.
        return next(filter(None, (advice_on(each, url) for each in error.errors)), None)
    if "unsupported startup parameter" in str(error):
        return (
            "A pooler refused that setting. Take it out of postgres.url and give it with ALTER ROLE ... SET; "
            "if it is not there, take postgres.pgbouncer = false out of the configuration."
        )
    if isinstance(error, FileNotFoundError):  # A TLS file, unless it is the socket of a server that is down.
        is_mistake = any(key in url for key in ("sslrootcert=", "sslcert=", "sslkey=", "sslcrl="))
    else:
        is_mistake = any(words in str(error) for words in _WRONG_URL) or isinstance(error, _MISTAKES)
    return "Check postgres.url or BUS_POSTGRES_URL." if is_mistake or not is_outage(error) else None
