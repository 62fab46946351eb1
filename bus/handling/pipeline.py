"""The one way from a call to its commit: load, decide, stage, commit, finish.

Usually it takes one call and loads its streams. A pure plan has no effect until the commit, so it may also decide
on state that only the commit will confirm, and be run again if that fails:

- In a batch, each command for a busy stream decides on the state that the one before leaves, and all commit together.
- A call with no message id, which the inbox cannot have, decides on the cached state and skips the load.

A plan that needs a transaction does what it can in a group. One that takes the connection loads before it gets that,
and one that only locks a stream has its lock in a shared transaction. After a conflict, it does neither for a while.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import ExitStack
from contextvars import copy_context
from time import monotonic

from bus.errors import ConcurrencyException, StreamLockedException
from bus.handling.attempt import Attempt
from bus.handling.call import Call
from bus.handling.call_step import StepHost
from bus.handling.decide import NotPure
from bus.handling.lanes import Lanes
from bus.model.unit import InboxKey, StoredMark, StreamState, UnitOfWork
from bus.planning.plan import Plan
from bus.postgres.committer import AlreadyHandled
from bus.postgres.shared_locks import LockLapsed
from bus.store.cache import StreamRef
from bus.store.commit import commit
from bus.store.store import Store
from bus.telemetry.tracing import ProcessSpan

_BATCH_BYTES = 1024 * 1024
_LOADS_AFTER_STALE = 50
"""Calls that load first after the cache proved stale. If other processes write the streams, it often will be."""
_ALONE_AFTER_CONFLICT = 60.0


class _Stale(Exception):
    """The cached state that a call decided on is not the latest."""


class Pipeline:
    def __init__(self, host: StepHost, store: Store) -> None:
        self.host = host
        self.store = store
        self.lanes = Lanes()
        self._impure: set[Plan] = set()
        """Plans whose annotations look pure, but which have returned something that is not."""
        self._loads_owed: dict[Plan, int] = {}
        self._alone_until: dict[Plan, float] = {}

    def is_pure(self, plan: Plan) -> bool:
        return plan.pure and plan not in self._impure

    async def run(self, calls: Sequence[Call]) -> list[Attempt]:
        """Returns an attempt for the first call, and for as many of the following as could share its commit.

        Several calls must be pure, for one stream, and of different ids. Apart from duplicates, only the last
        attempt can have failed, since the calls behind it must wait for its retries.
        """
        if calls[0].is_large:  # It takes no shortcut, since one that failed would cost another decoding.
            await calls[0].renew(self.store.aside)
            return await self._start(calls[:1], None)
        cached = self._cached_state(calls[0])
        in_group = self._may_group(calls[0].plan)
        return await self._start(calls, cached, in_group=in_group) or await self._start(calls[:1], None)

    def _may_group(self, plan: Plan) -> bool:
        return not plan.pure and plan not in self._impure and self._alone_until.get(plan, 0) < monotonic()

    def _start(
        self, calls: Sequence[Call], cached: StreamState | None, *, in_group: bool = False
    ) -> Awaitable[list[Attempt]]:
        """The stages run in the context of the first attempt. Each later attempt enters its own for its steps."""
        if calls[0].cancelled:
            raise asyncio.CancelledError
        first = Attempt(self.host, self.store, calls[0], copy_context())
        return first.run(self._run(first, calls, cached, in_group))

    def _cached_state(self, call: Call) -> StreamState | None:
        plan = call.plan
        if call.repeatable or not self.is_pure(plan) or (load := plan.streams[0]).aggregate.key_field:
            return None
        if self._loads_owed.get(plan):
            self._loads_owed[plan] -= 1
            return None
        try:
            latest = self.store.aggregates.cache.get(
                self.store.ref(load.aggregate, load.read_id and load.read_id(call))
            )
        except Exception:
            return None  # A bad id, which the load will report.
        return latest if latest.version else None

    async def _run(
        self, first: Attempt, calls: Sequence[Call], cached: StreamState | None, in_group: bool
    ) -> list[Attempt]:
        """Returns no attempt if a shortcut did not work out. One call that takes none always gets one."""
        attempts = [first]
        try:
            marks: dict[InboxKey, StoredMark] = {}
            if cached is not None:
                first.start_from(cached)
            elif first.error is None:
                inbox = [key for call in calls if call.repeatable for key in call.inbox_keys]
                marks = await first.load(inbox, in_group=in_group)
            unit = await self._decide(calls, attempts, marks, must_be_pure=len(calls) > 1 or cached is not None)
            if cached is not None and attempts and cached.stream_id not in unit.streams:
                await self._require_current(cached)  # The commit checks only the streams that it writes.
            if decided := [attempt for attempt in attempts if attempt.error is None]:
                await self._commit(decided, unit)
        except BaseException as error:
            if cached is not None and isinstance(error, _Stale | ConcurrencyException):
                self._loads_owed[first.call.plan] = _LOADS_AFTER_STALE
                _discard_from(attempts, 0)
            elif isinstance(error, ConcurrencyException) and _has_lost_lock(first):
                _discard_from(attempts, 0)  # An exclusive handler must not see a conflict that its lock rules out.
            else:
                _blame(attempts, error)
        if in_group and (_has_lost_lock(first) or isinstance(first.error, ConcurrencyException)):
            self._alone_until[first.call.plan] = monotonic() + _ALONE_AFTER_CONFLICT
        for attempt in attempts:
            await (attempt.finish() if attempt is first else attempt.run(attempt.finish()))
        if attempts and first.error is not None and not isinstance(first.error, Exception):
            raise first.error
        return attempts

    async def _decide(
        self, calls: Sequence[Call], attempts: list[Attempt], marks: dict[InboxKey, StoredMark], *, must_be_pure: bool
    ) -> UnitOfWork:
        """Run each call's steps, adding an attempt for each call after the first. Returns their combined unit."""
        unit, attempt = UnitOfWork(), attempts[0]
        streams = attempt.decision.streams
        for place, call in enumerate(calls):
            if place:
                attempts.append(attempt := Attempt(self.host, self.store, call, attempt.outside))
            if marks and (mark := _first_delivery(call, marks)):
                attempt.error, attempt.began_steps = AlreadyHandled(mark), False
                if call.may_have_unsent:
                    break  # Those messages must be found before a later command sends its own.
                continue
            if attempt.error is not None:
                break
            if place and (loaded := next(iter(streams.values()), None)):
                aggregate = call.plan.streams[0].aggregate
                attempt.start_from(unit.states.get((aggregate, loaded.id)) or loaded.state_as(aggregate))
            attempt.decision.must_be_pure = must_be_pure
            try:
                own = await (attempt.run(attempt.decide()) if place else attempt.decide())
            except (NotPure, LockLapsed) as reason:
                if isinstance(reason, NotPure):
                    self._impure.add(call.plan)
                _discard_from(attempts, place)
                break
            except Exception as error:
                attempt.error = error
                break
            if len(calls) == 1:
                return own
            unit.absorb(own)
            rows = len(unit.events) + len(unit.messages)
            is_full = unit.size > _BATCH_BYTES or rows > self.store.limits.events_per_commit
            if is_full or any(write.ends_batch for write in own.writes.values()):
                break
        return unit

    async def _require_current(self, cached: StreamState) -> None:
        [latest], _ = await self.store.aggregates.read([StreamRef(None, cached.stream_id)])
        if not latest.is_at(cached):
            raise _Stale

    def _commit(self, attempts: list[Attempt], unit: UnitOfWork) -> Awaitable[None]:
        first = attempts[0]
        patience = self.store.config.postgres.timeout if first.call.invoked else None
        work = commit(first.changes, unit, patience, first.stage)
        spans = [attempt.span for attempt in reversed(attempts) if attempt.span.recording]
        return _traced(work, spans) if spans else work


