"""A worker of the last release keeps running while today's code migrates its schema and works beside it."""

import io
import os
import subprocess
import sys
import tarfile
import textwrap

import pytest

from tests.release.test_rollouts import NEW, OLD
from tests.support.ledger import amounts, ledger, recorder
from tests.support.service import ROOT
from tests.support.waiting import eventually

RELEASES = {"837cc85": 4, "06e6575": 5}
"""The last commit of each storage format."""
SOURCE = """
import os
from datetime import timedelta
from typing import Annotated
from msgspec import Struct
from bus import Events, Lifecycle, NaturalKey, Outgoing, Tag, WriteAggregate, snapshot

class Add(Struct):
    tally_id: str

class Added(Struct):
    total: int
    name: Annotated[str, Tag("name")]
    by: str

class Later(Struct):
    pass

@snapshot(Lifecycle.INLINE)
class Tally(Struct):
    total: int = 0
    name: Annotated[str, NaturalKey()] = ""

    def apply(self, event: Added):
        self.total, self.name = event.total, event.name

def handle(command: Add, tally: Annotated[Tally | None, WriteAggregate()]):
    total = tally.total + 1 if tally else 1
    added = Added(total, f"{command.tally_id}/{total // 5}", os.environ["RELEASE"])
    return Events([added]), Outgoing(Later(), delay=timedelta(0))

def handle_later(message: Later): ...
"""


@pytest.fixture(params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture
def release(tmp_path, commit):
    done = subprocess.run(["git", "archive", commit, "bus"], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip(f"This copy has no git history, so {commit} cannot be run")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as tar:
        tar.extractall(tmp_path / "release")
    return tmp_path / "release"


async def test_both_releases_handle_one_queue_once_and_without_error(
    service, commit, release, db, amqp, queue_name, rabbitmq_url
):
    queue, sent = queue_name(), 0
    made = service(source=SOURCE, rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue, "prefetch": 10}])
    old = await made.start(env={"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1", "RELEASE": "old"})
    assert await db.fetchval("SELECT max(version) FROM migrations") == RELEASES[commit]
    new = made.spawn(env={"RELEASE": "new"})

    async def both_have_worked_since_the_migration():
        nonlocal sent
        for _ in range(10):
            for _ in range(2):
                amqp.publish(queue, "Add", {"tally_id": f"t-{sent % 7}"}, message_id=str(sent))
            sent += 1
        return await db.fetchval("""SELECT count(DISTINCT data->>'by') = 2 AND count(*) > 100 FROM events
            WHERE "timestamp" > (SELECT applied_at FROM migrations WHERE version = 6)""")

    await eventually(both_have_worked_since_the_migration, 60)
    await eventually(lambda: db.fetchval("SELECT count(*) = $1 FROM inbox WHERE subscriber LIKE '%later'", sent), 60)
    assert (await old.stop(), await new.stop()) == (0, 0)
    totals = await db.fetchrow("SELECT count(*), bool_and((data->>'total')::bigint = version) FROM events")
    assert (tuple(totals), await db.fetchval("SELECT count(*) FROM dead_letters")) == ((sent, True), 0)
    assert await db.fetchval("SELECT array_agg(key ORDER BY key) FROM natural_keys") == await db.fetchval(
        "SELECT array_agg(state->>'name' ORDER BY state->>'name') FROM snapshots"
    )
    assert '"level": "error"' not in old.output + new.output


async def test_a_rolling_upgrade_under_load_loses_nothing_that_only_the_new_release_knows(
    service, release, rig, rabbitmq_url
):
    rig, sent = rig(), []
    keys = {"rabbitmq": {"url": rabbitmq_url}, "listen": [{"queue": rig.commands, "prefetch": 10}]}
    old, new = (service(["billing"], **keys) for _ in range(2))
    for each, source in ((old, OLD), (new, NEW)):
        (each.folder / "billing.py").write_text(textwrap.dedent(source))

    async def load(kinds, until):
        async def is_enough():
            for kind in kinds * 3:
                sent.append((f"b-{len(sent) % 5}", len(sent)))
                bill, n = sent[-1]
                rig.amqp.publish(rig.commands, kind, {"bill_id": bill, "n": n}, message_id=str(n))
            return until()

        await eventually(is_enough, 60)

    older = [await old.start(env={"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1"}) for _ in range(2)]
    newer = [new.spawn(), new.spawn()]
    await load(["Pay"], lambda: all(each.logged("Worker ready") for each in newer))
    await load(["Pay", "Refund"], lambda: any(each.logged("Queued again") for each in newer))
    for each in older:
        each.popen.terminate()
        await load(["Pay", "Refund"], lambda each=each: each.popen.poll() is not None)
    await rig.has(len(sent), "events")
    await rig.has(0, "dead_letters")
    during = len(sent)

    await load(["Pay", "Refund"], lambda: len(sent) > during + 60)
    await rig.has(len(sent), "events")
    effects = await rig.effects()
    assert sorted(effects) == sorted(sent)
    assert [each for each in effects if each[1] >= during] == sorted(sent[during:])


async def test_it_projects_traces_and_recognises_what_todays_code_has_stored(service, release, db):
    made = ledger(service, recorder("ASYNC"))
    env = {"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1"}
    async with made.client() as bus:
        for amount, stream in enumerate("bab"):
            await bus.invoke(made.code.Add(stream, amount), message_id=f"m-{amount}")
        await bus.send(made.code.Add("b", 2), message_id="m-2")
        await bus.send(made.code.Add("b", 3))
    assert await db.fetchval("SELECT count(*) FROM unpositioned_events") == 0

    old, trace = await made.start(env=env), made.spawn("trace", "m-2", env=env)
    await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))
    await eventually(lambda: db.fetchval("SELECT position >= 4 FROM checkpoints"))
    assert (await old.stop(), await trace.exited()) == (0, 0)
    assert await amounts(db) == [0, 1, 2, 3]
    assert await db.fetchval("SELECT count(*) FROM events") == 4
    assert "Add m-2" in trace.output and "appended version 2 of b" in trace.output


def test_it_can_run_the_handlers_that_the_chaos_run_gives_it(release):
    (release / "config.toml").write_text('[service]\nhandlers = ["tests.chaos.service"]\n')
    script = "import bus; bus.Bus.from_config('config.toml'); print(bus.__file__)"
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", script], cwd=release, env=env, capture_output=True, text=True)
    assert done.stdout.startswith(str(release)), done.stderr
