"""Two releases of one service side by side: what only one of them knows waits for it, in order."""

import json

import pika
import pytest
from structlog.testing import capture_logs

from tests.support.waiting import eventually

OLD = """
    from typing import Annotated
    from msgspec import Struct
    from bus import OnMissing, WriteAggregate

    class Paid(Struct):
        n: int

    class Bill(Struct):
        def apply_paid(self, event: Paid) -> None: ...
    #more

    class Pay(Struct):
        bill_id: str
        n: int

    def handle_pay(command: Pay, bill: Annotated[Bill | None, WriteAggregate()]) -> Paid:
        return Paid(command.n)
"""
NEW = (
    OLD.replace("    #more", '        def apply_refunded(self, event: "Refunded") -> None: ...')
    + """
    class Refunded(Struct):
        n: int

    class Cancel(Struct):
        bill_id: str
        n: int

    def handle_cancel(command: Cancel, bill: Annotated[Bill, WriteAggregate(on_missing=OnMissing.WAIT)]) -> Paid:
        return Paid(command.n)

    class Refund(Struct):
        bill_id: str
        n: int

    def handle_refund(command: Refund, bill: Annotated[Bill | None, WriteAggregate()]) -> Refunded:
        return Refunded(command.n)
"""
)


class Releases:
    def __init__(self, service, rig):
        self.rig, self.sent = rig, []
        self._service = service

    def of(self, source, **keys):
        rabbitmq = {"rabbitmq": {"url": self.rig.rabbitmq_url}} if self.rig.rabbitmq_url else {}
        return self._service(
            source=source, service=keys, listen=[{"queue": self.rig.commands, "prefetch": 20}], **rabbitmq
        )

    async def send(self, kind, bill, key="billId"):
        self.sent.append((bill, n := len(self.sent)))
        body = {key: bill, "n": n}
        if self.rig.rabbitmq_url:
            self.rig.amqp.publish(self.rig.commands, kind, body, message_id=f"m-{n}")
        else:
            envelope = json.dumps({"message_id": f"m-{n}", "message_type": kind})
            sql = "INSERT INTO queued (queue, envelope, body) VALUES ($1, $2, $3)"
            await self.rig.fetch(sql, self.rig.commands, envelope, json.dumps(body).encode())

    async def completed(self):
        await self.rig.has(len(self.sent), "events")
        assert await self.rig.effects() == sorted(self.sent)
        assert await self.rig.count("dead_letters") == 0


@pytest.fixture
def releases(service, rig, broker):
    return Releases(service, rig(broker=broker))


async def test_an_old_reader_passes_new_messages_and_streams_with_new_events_to_a_new_worker(releases):
    async with releases.of(OLD).worker(), releases.of(NEW).worker():
        for n in range(90):
            await releases.send("Refund" if n % 7 == 3 else "Pay", f"b-{n % 6}")
        await releases.completed()


async def test_after_a_rollback_they_wait_in_order_and_hold_up_no_other_stream(releases):
    async with releases.of(NEW).worker():
        await releases.send("Refund", "touched")
        await releases.completed()

    async with releases.of(OLD).worker():
        for _ in range(15):
            for kind, bill in (("Pay", "touched"), ("Refund", "new"), ("Pay", "new"), ("Pay", "plain")):
                await releases.send(kind, bill)
        await releases.rig.has(15, "events WHERE stream_id = 'plain'")
        assert (await releases.rig.count("events"), await releases.rig.count("dead_letters")) == (16, 0)
        async with releases.of(NEW).worker():
            await releases.completed()


async def test_they_are_dead_letters_after_wait_for_start_and_an_unheard_of_type_at_once(releases):
    rig = releases.rig
    async with releases.of(NEW).worker():
        await releases.send("Refund", "touched")
        await releases.completed()

    async with releases.of(OLD).worker():
        await releases.send("Refund", "new")
        await releases.send("Nonsense", "other")
        await rig.has(1, "dead_letters")
        assert await rig.count("dead_letters WHERE message_type = 'Nonsense'") == 1

    async with releases.of(OLD, wait_for_start=1).worker():
        await releases.send("Pay", "touched")
        await releases.send("Pay", "new")
        await eventually(lambda: rig.count("events WHERE stream_id = 'new'"))
        await rig.has(3, "dead_letters")
    errors = dict(await rig.fetch("SELECT message_type, error FROM dead_letters"))
    assert "wait_for_start" in errors["Refund"] and "Another release" in errors["Pay"]


async def test_a_release_is_known_from_its_first_client(releases):
    async with releases.of(OLD).worker():
        async with releases.of(NEW).client():
            await releases.send("Refund", "b")
        await releases.send("Pay", "other")
        await releases.rig.has(1, "events")
        async with releases.of(NEW).worker():
            await releases.completed()


async def test_a_new_name_that_ends_like_an_old_one_is_not_taken_for_it(releases):
    longer = NEW.replace("    class Refund(", '    from bus import named\n    @named("refund.Pay")\n    class Refund(')
    async with releases.of(OLD).worker():
        async with releases.of(longer).client():
            await releases.send("refund.Pay", "b")
        await releases.send("Pay", "b")
        await releases.send("acme.Pay", "other")
        await releases.rig.has(1, "events WHERE stream_id = 'other'")
        async with releases.of(longer).worker():
            await releases.completed()
    assert await releases.rig.count("events WHERE type = 'Refunded'") == 1


async def test_a_new_type_waits_however_its_sender_names_it(service, rig, queue_name):
    releases = Releases(service, rig := rig())
    channel, types = rig.amqp.channel, ["urn:message:Acme:RefundImpl", "urn:message:Acme:Refund"]
    async with releases.of(OLD).worker(), releases.of(NEW).client():
        channel.exchange_declare(queue_name("in"), "fanout")
        channel.queue_bind(rig.commands, queue_name("in"))
        for n, (key, body, headers) in enumerate([
            ("refund", {"billId": "b", "n": 0}, {}),
            ("", {"messageType": types, "message": {"billId": "b", "n": 1}}, {}),
            ("", {"billId": "b", "n": 2}, {"NServiceBus.EnclosedMessageTypes": "Acme.RefundImpl;Acme.Refund"}),
        ]):  # fmt: skip
            kind = "application/vnd.masstransit+json" if "message" in body else None
            properties = pika.BasicProperties(headers=headers, content_type=kind)
            channel.basic_publish(queue_name("in"), key, json.dumps(body), properties)
            releases.sent.append(("b", n))
        await releases.send("Pay", "other")
        await rig.has(1, "events")
        async with releases.of(NEW).worker():
            await releases.completed()


async def test_a_new_type_whose_stream_cannot_be_told_gets_a_warning(releases):
    computed = "class Refund(Struct):\n        bill_id = property(lambda self: f'bill-{self.n}')"
    new = releases.of(NEW.replace("class Refund(Struct):\n        bill_id: str", computed))
    with capture_logs() as logs:
        async with new.client(), releases.of(OLD).worker():
            await releases.send("Refund", "b", key="other")
            await eventually(lambda: [line for line in logs if "may not keep its place" in line["event"]])


async def test_a_new_command_that_waits_for_its_stream_lets_an_old_one_start_it(releases):
    async with releases.of(OLD).worker(), releases.of(NEW).worker():
        for kind in ("Cancel", "Cancel", "Pay", "Cancel"):
            await releases.send(kind, "b")
        await releases.rig.has(4, "events")
    assert [n for _, n in await releases.rig.effects()] == [2, 0, 1, 3]
