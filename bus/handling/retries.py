"""Trying a call again in place: by its error policy, or, during an outage, without counting the failure."""

import asyncio
import random
from collections.abc import Awaitable, Callable

from msgspec.structs import replace
from tenacity import AsyncRetrying, RetryCallState, retry_if_result

from bus.errors import BusException, OutcomeUnknownException, UnavailableException
from bus.handling.attempt import Attempt
from bus.handling.call import Call
from bus.handling.pipeline import Pipeline
from bus.model.policies import ErrorPolicy, policy_for
from bus.planning.application import Application
from bus.postgres.committer import AlreadyHandled
from bus.postgres.outages import Refused, is_outdated_statement
from bus.postgres.patience import Patience
from bus.telemetry.logs import log
from bus.text.tracebacks import describe

_OUTDATED_STATEMENTS = 20


def policy_and_count(application: Application, call: Call, error: BaseException) -> tuple[ErrorPolicy, int]:
    """The policy for an error, and how many of the call's failures have counted against it."""
    policy = policy_for(error, (call.plan.policies, application.policies), _report_condition)
    return policy, call.envelope.failures.count(policy.key)


def _report_condition(policy: ErrorPolicy, error: Exception) -> None:
    log.error("The `when` of an error policy failed, so it does not apply", policy=policy.name, error=describe(error))


class Retries:
    """Made only after a first failure, since tenacity costs more than a whole quiet attempt."""

    def __init__(
        self, pipeline: Pipeline, failed: Attempt, is_exempt: Callable[[Exception], Awaitable[bool]] | None = None
    ) -> None:
        """An error that `is_exempt` is raised at once, and counts against no policy."""
        self._is_exempt = is_exempt
        self._pipeline = pipeline
        self._call = failed.call
        self._attempt = failed
        self._is_counted = False
        """Whether the policy has seen the failure of `_attempt`."""
        self._wait = 0.0
        self._outdated = 0
        self._is_refused = False

    async def run(self) -> Attempt:
        """The attempt that succeeded. Raises the last error once the policy's `retry` waits are used up."""
        if isinstance(self._attempt.error, AlreadyHandled):
            raise self._attempt.error
        # Errors pass through tenacity as results: raised, a falsy one would be lost and a TryAgain repeated for ever.
        retrying = AsyncRetrying(retry=retry_if_result(self._allows), wait=self._jittered)
        error: BaseException | None = await retrying(self._attempt_through_outages)
        if error is not None:
            raise error
        return self._attempt

    async def _attempt_through_outages(self) -> BaseException | None:
        store = self._pipeline.store
        patience = Patience(store.storage.waits, store.config.postgres.timeout if self._call.invoked else None)
        try:
            while True:
                if self._is_counted:
                    await self._run_again(patience)
                self._is_counted = True
                if (error := self._attempt.error) is None:
                    return None
                if is_outdated_statement(error) and self._outdated < _OUTDATED_STATEMENTS:
                    self._outdated += 1
                    continue
                if in_transaction := self._attempt.held_transaction:
                    error = store.storage.outage_behind(error) or error
                if not isinstance(error, UnavailableException):
                    if self._is_exempt and isinstance(error, Exception) and await self._is_exempt(error):
                        raise error
                    return error
                self._is_refused = isinstance(error, Refused)
                try:
                    if not await patience.wait(error, in_transaction=in_transaction):
                        return error
                except BusException as own_fault:
                    return own_fault
        finally:
            patience.end()

    async def _run_again(self, patience: Patience) -> None:
        if self._call.wait_to_retry is not None:
            await self._call.wait_to_retry()
        # An attempt that outlasts the timeout has reached PostgreSQL, and is merely slow. A refusal may still await it.
        lapse = asyncio.get_running_loop().call_later(self._pipeline.store.config.postgres.timeout + 1, patience.end)
        if self._is_refused:
            lapse.cancel()
        try:
            [self._attempt] = await self._pipeline.run([self._call])
        finally:
            lapse.cancel()

    def _allows(self, error: BaseException | None) -> bool:
        if not isinstance(error, Exception) or isinstance(error, AlreadyHandled | UnavailableException):
            return False
        call, envelope = self._call, self._call.envelope
        policy, earlier = policy_and_count(self._pipeline.host.application, call, error)
        is_repeating = policy.then == "repeat" and earlier > len(policy.retry) + len(policy.schedule)
        call.envelope = replace(
            envelope,
            attempts=envelope.attempts + 1,
            failures=envelope.failures if is_repeating else (*envelope.failures, policy.key),  # Or it grows for ever.
            # Without this, each attempt at a message that came with no trace would start its own.
            headers=self._attempt.span.headers() | envelope.headers,
        )
        if earlier >= len(policy.retry) or (call.invoked and isinstance(error, OutcomeUnknownException)):
            return False
        self._wait = policy.retry[earlier]
        self._attempt.context.run(log.info, "Retrying", attempt=call.envelope.attempts, error=describe(error))
        return True

    def _jittered(self, _state: RetryCallState) -> float:
        return self._wait * random.uniform(1, 1.5)
