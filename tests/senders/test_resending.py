"""Sending a stored body again by hand must not turn its wrapper into a message of default values."""

import gzip
import json

from msgspec import Struct

from bus import ProblemDetails
from tests.cli.conftest import cli  # noqa: F401
from tests.support.waiting import eventually

PURGE = {"note": "é", "dryRun": True}
EVENT = {"specversion": "1.0", "id": "1", "source": "/crm", "type": "Purge", "data": PURGE}
ENVELOPE = {"messageType": ["urn:message:Acme:Purge"], "message": PURGE}


class Purge(Struct):
    note: str = ""
    dry_run: bool = False


class PurgeHandler:
    def validate(self, command: Purge) -> ProblemDetails | None:
        return ProblemDetails(status=409)

    def handle(self, command: Purge) -> None: ...


async def test_a_rejection_keeps_the_message_s_own_json(service, rabbitmq_url, amqp, queue_name, db):
    queue, latin = queue_name(), json.dumps(PURGE, ensure_ascii=False).encode("cp1252")
    async with service(rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue}]).worker():
        amqp.publish(queue, None, EVENT, content_type="application/cloudevents+json")
        amqp.publish(queue, "Purge", gzip.compress(json.dumps(ENVELOPE).encode()))
        amqp.publish(queue, "Purge", latin, content_type="application/json; charset=windows-1252")
        await eventually(lambda: db.fetchval("SELECT count(*) = 3 FROM rejections"))
    assert [json.loads(body) for (body,) in await db.fetch("SELECT body FROM rejections")] == [PURGE] * 3


def test_the_commands_refuse_a_wrapper(service, cli):  # noqa: F811
    purger = service()
    for command, wrapper in (("send", EVENT), ("invoke", ENVELOPE)):
        assert "Give only its" in cli(purger, command, "Purge", json.dumps(wrapper), code=1).err
