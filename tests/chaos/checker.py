"""Judges a finished run from its tables and queues. It imports nothing of the product's, so it shares no bug."""

import asyncio
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import asyncpg
import pika

BACKLOG = """
    SELECT (SELECT count(*) FROM outbox) AS outbox, (SELECT count(*) FROM queued) AS queued,
           (SELECT count(*) FROM scheduled) AS scheduled,
           (SELECT count(*) FROM unpositioned_events) + (SELECT coalesce(max(position), 0) FROM event_log)
               - (SELECT coalesce(min(position), 0) FROM checkpoints) AS "the async projection's way"
"""
_VIEWS = {
    "inline snapshot": "SELECT stream_id, (state->>'balance')::bigint, version FROM snapshots",
    "async projection": "SELECT id, total, CASE WHEN in_order THEN events END FROM balances",
    "inline projection": "SELECT id, total, events FROM locked_debits",
}
_DEBITS = {"Transfer": "Debited", "LockedTransfer": "DebitedUnderLock"}


class Entry(NamedTuple):
    stream: str
    version: int
    type: str
    command: str
    attempt: str
    amount: int
    balance: int

    @property
    def change(self):
        return self.amount if self.type == "Credited" else -self.amount


@dataclass
class Evidence:
    commands: dict
    """What the broker confirmed: by message id, the type and the body."""
    entries: list
    """Every event, by stream and version."""
    versions: dict
    views: dict
    """By the name of a snapshot or projection, what it holds for each stream: the balance and the event count."""
    receipts: list
    """Message id, command and attempt, for each message in the outgoing queue."""
    dead_letters: list
    backlog: dict


async def gather(postgres_url, schema, rabbitmq_url, command_queue, receipt_queue, commands):
    """Call it once the workers have stopped, when the broker has taken back whatever they held."""
    waiting, receipts = await asyncio.to_thread(_read_queues, rabbitmq_url, command_queue, receipt_queue)
    db = await asyncpg.connect(postgres_url, server_settings={"search_path": schema})
    try:
        events = await db.fetch("SELECT stream_id, version, type, data FROM events ORDER BY stream_id, version")
        views = {name: {row[0]: tuple(row[1:]) for row in await db.fetch(query)} for name, query in _VIEWS.items()}
        return Evidence(
            commands,
            [Entry(*event[:3], **json.loads(event["data"])) for event in events],
            dict(await db.fetch("SELECT id, version FROM streams")),
            views,
            receipts,
            await db.fetch("SELECT message_id, error_type, error FROM dead_letters"),
            {"command queue": waiting, **await db.fetchrow(BACKLOG)},
        )
    finally:
        await db.close()


def _read_queues(url, command_queue, receipt_queue):
    with pika.BlockingConnection(pika.URLParameters(url)) as connection:
        channel = connection.channel()
        waiting = channel.queue_declare(command_queue, passive=True).method.message_count
        count = channel.queue_declare(receipt_queue, passive=True).method.message_count
        channel.basic_qos(prefetch_count=2000)
        deliveries, receipts = channel.consume(receipt_queue, inactivity_timeout=60), []
        while len(receipts) < count:
            method, properties, body = next(deliveries)
            if method is None:
                raise TimeoutError(f"The broker counted {count} receipts and delivered {len(receipts)}")
            receipt = json.loads(body)
            receipts.append((properties.message_id, receipt["command"], receipt["attempt"]))
            if len(receipts) % 500 == 0:
                channel.basic_ack(method.delivery_tag, multiple=True)
        return waiting, receipts


def exactly_once(evidence):
    effects = defaultdict(list)
    for entry in evidence.entries:
        effects[entry.command].append(entry)
    for command, (kind, body) in evidence.commands.items():
        entries = effects.pop(command, [])
        found = sorted((entry.type, entry.stream) for entry in entries)
        wanted = [("Credited", body["to_id"]), *([(_DEBITS[kind], body["from_id"])] if kind in _DEBITS else [])]
        if found != wanted:
            yield f"{command} should have stored {wanted}, and stored {found}"
        elif len({entry.attempt for entry in entries}) > 1:
            yield f"{command} is made of parts of two attempts"
    for command in effects:
        yield f"{command} took effect and was never confirmed"


def money_conserved(evidence):
    balances = Counter()
    for entry in evidence.entries:
        before = balances[entry.stream]
        balances[entry.stream] += entry.change
        if entry.balance != before + entry.change:
            yield f"{entry.command} saw {entry.balance - entry.change} in {entry.stream}, which held {before}"
        if entry.type != "Credited" and entry.command in evidence.commands:
            due = min(before, evidence.commands[entry.command][1]["amount"])
            if entry.amount != due:
                yield f"{entry.command} took {entry.amount} from {entry.stream}, not {due}"
    deposited = sum(body["amount"] for kind, body in evidence.commands.values() if kind == "Deposit")
    if balances.total() != deposited:
        yield f"{deposited} was deposited, and the accounts hold {balances.total()}"


def versions_without_gaps(evidence):
    versions = defaultdict(list)
    for entry in evidence.entries:
        versions[entry.stream].append(entry.version)
    for stream in sorted(versions.keys() | evidence.versions.keys()):
        head = evidence.versions.get(stream, 0)
        if versions[stream] != list(range(1, head + 1)):
            yield f"{stream} is at version {head} and has the versions {versions[stream]}"


def committed_messages_arrived(evidence):
    ids = defaultdict(set)
    for message_id, command, attempt in evidence.receipts:
        ids[command, attempt].add(message_id)
    for command, attempt in sorted(_committed_attempts(evidence)):
        if not ids[command, attempt]:
            yield f"The receipt of {command} never arrived"
        elif len(ids[command, attempt]) > 1:
            yield f"The receipt of {command} arrived under several ids, so a receiver cannot deduplicate it"


def no_other_message_arrived(evidence):
    committed = _committed_attempts(evidence)
    for _, command, attempt in evidence.receipts:
        if (command, attempt) not in committed:
            yield f"A receipt of {command} arrived from attempt {attempt}, which never committed"


def projections_equal_a_replay(evidence):
    for name, view in evidence.views.items():
        replay = {}
        for entry in evidence.entries:
            if name != "inline projection" or entry.type == "DebitedUnderLock":
                balance, count = replay.get(entry.stream, (0, 0))
                replay[entry.stream] = (balance + entry.change, count + 1)
        for stream in sorted(replay.keys() | view.keys()):
            if view.get(stream) != replay.get(stream):
                yield f"The {name} has {view.get(stream)} for {stream}, and a replay gives {replay.get(stream)}"


def no_dead_letters(evidence):
    for message_id, error_type, error in evidence.dead_letters:
        yield f"{message_id} is a dead letter: {error_type}: {error}"


def backlog_drained(evidence):
    for place, count in evidence.backlog.items():
        if count:
            yield f"{count} left in {place}"


def _committed_attempts(evidence):
    return {(entry.command, entry.attempt) for entry in evidence.entries}


CHECKS = (
    exactly_once,
    money_conserved,
    versions_without_gaps,
    committed_messages_arrived,
    no_other_message_arrived,
    projections_equal_a_replay,
    no_dead_letters,
    backlog_drained,
)


def judge(evidence):
    """By the name of each check, what it found wrong."""
    return {check.__name__: list(check(evidence)) for check in CHECKS}
