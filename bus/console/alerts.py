"""What is wrong or stuck, in sentences, for the top of the overview."""

from collections.abc import Iterator
from typing import NamedTuple

from bus.console.display import duration
from bus.console.history import Reading
from bus.postgres.tables.status import Status
from bus.text.display import clipped, counted

STUCK_AFTER = 60.0


class Alert(NamedTuple):
    text: str
    link: str | None = None


def alerts(reading: Reading) -> Iterator[Alert]:
    if reading.broker_error:
        yield Alert(f"Queue depths are unknown. {reading.broker_error}")
    for name, depth in (reading.broker or {}).items():
        if depth is None:
            yield Alert(f"The queue {name} does not exist in RabbitMQ.")
        elif depth[0] and not depth[1]:
            yield Alert(f"The queue {name} holds {counted(depth[0], 'message')} and has no consumer.")
    if reading.stored is None:
        yield Alert("The backlog is unknown, because PostgreSQL gave no answer.")
    else:
        yield from _in_postgres(reading.stored)
    for pause in reading.pauses:
        if pause.paused_for is not None:
            text = f"The {pause.kind} {pause.name} is {pause.state}. {clipped(pause.error or '', 300)}"
            yield Alert(text.strip(), "/pauses")
    if (rejected := reading.rejected) and rejected.unseen:
        count = "At least " * rejected.capped + counted(rejected.unseen, "queued message")
        yield Alert(f"{count} rejected in the last hour, with no caller waiting.", "/rejections?unanswered=1")
    for each in reading.sagas:
        if each.stalled:
            text = f"{each.saga} has {counted(each.stalled, 'instance')} with no message for an hour, and no timeout."
            yield Alert(text, "/sagas?stalled=1")


def _in_postgres(stored: Status) -> Iterator[Alert]:
    if stored.dead_letters:
        yield Alert(f"{counted(stored.dead_letters, 'dead letter')} to replay or discard.", "/dead-letters")
    for out in stored.outbox:
        waiting = f"The outbox holds {counted(out.depth, 'message')} for {out.destination}"
        if out.error:
            yield Alert(f"{waiting}. {clipped(out.error, 300)}")
        elif out.oldest_age > STUCK_AFTER:
            yield Alert(f"{waiting}, the oldest for {duration(out.oldest_age)}.")
    for queue in stored.queues:
        if queue.oldest_age > STUCK_AFTER:
            yield Alert(f"A message has been in the queue {queue.name} for {duration(queue.oldest_age)}.")
    if stored.next_due is not None and -stored.next_due > STUCK_AFTER:
        yield Alert(f"A scheduled message is {duration(-stored.next_due)} overdue.", "/scheduled")
    for follower in stored.checkpoints:
        behind = f"The {follower.name} is {counted(follower.lag, 'event')} behind"
        if follower.error:
            yield Alert(f"{behind}, and paused. {clipped(follower.error, 300)}")
        elif follower.lag and follower.idle > STUCK_AFTER:
            yield Alert(f"{behind}, and has not moved for {duration(follower.idle)}.")
    if stored.vacuum_held_back:
        yield Alert(stored.vacuum_held_back.warning)
    for index in stored.incomplete_indexes:
        yield Alert(f"The {index} is incomplete. Run “bus rebuild”.")
