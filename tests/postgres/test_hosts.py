"""postgres.url means what it means to psql."""

import os
import socket
import ssl
import subprocess
from urllib.parse import quote

import pytest

from bus import ConfigurationException
from bus.postgres.hosts import hosts_of
from tests.support.servers_postgres import PostgresServer

WHO = """SELECT concat_ws('|', current_user, current_database(), inet_server_addr(), current_setting('work_mem'),
    current_setting('TimeZone'), (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()))"""
URL = "postgresql://postgres@127.0.0.1:{port}/postgres"
PAIRS = "port={port} user=postgres"


@pytest.fixture(scope="module")
def server(certificates):
    private = PostgresServer(tls=certificates["server"])
    private.settings["unix_socket_directories"] = private.data
    with private:
        rules = private.data / "pg_hba.conf"
        rules.write_text("host all plus,space 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
        roles = ("CREATE USER plus PASSWORD 'a+b#?['", "CREATE USER space PASSWORD 'a b'", "SELECT pg_reload_conf()")
        subprocess.run([private.bin / "psql", private.url, *(f"-c{sql}" for sql in roles)], check=True)
        yield private


@pytest.fixture(autouse=True)
def _no_settings_of_this_machine(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))


async def ask(url, sql=WHO, **options):
    connection = await hosts_of(url).all[0].connect(timeout=10, **options)
    try:
        return await connection.fetchval(sql)
    finally:
        await connection.close()


@pytest.mark.parametrize(
    ("url", "variables"),
    [
        (URL + "?channel_binding=prefer&gssencmode=disable&sslmode=require&connect_timeout=9&sslsni=1", {}),
        (URL + "?keepalives=1&keepalives_idle=9&keepalives_interval=3&keepalives_count=2&tcp_user_timeout=9000", {}),
        (URL + "?client_encoding=auto&fallback_application_name=x&sslcompression=0&replication=off&", {}),
        (URL + "?options=-c%20work_mem%3D9MB%20-c%20timezone%3DEtc/GMT+3&sslmode=disable", {}),
        (URL + "?ssl=true&sslsni=0", {"PGOPTIONS": "-c work_mem=7MB", "PGTZ": "Asia/Tokyo"}),
        ("postgres://postgres@127.0.0.1:{port},[::1]:{port}/template1", {}),
        ("postgresql://postgres@127.0.0.1/postgres?port={port}", {}),
        ("postgresql://postgres@:{port}?host=127.0.0.1,::1", {}),
        ("postgresql://plus:a+b#?[@127.0.0.1:{port}/postgres", {}),
        ("postgresql://127.0.0.1:{port}/postgres?user=plus&password=a+b%23%3F%5B", {}),
        ("postgresql://postgres@{quoted}:{port}/postgres?sslmode=verify-full", {}),
        ("postgresql://", {"PGHOST": "{data},::1", "PGPORT": "{port},{port}", "PGUSER": "postgres"}),
        ("postgresql://?service=orders", {"PGUSER": "nobody"}),
        ("dbname=template1", {"PGSERVICE": "orders"}),
        (r"host = 127.0.0.1 port={port} user=space password=a\ b dbname='postgres'", {}),
        ("host=localhost hostaddr=127.0.0.1 port={port} user=space dbname=postgres", {}),
        ("hostaddr=127.0.0.1 " + PAIRS, {}),
        ("host=localhost hostaddr=127.0.0.1 sslmode=verify-full sslrootcert={ca} " + PAIRS, {}),
        ("host=localhost sslmode=verify-full " + PAIRS, {"PGSSLROOTCERT": "{ca}"}),
    ],
)
async def test_it_arrives_where_psql_does(server, certificates, monkeypatch, tmp_path, url, variables):
    values = {"port": server.port, "data": server.data, "ca": certificates["server"][0]}
    url = url.format(**values, quoted=quote(str(server.data), safe=""))
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(**values))
    (tmp_path / ".pg_service.conf").write_text(f"[orders]\nhost=127.0.0.1\nport={server.port}\nuser=postgres\n")
    (tmp_path / ".pgpass").touch(0o600)
    (tmp_path / ".pgpass").write_text("other:*:*:space:wrong\nlocalhost:*:*:space:a b\n")

    psql = subprocess.run([server.bin / "psql", "-XwAtc", WHO, url], capture_output=True, text=True, timeout=30)

    assert await ask(url) == psql.stdout.strip(), psql.stderr


