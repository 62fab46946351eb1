"""A worker of the last release keeps running while today's code migrates its schema and works beside it."""

import io
import subprocess
import tarfile

import pytest

from tests.support.service import ROOT
from tests.support.waiting import eventually

RELEASE = "837cc85"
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


@pytest.fixture
def release(tmp_path):
    done = subprocess.run(["git", "archive", RELEASE, "bus"], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip(f"This copy has no git history, so {RELEASE} cannot be run")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as tar:
        tar.extractall(tmp_path / "release")
    return tmp_path / "release"


async def test_both_releases_handle_one_queue_once_and_without_error(
    service, release, db, amqp, queue_name, rabbitmq_url
):
    queue, sent = queue_name(), 0
    made = service(source=SOURCE, rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue, "prefetch": 10}])
    old = await made.start(env={"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1", "RELEASE": "old"})
    assert await db.fetchval("SELECT max(version) FROM migrations") == 4
    new = made.spawn(env={"RELEASE": "new"})

    async def both_have_worked_since_the_migration():
        nonlocal sent
        for _ in range(10):
            for _ in range(2):
                amqp.publish(queue, "Add", {"tally_id": f"t-{sent % 7}"}, message_id=str(sent))
            sent += 1
        return await db.fetchval("""SELECT count(DISTINCT data->>'by') = 2 AND count(*) > 100 FROM events
            WHERE "timestamp" > (SELECT applied_at FROM migrations WHERE version = 5)""")

    await eventually(both_have_worked_since_the_migration, 60)
    await eventually(lambda: db.fetchval("SELECT count(*) = $1 FROM inbox WHERE subscriber LIKE '%later'", sent), 60)
    assert (await old.stop(), await new.stop()) == (0, 0)
    totals = await db.fetchrow("SELECT count(*), bool_and((data->>'total')::bigint = version) FROM events")
    assert (tuple(totals), await db.fetchval("SELECT count(*) FROM dead_letters")) == ((sent, True), 0)
    assert await db.fetchval("SELECT array_agg(key ORDER BY key) FROM natural_keys") == await db.fetchval(
        "SELECT array_agg(state->>'name' ORDER BY state->>'name') FROM snapshots"
    )
    assert '"level": "error"' not in old.output + new.output
