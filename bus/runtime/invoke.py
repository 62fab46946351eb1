"""Running a call here and now, for a caller who waits."""

import asyncio
from collections.abc import Awaitable, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any

from bus.codec.annotations import is_subclass
from bus.codec.size import LARGE, rough_size
from bus.codec.strict import decode
from bus.config.settings import Config
from bus.errors import ProblemException
from bus.handling.call import Call
from bus.handling.lanes import Job, Lanes, Place
from bus.handling.pipeline import Pipeline
from bus.handling.respond import repeated
from bus.handling.retries import Retries
from bus.model.declarations import names_of
from bus.model.envelope import Envelope
from bus.model.reply import Answer
from bus.model.saga_headers import passed_on
from bus.planning.plan import Plan
from bus.postgres.committer import AlreadyHandled
from bus.runtime.cancellation import in_own_task
from bus.runtime.remote import ask
from bus.runtime.wiring import Node
from bus.store.router import checked_headers, checked_id, lineage
from bus.store.session import expect_own_changes, in_handler
from bus.text.tracebacks import describe


async def invoke_message(
    node: Node,
    message: object,
    response_type: Any,
    message_id: str | None,
    headers: Mapping[str, str] | None,
    timeout: float | None,
) -> Any:
    application, cls = node.application, type(message)
    current = in_handler.get()
    if current is not None:
        expect_own_changes()
    correlation_id, causation_id = lineage(cause := current._changes.cause if current else None)
    aside, size = node.store.aside, rough_size(message)
    body_of = application.router.body_of
    envelope = Envelope(
        message_id=checked_id(message_id),
        message_type=names_of(cls)[0],
        body=await aside.run(size, body_of, message) if size > LARGE else body_of(message),
        correlation_id=correlation_id,
        causation_id=causation_id,
        headers=passed_on(cause) | checked_headers(headers) if headers else passed_on(cause),
    )
    if (plans := application.handlers.get(cls)) is None:
        return await ask(node, message, envelope, response_type, timeout)

    def call_of(plan: Plan) -> Call:
        repeatable = message_id is not None
        return Call(
            plan, envelope, application.decode, invoked=True, repeatable=repeatable, response_type=response_type
        )

    if (size := len(envelope.body)) > LARGE:
        calls = [await aside.run(size, call_of, plan) for plan in plans]
    else:
        calls = [call_of(plan) for plan in plans]
    if len(calls) == 1:
        return await invoke(node.pipeline, calls[0])
    return await _invoke_each(node, calls, response_type)


async def _invoke_each(node: Node, calls: list[Call], response_type: Any) -> Any:
    """Each subscriber has its turn whatever became of the others. The first error, or response, is the caller's."""
    responses, errors = [], []
    for call in calls:
        try:
            responses.append(await invoke(node.pipeline, call))
        except Exception as error:
            errors.append(error)
    for other in errors[1:]:
        errors[0].add_note(f"Another handler failed too: {describe(other)}")
    if errors:
        raise errors[0]
    given = [response for response in responses if response is not None]
    return next((r for r in given if is_subclass(type(r), response_type)), given[0] if given else None)


def invoke(pipeline: Pipeline, call: Call) -> Awaitable[Any]:
    """The response. A problem raises ProblemException, and a repeat gets the first answer."""
    work = _invoke(pipeline, call)
    return work if pipeline.is_pure(call.plan) else in_own_task(call, work)  # A pure step awaits nothing.


async def _invoke(pipeline: Pipeline, call: Call) -> Any:
    job, lanes = Job(call, lambda _: None), pipeline.lanes
    lanes.enter(job)
    try:
        # A handler that invokes may itself be the one ahead in the lane.
        if job.blocked and in_handler.get() is None:
            await _wait_for_turn(job, lanes, pipeline.store.config)
        [attempt] = await pipeline.run([call])
        if attempt.error is not None:
            attempt = await Retries(pipeline, attempt).run()
    except AlreadyHandled as duplicate:
        if duplicate.mark.response is None:
            return None
        answer = decode(Answer, duplicate.mark.response)
        cls = call.response_type or pipeline.host.application.class_named(answer.type)
        return await pipeline.store.aside.if_large(len(answer.body), repeated, answer, cls)
    finally:
        lanes.leave(job)
    if attempt.problem is not None:
        raise ProblemException(attempt.problem)
    return attempt.response


async def _wait_for_turn(job: Job, lanes: Lanes, config: Config) -> None:
    """Wait while the lane moves. If it is stuck, go out of turn: the commit's guards keep that safe."""
    turn = asyncio.Event()
    job.start = lambda _: turn.set()
    ahead: set[Place] = set()
    give_up = monotonic() + config.limits.handler_time
    while job.blocked:
        before, ahead = ahead, lanes.ahead_of(job)
        # A repeat does not overtake its original, however slow, or the steps would run twice at once.
        is_repeat = any(job.call.inbox_key in other.uses for other in ahead) and monotonic() < give_up
        if ahead == before and not is_repeat:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(config.postgres.lock_timeout):
                await turn.wait()
