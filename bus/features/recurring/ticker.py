"""The loop that sends the ticks. Every worker runs it, and the commit lets one of them send each tick.

No tick is stored ahead of its time. A schedule's row says how far its ticks have been dealt with, and by which
definition, so each moment belongs to exactly one definition however releases come and go.
"""

import hashlib
from datetime import UTC, datetime, timedelta
from time import monotonic

from msgspec.structs import replace

from bus.errors import UnavailableException
from bus.features.recurring import queries
from bus.features.recurring.declare import Recurring
from bus.features.recurring.queries import Overtaken, Series, Tick
from bus.handling.feature import Process
from bus.loops import Loop
from bus.model.declarations import names_of
from bus.model.results import Outgoing
from bus.model.unit import message_key
from bus.store.changes import Changes
from bus.store.stage import stage
from bus.telemetry.logs import log

TEND = timedelta(seconds=3)
"""How often the workers that have a row's definition show that they are there."""
ABANDONED = 15.0
"""Seconds without that sign, after which an earlier release takes a schedule back, or one that lacks it ends it."""
PAGE = 100
_KEPT = timedelta(days=1)
"""How long an ended schedule keeps its place, in case the release that removed it is rolled back."""
_AGAIN = timedelta(seconds=0.05)
_SLACK, _HICCUP, _LATE = timedelta(seconds=1), timedelta(seconds=5), timedelta(minutes=1)


class Ticker(Loop):
    def __init__(self, process: Process) -> None:
        super().__init__("Sending recurring messages", self.send_due)
        self.schedules = process.application.each(Recurring)
        self.next_due: datetime | None = None
        self.fixed_time: datetime | None = None
        """The test kit's clock. Otherwise it is PostgreSQL's, so that workers agree whatever their own say."""
        self._process = process
        self._service = process.application.config.service.name
        self._started: datetime | None = None
        self._quiet: dict[int, float] = {}
        """For each row's revision, when this worker first saw it."""

    async def send_due(self) -> float:
        began, process = monotonic(), self._process
        # Taken away meanwhile, so that an outage does not count as time in which a row's workers were silent.
        quiet, self._quiet = self._quiet, {}
        now, is_alone, found = await queries.look(process.database, self._service, process.id)
        now = self.fixed_time or now
        started = self._started = self._started or now
        if monotonic() - began > TEND.total_seconds():  # So too for an answer that was held up.
            quiet = {}
        self._quiet = {row.revision: quiet.get(row.revision, monotonic()) for row in found}
        abandoned = {
            row.name
            for row in found
            if began - self._quiet[row.revision] > ABANDONED or (is_alone and row.seen_at < started)
        }
        rows, dues, failures = {row.name: row for row in found}, list[datetime | None](), []
        by_own_name = {each: rows.pop(each.name, None) for each in self.schedules}
        for each, own in by_own_name.items():
            names = set(names_of(each.cls))
            own = own or next((rows.pop(row.name) for row in rows.values() if names.intersection(row.names)), None)
            try:
                if own and own.name != each.name and (is_alone or each.name not in own.names):
                    await queries.rename(process.database, own, each.name)
                    dues.append(now)
                else:
                    dues.append(await self._tend(each, own, now, started, bool(own and own.name in abandoned)))
            except Overtaken:
                dues.append(now + _AGAIN)
            except UnavailableException:
                raise
            except Exception as error:  # The other schedules go on.
                error.add_note(f"The recurring message is {each.name}.")
                failures.append(error)
        for row in rows.values():
            await self._end(row, now, row.name in abandoned)
        if failures:
            raise failures[0]
        self.next_due = min(filter(None, dues), default=None)
        if self.next_due is not None:
            return min((self.next_due - now).total_seconds() - (monotonic() - began), 1.0)
        return 1.0 if self.schedules or any(not row.has_ended for row in found) else 30.0

    async def _tend(
        self, each: Recurring, row: Series | None, now: datetime, started: datetime, is_abandoned: bool
    ) -> datetime | None:
        """Returns when its next tick is due, or None while a later release has the say."""
        database = self._process.database
        if row is None:
            await queries.begin(database, self._service, each, now)
            return now
        if row.has_ended or row.definition != each.definition:
            if not (row.has_ended or is_abandoned or row.yields_to(each.definition)):
                return None
            # It may be ahead, after a cancelled tick of the other definition.
            done = now if row.has_ended and now - row.seen_at > _KEPT else min(row.done_until, now)
            if await queries.redefine(database, row, each, done, now):
                log.info("Changed a recurring message", name=each.name, before=row.definition, now=each.definition)
            return now
        first = each.timetable.after(row.done_until)
        if first > now and row.asked_at is None:
            if abs(now - row.seen_at) >= TEND:
                await queries.note_seen(database, row, now, first)
            return first
        dues, done = _to_send(each, first, now, started) if first <= now else ([], row.done_until)
        ticks = [(due, _id_of(each.name, "@", due)) for due in dues]
        if row.asked_at is not None:
            ticks.append((row.asked_at, _id_of(each.name, "@asked-", row.asked_at)))
        following = await self._commit(each, row, ticks, done, now)
        if first <= now and dues[:1] != [first]:
            log.warning("Passed over missed ticks", name=each.name, missed=each.missed, since=first.isoformat())
        return following

    async def _commit(
        self, each: Recurring, row: Series, ticks: list[tuple[datetime, str]], done: datetime, now: datetime
    ) -> datetime:
        store = self._process.store
        changes, following = Changes(store), each.timetable.after(done)
        write = Tick(row.service, row.name, row.revision, done, following, now)
        for due, message_id in ticks:
            changes.publish(Outgoing(each.message(due), message_id=message_id), must_arrive=True)
            write = replace(write, last_due=due, last_id=message_id, last_key=message_key(message_id).hex())
        changes.writes.append(write)
        await store.storage.commit(await stage(changes), None, None)
        return following

    async def _end(self, row: Series, now: datetime, is_abandoned: bool) -> None:
        """For a row that this release has no class for."""
        if row.has_ended and now - row.seen_at > _KEPT:
            await queries.forget(self._process.database, row)
        elif is_abandoned and not row.has_ended and await queries.end(self._process.database, row):
            log.warning("Ended a recurring message, since no running worker has it", name=row.name)


def _to_send(each: Recurring, first: datetime, now: datetime, started: datetime) -> tuple[list[datetime], datetime]:
    """Of the ticks from `first` to `now`, those to send, and the time up to which that deals with them."""

    def is_on_time(due: datetime, within: timedelta) -> bool:
        return due >= started - _SLACK and now - due <= within

    if each.missed == "all" or is_on_time(first, _HICCUP):
        dues = [first]
        while len(dues) < PAGE and (following := each.timetable.after(dues[-1])) <= now:
            dues.append(following)
        return dues, dues[-1]
    latest = each.timetable.latest(first, now)
    return [latest] if each.missed == "latest" or is_on_time(latest, _LATE) else [], latest


def _id_of(name: str, mark: str, due: datetime) -> str:
    """The same wherever it is made. So a receiver handles a tick once if two services send it, or after a restore."""
    if len(name.encode()) > 200:
        name = hashlib.blake2b(name.encode(), digest_size=16).hexdigest()
    return name + mark + due.astimezone(UTC).isoformat().replace("+00:00", "Z")
