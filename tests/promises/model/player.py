"""Runs a script on the real service, and notes what each step saw. It judges nothing."""

import asyncio
import contextlib
import contextvars
from dataclasses import dataclass, field
from datetime import timedelta
from functools import singledispatchmethod

from sqlalchemy import text

from bus import (
    EventBoundary,
    Events,
    EventTagQuery,
    Execute,
    HandlerContinuation,
    Outgoing,
    OutgoingMessages,
    ProblemDetails,
    Reply,
    StartStream,
    UpdatedAggregate,
)
from tests.promises.model import scripts
from tests.promises.model.domain import AGGREGATES, Bulletin, Claimed, Invoice, Notice
from tests.promises.model.handlers import FORMS, Broken, Notify
from tests.promises.model.model import State
from tests.promises.model.scripts import Change, Id, Key

LATER = timedelta(hours=1)


@dataclass
class Note:
    step: object
    serial: int
    """Unique to this run of the step. Its events and messages are numbered from here."""
    expected_version: int | None = None
    saw: object = None
    error: BaseException | None = None
    inner: list = field(default_factory=list)


@dataclass
class Attempt:
    loading: list = field(default_factory=list)
    given: list | None = None
    """The states that `handle` was called with."""
    handling: list = field(default_factory=list)
    returned: list | None = None
    afterwards: list = field(default_factory=list)
    finished: bool = False


def seen(state):
    """An aggregate in the model's terms. Anything else is left as it is."""
    if type(state) not in AGGREGATES.values():
        return state
    number = getattr(state, "number", None)
    return State(str(getattr(state.id, "value", state.id)), state.version, list(state.marks), number and number.value)


def new_invoice(key, serial):
    """The step that creates an invoice which was sought by its key and not found."""
    return scripts.Start(Id("invoice", serial), (Change(key=key.number),))


class Player:
    """`sequence` gives the names, the serial numbers and the world."""

    def __init__(self, sequence, bus, connection=None):
        self._sequence, self._names, self._bus = sequence, sequence.names, bus
        self._connection, self._orm = connection, None
        self._session = None
        self._holds_locks = False
        self._may_restore = True
        self._rivals_done = []

    async def play(self, steps, notes):
        """An error ends the script, unless it is a failed save, after which a session starts afresh."""
        for step in steps:
            if any(step is rival for rival in self._rivals_done):
                continue
            notes.append(note := Note(step, self._sequence.serial()))
            try:
                note.saw = await self._do(step, note)
            except BaseException as error:
                note.error = error
                if not (isinstance(step, scripts.Save) and isinstance(error, Exception)):
                    raise

    @singledispatchmethod
    def _do(self, step, note):
        raise NotImplementedError(step)

    @_do.register
    async def _(self, step: scripts.Read, note):
        state = await self._session.events.fetch_latest(*self._named(step.target), **_by_key(step.target))
        saw = seen(state)
        if state is not None:
            state.marks.append(-1)  # It is a private copy, so this must reach nothing.
        return saw

    @_do.register
    async def _(self, step: scripts.History, note):
        events = await self._session.events.fetch_stream(self._names.spelt(step.target))
        return [(event.stream_id, event.version, event.data) for event in events]

    @_do.register
    async def _(self, step: scripts.Write, note):
        events, named, saw = self._session.events, self._named(step.target), []
        note.expected_version = self._sequence.version(step.target, step.ahead)
        options = {"expected_version": note.expected_version, **_by_key(step.target)}

        def decide(stream):
            saw.extend([stream.version, seen(stream.aggregate)])
            if isinstance(step.target, Key) and stream.aggregate is None and step.changes:
                self._start(new_invoice(step.target, note.serial), note)
            else:
                stream.append(*self._events(step, note))

        if step.how == "callback":
            note.saw = saw  # The save that follows may fail, and `decide` has seen this all the same.
            await events.write_to_aggregate(*named, decide, **options)
        elif step.how == "exclusive":
            self._holds_locks = True
            decide(await events.fetch_for_exclusive_writing(*named, **options))
        else:
            decide(await events.fetch_for_writing(*named, always_enforce_consistency=step.how == "enforced", **options))
        return saw

    @_do.register
    async def _(self, step: scripts.Append, note):
        self._session.events.append(self._names.spelt(step.target), *self._events(step, note))

    @_do.register
    async def _(self, step: scripts.Start, note):
        self._start(step, note)

    @_do.register
    async def _(self, step: scripts.Send, note):
        notice, scheduled = Notice(note.serial), self._sequence.scheduled
        options = {"delay": LATER, "message_id": "reminder"}  # One id for all, yet each is taken back alone.
        if step.how == "schedule through the bus":
            scheduled.append((note.serial, await self._bus.schedule(notice, **options)))
        elif step.how == "schedule":
            scheduled.append((note.serial, self._session.schedule(notice, **options)))
        elif step.how == "broadcast":
            self._session.publish(Bulletin(note.serial))
        else:
            getattr(self._session, step.how)(notice)

    @_do.register
    async def _(self, step: scripts.TakeBack, note):
        if earlier := self._sequence.scheduled[-1 - step.back :]:
            n, message = earlier[0]
            return n, await message.cancel()
        return None

    @_do.register
    async def _(self, step: scripts.Cancel, note):
        self._session.cancel(Notice, "reminder")

    @_do.register
    async def _(self, step: scripts.Save, note):
        await self._session.save_changes()

    @_do.register
    async def _(self, step: scripts.Sql, note):
        table = f"{self._sequence.world.schema}.own_rows"
        if self._orm is not None and note.serial % 2:
            await self._orm.execute(text(f"INSERT INTO {table} VALUES (:serial)"), {"serial": note.serial})
            await self._orm.commit()  # Which must commit nothing.
        else:
            await self._connection.execute(f"INSERT INTO {table} VALUES ($1)", note.serial)

    @_do.register
    async def _(self, step: scripts.InSession, note):
        outer = self._session
        try:
            async with self._bus.session(connection=self._connection) as self._session:
                await self.play(step.steps, note.inner)
        except Exception as error:
            if not note.inner or error is not note.inner[-1].error:
                raise
        finally:
            self._session = outer

    @_do.register
    async def _(self, step: scripts.Savepoint, note):
        self._holds_locks = True
        with contextlib.suppress(Broken):
            async with self._connection.transaction():
                await self.play(step.steps, note.inner)
                if not step.keep:
                    raise Broken

    @_do.register
    async def _(self, step: scripts.Rival, note):
        """Gives the model's facts as of the restore, if there was one."""
        self._rivals_done.append(step)
        world, restored = self._sequence.world, None
        if step.restore and self._may_restore and not self._holds_locks:
            restored = await self._sequence.restore(step.restore)
        rival = Player(self._sequence, world.impatient if self._holds_locks else world.buses[step.bus])
        playing = rival.play([scripts.InSession(step.steps)], note.inner)
        # Only in a context of its own does the bus not take it for part of the running handler.
        await (playing if step.own else asyncio.create_task(playing, context=contextvars.Context()))
        return restored

    @_do.register
    async def _(self, step: scripts.Invoke, note):
        self._rivals_done.append(step)
        if self._holds_locks:  # It would be tried again and again, for a lock that is held until it has finished.
            return None
        sequence = self._sequence
        delivery = sequence.delivery(scripts.Pure(step.target))
        return delivery, await sequence.invoke(step.bus, sequence.prepare(step.bus, delivery)[0], delivery)

    def _named(self, target):
        return AGGREGATES[target.kind], self._names.spelt(target)

    def _events(self, step, note):
        return self._names.events(step.target.kind, step.changes, note.serial)

    def _start(self, step, note):
        self._session.events.start_stream(*self._named(step.target), *self._events(step, note))


