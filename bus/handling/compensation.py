"""Running the function that an error policy ends in, under the inbox mark of the handler that failed."""

from dataclasses import replace

from bus.errors import BusException
from bus.handling.call import Call
from bus.handling.pipeline import Pipeline
from bus.handling.retries import Retries
from bus.model.envelope import size_of
from bus.model.reply import Failure
from bus.planning.plan import ERROR, Plan
from bus.text.tracebacks import describe, error_text


class CompensationFailed(BusException):
    """The dead letter's error, when both the handler and its compensation have failed."""


async def compensate(pipeline: Pipeline, failed: Call, plan: Plan, error: Exception) -> None:
    """Raises what the compensation's retries in place end in."""

    def prepare() -> Call:
        return Call(
            replace(plan, namesakes=failed.plan.namesakes),
            failed.envelope,
            failed.decode,
            arguments={ERROR: error},
            sender=failed.sender,
            failure=Failure(type(error).__name__, error_text(error)),
        )

    call = await pipeline.store.aside.if_large(size_of(failed.envelope), prepare)
    call.inbox_key, call.origin = failed.inbox_key, failed.origin
    [attempt] = await pipeline.run([call])
    if attempt.error is not None:
        await Retries(pipeline, attempt).run()


def both_errors(plan: Plan, first: Exception, second: Exception) -> CompensationFailed:
    both = CompensationFailed(f"{describe(first)}. Then {plan.handle.name} failed too: {describe(second)}")
    both.__cause__ = ExceptionGroup("The handler's error, and then its compensation's", [first, second])
    return both.with_traceback(second.__traceback__)