async def test_urls_that_psql_reads_otherwise_keep_their_meaning(server):
    url = f"postgresql://space@127.0.0.1:{server.port}/postgres?password=a+b&dbname=absent&search_path=a,+b"
    url += "&options=-c+work_mem%3D9MB&application_name=theirs"
    sql = (
        "SELECT ARRAY[current_setting('search_path'), current_setting('work_mem'), current_setting('application_name')]"
    )
    assert await ask(url, sql, server_settings={"application_name": "bus"}) == ["a, b", "9MB", "bus"]


async def test_the_certificate_must_come_from_the_authority_and_name_the_host(server, certificates, monkeypatch):
    url = f"hostaddr=127.0.0.1 port={server.port} user=postgres sslrootcert=system host="
    with pytest.raises(ssl.SSLCertVerificationError):
        await ask(url + "localhost")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificates["server"][0]))
    assert (await ask(url + "localhost")).endswith("|t")
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        await ask(url + "other.invalid")


async def test_keepalives_reach_the_socket(server):
    connection = await hosts_of(server.url + "?keepalives_count=2").all[0].connect()
    link = connection._transport.get_extra_info("socket")
    found = link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE), link.getsockopt(6, socket.TCP_KEEPCNT)
    await connection.close()
    assert found == (1, 2)


async def test_a_host_is_reached_whatever_its_role(server, monkeypatch):
    monkeypatch.setenv("PGTARGETSESSIONATTRS", "read-only")
    assert (hosts_of(server.url).wanted, await ask(server.url, "SELECT 1")) == ("standby", 1)
    assert hosts_of(server.url + "?target_session_attrs=any").wanted == "primary"


@pytest.mark.parametrize(
    ("url", "labels"),
    [
        ("postgresql://u:p@a,[::1]:6,[fe80::1%25eth0],b:7/d", "a:5432 [::1]:6 [fe80::1%eth0]:5432 b:7"),
        ("postgresql:///d?host=a,::1,/run/pg&port=5,,7", "a:5 [::1]:5432 /run/pg:7"),
        ("postgresql:///d?host=a:5,[::1]:6", "a:5 [::1]:6"),
        ("host=a,b,c port=5", "a:5 b:5 c:5"),
    ],
)
def test_lists_of_hosts(url, labels):
    assert [host.label for host in hosts_of(url).all] == labels.split()


@pytest.mark.parametrize(
    "query",
    [
        *("channel_binding=require", "gssencmode=require", "require_auth=scram-sha-256", "sslcrldir=/crl"),
        *("requirepeer=postgres", "sslcertmode=require", "sslcertmode=disable&sslcert=c.pem", "sslsni=0"),
        *("oauth_client_secret=hunter2", "scram_client_key=hunter2", "min_protocol_version=3.2", "replication=1"),
        *("sslrootcert=system&sslmode=require", "sslmode=hunter2", "connect_timeout=soon", "service=absent"),
        *("hostaddr=name", "port=1,2", "target_session_attrs=master"),
    ],
)
def test_what_cannot_be_given_is_refused_by_name(query):
    with pytest.raises(ConfigurationException, match=query.partition("=")[0]) as refusal:
        hosts_of(f"postgresql://u:hunter2@db/d?{query}")
    assert "hunter2" not in str(refusal.value)


def test_a_refusal_names_the_variable(monkeypatch):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    with pytest.raises(ConfigurationException, match=r"PGCHANNELBINDING.*sslmode=verify-full"):
        hosts_of("postgresql://db/d")
