"""TLS and the least privileges, set up from the text of docs/security.md."""

import asyncio
import re
import shlex
from datetime import timedelta

import asyncpg
import pytest

from bus import ConfigurationException
from tests.support.rig import MIXED, adds
from tests.support.servers_postgres import PostgresServer
from tests.support.service import ROOT
from tests.support.tallies import Add, Fail
from tests.support.waiting import eventually

DOC = (ROOT / "docs" / "security.md").read_text()


def verified(server, authority, *, user="postgres", host="localhost"):
    return f"postgresql://{user}@{host}:{server.port}/postgres?sslmode=verify-full&sslrootcert={authority}"


async def test_a_worker_runs_over_tls_with_the_documented_privileges(rig, own_postgres, own_rabbit, certificates):
    authority = certificates["server"][0]
    amqps = own_rabbit.tls_url.replace("guest:guest", "orders:secret")
    rig = rig(
        database=own_postgres.url,
        broker=own_rabbit.url,
        postgres={"url": verified(own_postgres, authority, user="orders_app"), "migrate": False},
        rabbitmq={"url": f"{amqps}?cafile={authority}"},
    )
    async with rig.variant(postgres={"url": own_postgres.url, "migrate": True}).client():
        pass
    owner = await rig.connect()
    await owner.execute(re.sub(r"\bbus\b", rig.schema, re.search(r"```sql\n(.*?)```", DOC, re.DOTALL)[1]))
    await owner.close()
    names = {r"orders\.commands": rig.commands, r"shipping\.commands": rig.out}
    [grant] = re.findall(r"^rabbitmqctl (set_permissions .*)$", DOC.replace("\\\n", ""), re.MULTILINE)
    for documented, actual in names.items():
        grant = grant.replace(documented, actual)
    await asyncio.to_thread(own_rabbit.ctl, "add_user", "orders", "secret")
    await asyncio.to_thread(own_rabbit.ctl, *shlex.split(grant))

    killed, gate = await rig.service.start(), rig.gate()
    commands = [*adds(40, kinds=MIXED), *adds(1, kinds=["AddLocked"], start=40, gate=gate.path), Add("later", 41)]
    async with rig.service.client() as bus:
        for command in commands[:-1]:
            await bus.send(command)
        await gate.reached()
        killed.kill()
        gate.open()
        worker = await rig.service.start()
        await bus.send(Fail("t", 0, rig.gate().path))
        await bus.schedule(commands[-1], delay=timedelta(milliseconds=10))
        assert await (await bus.schedule(Add("never", 0), delay=timedelta(days=1))).cancel()
    await rig.completed(commands, dead=1)
    await rig.has(1, "nodes WHERE is_worker")

    encrypted = await rig.fetch(
        "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'orders_app'"
    )
    assert {ssl for (ssl,) in encrypted} == {True}
    assert await worker.stop() == 0
    assert "permission denied" not in killed.output + worker.output
    assert "secret" not in killed.output + worker.output

    app = await asyncpg.connect(verified(own_postgres, authority, user="orders_app"))
    for change in (
        "UPDATE {}.events SET type = ''",
        "DELETE FROM {}.events",
        "TRUNCATE {}.events",
        "DELETE FROM {}.streams",
    ):
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await app.execute(change.format(rig.schema))
    await app.close()


@pytest.mark.parametrize("fault", ["another authority", "another name", "missing file"])
async def test_a_postgres_that_cannot_be_verified_is_a_mistake_and_not_an_outage(
    rig, own_postgres, certificates, fault
):
    url = {
        "another authority": verified(own_postgres, certificates["stranger"][0]),
        "another name": verified(own_postgres, certificates["server"][0], host="127.0.0.1"),
        "missing file": verified(own_postgres, certificates["server"][0].with_name("missing.crt")),
    }[fault]
    with pytest.raises(ConfigurationException, match="Check postgres.url"):
        await rig(broker=None, postgres={"url": url}).service.worker().__aenter__()


async def test_a_broker_that_cannot_be_verified_stops_the_worker(rig, own_rabbit, certificates):
    url = f"{own_rabbit.tls_url}?cafile={certificates['stranger'][0]}"
    with pytest.raises(ConfigurationException, match="not trusted"):
        await rig(rabbitmq={"url": url}).service.worker().__aenter__()


async def test_the_documented_role_can_keep_keys_tags_snapshots_and_projections(service):
    from tests.stored.library import Book, CountLoans, Lend, Shelve

    with PostgresServer() as server:
        owner = {"url": server.url, "schema": "bus"}
        async with service(["tests.stored.library"], postgres=owner).client():
            db = await asyncpg.connect(server.url)
        await db.execute(re.search(r"```sql\n(.*?)```", DOC, re.DOTALL)[1])
        await db.execute("DELETE FROM bus.indexes")  # So that the role has to declare them itself.
        restricted = owner | {"url": server.url.replace("postgres@", "orders_app@"), "migrate": False}
        async with service(["tests.stored.library"], postgres=restricted).worker() as bus:
            await bus.invoke(Shelve("b", "978", "Title"))
            assert await bus.invoke(Lend("978", "ann")) == Book("978", "Title", 1)
            assert await bus.invoke(CountLoans("ann")) == 1
            assert await eventually(lambda: db.fetchval("SELECT reader FROM bus.loan_list")) == "ann"
        await db.close()