def _by_key(target):
    return {"natural_key": True} if isinstance(target, Key) and target.spelling == "text" else {}


class HandlerPlayer(Player):
    """The steps of a scripted handler call `load`, `handle` and `after`."""

    def __init__(self, sequence, bus, script, *, queued):
        super().__init__(sequence, bus)
        self.attempts = []
        self._script, self._form = script, FORMS[script.form]
        self._holds_locks = script.form in ("exclusive", "connection")
        self._may_restore = not queued  # That would take the running command from its queue.

    async def load(self, session, connection=None, orm=None):
        self._session, self._connection, self._orm = session, connection, orm
        self.attempts.append(Attempt())
        await self._play_in_step(self._script.in_load, self.attempts[-1].loading)

    def query(self):
        wanted = self._script.query
        query = None
        for seat in wanted.seats:
            more = EventTagQuery.for_tag if query is None else query.and_tag if wanted.every else query.or_tag
            query = more("seat", seat)
            if wanted.claims_only:
                query = query.of_types(Claimed)
        return query

    async def handle(self, *given):
        script, attempt = self._script, self.attempts[-1]
        given = given if script.targets or script.query else ()
        states = [each.aggregate if isinstance(each, EventBoundary) else each for each in given]
        attempt.given = [list(state.marks) if script.query else seen(state) for state in states]
        await self._play_in_step(script.in_handle, attempt.handling)
        if script.ending == "raise":
            raise Broken
        notes, values = [], []
        for target, each, state in zip(
            script.targets or [None], given if self._form.writes else (), states, strict=False
        ):
            notes.append(note := Note(scripts.Append(target, script.changes), self._sequence.serial()))
            if isinstance(target, Key) and state is None and script.changes:
                note.step = new_invoice(target, note.serial)
                values.append(StartStream(Invoice, self._names.spelt(note.step.target), *self._events(note.step, note)))
            else:
                values += self._emit(
                    each, self._names.events(target and target.kind, script.changes, note.serial), note
                )
        for step in script.returns:
            notes.append(note := Note(step, self._sequence.serial()))
            values.append(self._returned(step, note))
        attempt.returned = notes
        endings = {
            "reply": Reply(attempt.handling[-1].serial if attempt.handling else 0),
            "updated": UpdatedAggregate(),
            "stop": HandlerContinuation.STOP,
            "problem": ProblemDetails(detail="Refused", status=script.denial or 409),
        }
        return [*values, endings.get(script.ending)]

    async def after(self):
        await self.play(self._script.in_after, self.attempts[-1].afterwards)
        self.attempts[-1].finished = True

    async def _play_in_step(self, steps, notes):
        try:
            await self.play(steps, notes)
        except asyncio.CancelledError:
            if self._script.if_cancelled == "replace":
                raise Broken from None
            if self._script.if_cancelled == "propagate":
                raise
            self._sequence.count("cancel: swallowed by a step")

    def _emit(self, given, events, note):
        if isinstance(given, EventBoundary) and self._script.events_as == "append":
            given.append(*events)
            note.saw = "appended"
            return []
        return events if self._script.events_as == "plain" else [Events(events)]

    def _returned(self, step, note):
        if isinstance(step, scripts.Start):
            return StartStream(*self._named(step.target), *self._events(step, note))
        if isinstance(step, scripts.Statement):
            return Execute(f"INSERT INTO {self._sequence.world.schema}.own_rows VALUES ($1)", note.serial)
        notice = Notice(note.serial)
        forms = {
            "send": OutgoingMessages([notice]),
            "publish": Outgoing(notice, headers={"from": "model"}),
            "schedule": Outgoing(notice, delay=LATER, message_id="reminder"),
            "plain": notice,
            "effect": Notify(note.serial),
        }
        return forms[step.how]
