"""Deciding on the cached state without loading, which saves `invoke` one of its two round trips.

The commit's guard refuses a write that rests on stale state. A decision that writes nothing has no
guard, so the stream's version is read afterwards instead. Only pure plans qualify, since a stale
decision is dropped and made again; and only calls with no message id, which the inbox cannot have.
"""

from bus.errors import ConcurrencyException
from bus.handling.attempt import Attempt
from bus.handling.decide import NotPure
from bus.planning.plan import Call
from bus.store.changes import OpenStream, Workspace
from bus.store.commit import commit, stage
from bus.store.store import Store

_DISTRUST = 50
"""Calls that load first after a stale decision. Where other processes write the same streams, presuming only costs."""


class _Stale(Exception):
    pass


async def run_presuming(store: Store, call: Call) -> tuple[Attempt, Exception | None] | None:
    """The attempt and its error, if any. None if it has not happened, and the call must load after all."""
    plan = call.plan
    if call.repeatable or not plan.chainable or (load := plan.streams[0]).aggregate.key_field:
        return None
    if plan.distrust:
        plan.distrust -= 1
        return None
    workspace = Workspace(store)
    if load.read_id is None or (stream := workspace.presume(load.aggregate, load.read_id(call))) is None:
        return None
    attempt = Attempt(call, workspace)
    attempt.decision.streams, attempt.decision.must_be_pure = {load: stream}, True
    failure: Exception | None = None
    with attempt:
        try:
            await _decide_and_commit(attempt, stream)
        except (_Stale, NotPure) as reason:
            plan.distrust, plan.chainable = _DISTRUST, isinstance(reason, _Stale)
            attempt.span.end("discarded")
            return None
        except Exception as error:
            failure = error
        finally:
            workspace.end()
        attempt.report(failure)
    return attempt, failure


async def _decide_and_commit(attempt: Attempt, stream: OpenStream) -> None:
    workspace = attempt.workspace
    try:
        await attempt.decision.make()
        unit = await stage(workspace)
        attempt.finish_unit(unit)
    except NotPure:
        raise
    except Exception:
        await _require_current(workspace, stream)
        raise
    if stream.id not in unit.streams:
        await _require_current(workspace, stream)
    try:
        with attempt.span.child("commit"):
            await commit(workspace, unit, workspace.store.database.settings.timeout)
    except ConcurrencyException:
        raise _Stale from None


async def _require_current(workspace: Workspace, stream: OpenStream) -> None:
    if await workspace.store.states.version(stream.id) != stream.version:
        raise _Stale
