"""Whose an Idempotency-Key is, and what a request gets whose key has been used before.

The first request with a key takes the inbox entry that all callers share, and which older workers use too. A request
that is certainly no retry of that one goes on to a second entry. Where it may be a retry with a renewed credential,
or may be somebody else, it is refused: running it could do the work twice, and answering it could leak the answer.
"""

from time import time

from starlette.requests import Request
from starlette.responses import Response

from bus.errors import ConcurrencyException, ProblemException
from bus.http.callers import ID, Caller
from bus.http.calls import HttpCall
from bus.http.own_responses import ErrorResponse
from bus.http.responses import HttpAnswer, problem_answer, refusal
from bus.postgres.tables.idempotency_keys import keep_for
from bus.runtime.invoke import invoke
from bus.runtime.wiring import Node

_MARGIN = 3600.0
"""Seconds, for a request that is still running and for clocks that disagree."""
_OTHER_REQUEST = "This Idempotency-Key was used for a different request. Give each request a key of its own."
_DO_NOT_RESEND = "Nothing was done now. If the first request was yours, look at its result before you use a new key."


async def run_once(node: Node, call: HttpCall, *, has_hook: bool) -> Response:
    first = await _run(node, call)
    while first is not None and call.caller is not None and _is_no_retry(first, call, call.caller):
        # The shared entry is what leads a retry to the second one, so it must not expire sooner.
        if await keep_for(node.database, call.inbox_key, node.config.service.deduplication_window + _MARGIN):
            call.use_second_entry()
            first = await _run(node, call)
            break
        first = await _run(node, call)
    if first is None:
        assert call.answer is not None
        return call.own_response or call.answer.response()
    if objection := _objection(first, call, has_hook):
        return refusal(422, objection).response()
    return first.response({"idempotent-replayed": "true"})


async def _run(node: Node, call: HttpCall) -> HttpAnswer | None:
    """The answer that the inbox already had. If it had none, the call has run and holds its own."""
    try:
        result = await invoke(node.pipeline, call)
    except ProblemException as stop:
        if not isinstance(stop.problem, ErrorResponse):  # A step may have raised it, and then nothing was presented.
            call.answer, call.own_response = problem_answer(stop.problem), None
        return None
    except ConcurrencyException as conflict:
        raise (call.preconditions and call.preconditions.explains(conflict)) or conflict from None
    return result if isinstance(result, HttpAnswer) else None


def _is_no_retry(first: HttpAnswer, call: HttpCall, caller: Caller) -> bool:
    """Whether running the call cannot repeat the work of the first request."""
    if first.status in (401, 403):  # Older workers store these.
        return True
    if first.caller is None:
        return False
    if first.until is not None and time() > first.until + _MARGIN:  # It is kept only for the second entries' sake.
        return True
    if not caller.may_be_another(first.caller, first.read):
        return False
    are_both_known = caller.id is not None and ID in first.caller
    return are_both_known or first.request != call.digest or first.status >= 400


def _objection(first: HttpAnswer, call: HttpCall, has_hook: bool) -> str | None:
    """Why the call may not have the stored answer."""
    assert call.caller is not None
    if first.request != call.digest:
        return _OTHER_REQUEST
    if first.caller is None:
        if not has_hook and _is_open_to_all(call, call.caller):
            return None
        return f"This Idempotency-Key was used before, and there is no record of by whom. {_DO_NOT_RESEND}"
    if names := call.caller.differences(first.caller, first.read):
        return (
            f"This Idempotency-Key was used by a request that differed in: {', '.join(names)}. "
            f"A repeat must have the same credentials. {_DO_NOT_RESEND}"
        )
    return None


def _is_open_to_all(call: HttpCall, caller: Caller) -> bool:
    """Whether nothing in sight tells callers apart, so that an older worker's answer is anybody's."""
    may_check = any(step.phase == "before" or Request in step.keys for step in call.plan.steps)
    return caller.is_anonymous and not may_check and not call.is_mounted