async def _traced(committing: Awaitable[None], spans: list[ProcessSpan]) -> None:
    with ExitStack() as exits:
        for span in spans:
            exits.enter_context(span.child("commit"))
        await committing


def _has_lost_lock(attempt: Attempt) -> bool:
    return attempt.changes.shared_lock is not None and attempt.changes.shared_lock.has_lapsed


def _first_delivery(call: Call, marks: dict[InboxKey, StoredMark]) -> StoredMark | None:
    return next((marks[key] for key in reversed(call.inbox_keys) if key in marks and call.repeats(marks[key])), None)


def _blame(attempts: list[Attempt], error: BaseException) -> None:
    """Give a failed load or commit to the first attempt. If any call could be the cause, discard all instead."""
    if isinstance(error, AlreadyHandled) and len(attempts) == 1 and not attempts[0].call.repeats(error.mark):
        error = ConcurrencyException("Another handler of the same name has just handled a message with this id")
    is_conflict = isinstance(error, ConcurrencyException | StreamLockedException) and attempts[0].error is None
    if len(attempts) == 1 or is_conflict or not isinstance(error, Exception):
        attempts[0].error = error
        _discard_from(attempts, 1)
    else:
        _discard_from(attempts, 0)


def _discard_from(attempts: list[Attempt], place: int) -> None:
    while len(attempts) > place:
        attempts.pop().discard()
