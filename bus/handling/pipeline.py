"""Several commands for one stream in one commit.

Taking turns, each would wait for a load and an fsync of its own, and one busy stream would crawl.
Instead each decides on the state that the one before leaves, and all commit together or not at all.
Only pure plans qualify, so a decision on state that fails to commit leaves no trace.
"""

from collections.abc import Sequence

from bus.errors import ConcurrencyException, StreamLockedException
from bus.handling.attempt import Attempt
from bus.handling.decide import NotPure
from bus.model.unit import UnitOfWork
from bus.planning.plan import Call
from bus.postgres.committer import AlreadyHandled
from bus.store.changes import Workspace
from bus.store.commit import advance, commit, stage
from bus.store.store import Store
from bus.telemetry import tracing

_MAX_BYTES = 1024 * 1024


async def run_chain(store: Store, calls: Sequence[Call]) -> list[tuple[Attempt, Exception | None]]:
    """The ends of a prefix of the calls, which may be empty. The rest have not happened.

    Only the last can be a failure other than AlreadyHandled, since what follows must wait for its retries.
    """
    workspace = Workspace(store)
    ends: list[tuple[Attempt, Exception | None]] = []
    unit = UnitOfWork()
    first = Attempt(calls[0], workspace)
    try:
        with first:
            marks = await first.load(list(dict.fromkeys(call.inbox_key for call in calls)))
    except Exception as error:
        return _reported([(first, error)])
    stream = next(iter(first.decision.streams.values()), None)

    decided = set()
    for call in calls:
        if call.inbox_key in decided and call.envelope.reply_to is not None:
            break  # Its answer is not stored yet.
        attempt = Attempt(call, workspace) if ends else first
        if (mark := marks.get(call.inbox_key)) or call.inbox_key in decided:
            ends.append((attempt, AlreadyHandled(mark.response if mark else None)))
            continue
        attempt.decision.streams = {call.plan.streams[0]: stream}
        attempt.decision.must_be_pure = True
        try:
            with attempt:
                await attempt.decision.make()
                own = await stage(workspace)
                attempt.finish_unit(own)
        except NotPure:
            call.plan.chainable = False
            attempt.span.end("discarded")
            break
        except Exception as error:
            ends.append((attempt, error))
            break
        advance(workspace, own)
        unit.absorb(own)
        decided.add(call.inbox_key)
        ends.append((attempt, None))
        if own.keys:
            break  # Only the commit can say whether the key is free, and what follows depends on that.
        if unit.size > _MAX_BYTES or len(unit.events) + len(unit.messages) > store.limits.events_per_commit:
            break

    workspace.end()
    spans = [a.span.start_child("commit") for a, error in ends if a.span.recording and error is None]
    failure: Exception | None = None
    try:
        await commit(workspace, unit, None)
    except Exception as error:
        failure = error
    finally:
        await workspace.rollback()
    for span in spans:
        tracing.end(span, failure)
    if failure is None:
        return _reported(ends)
    # A conflict is the first command's as much as anybody's. Any other failure could be that of any of them.
    own_failure = isinstance(failure, ConcurrencyException | StreamLockedException) and ends[0][1] is None
    for attempt, _ in ends[own_failure:]:
        attempt.span.end("discarded")
    return _reported([(first, failure)]) if own_failure else []


def _reported(ends: list[tuple[Attempt, Exception | None]]) -> list[tuple[Attempt, Exception | None]]:
    for attempt, error in ends:
        with attempt:
            attempt.report(error)
    return ends
