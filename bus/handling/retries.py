"""Trying a call again in place: by its error policy, or for free during an outage."""

import random
from typing import Any

from msgspec.structs import replace
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception

from bus.errors import BusException, OutcomeUnknownException, UnavailableException
from bus.features.projections.inline import Rebuilding
from bus.handling.attempt import Attempt, Outcome
from bus.model.policies import ErrorPolicy, policy_for
from bus.planning.plan import Call
from bus.postgres.committer import AlreadyHandled
from bus.postgres.database import Patience
from bus.postgres.outages import is_read_only
from bus.store.changes import Workspace
from bus.store.store import Store
from bus.telemetry.logs import log
from bus.text.tracebacks import describe

_BROKEN_TRANSACTIONS = 5


def standing(store: Store, call: Call, error: BaseException) -> tuple[ErrorPolicy, int]:
    """The policy for an error, and how many of the call's failures have counted against it."""
    policy = policy_for(error, call.plan.policies, store.application.policies)
    return policy, call.envelope.failures.count(policy.name)


class Retries:
    """Made only after a first failure, since tenacity costs more than a whole quiet attempt."""

    def __init__(self, store: Store, attempt: Attempt, error: Exception) -> None:
        self._store = store
        self._call = attempt.call
        self._attempt = attempt
        self._first: Exception | None = error
        self._wait = 0.0
        self._patience: Patience | None = None
        self._broken = 0

    async def run(self) -> Outcome:
        """Raises the last error once the policy's `retry` waits are used up."""
        retrying = AsyncRetrying(retry=retry_if_exception(self._allows), wait=self._jittered, reraise=True)
        outcome: Outcome = await retrying(self._attempt_through_outages)
        return outcome

    async def _attempt_through_outages(self) -> Outcome:
        while True:
            try:
                if self._first is not None:
                    first, self._first = self._first, None
                    raise first
                self._attempt = Attempt(self._call, Workspace(self._store))
                return await self._attempt.run()
            except UnavailableException as outage:
                await self._wait_out(outage)
            except Exception as error:
                # The handler's own SQL can meet a failover before any statement of ours does.
                if not (self._attempt.held_transaction and is_read_only(error)):
                    raise
                await self._wait_out(UnavailableException(f"PostgreSQL takes no writes: {describe(error)}"))

    async def _wait_out(self, outage: UnavailableException) -> None:
        database = self._store.database
        self._patience = self._patience or Patience(database.settings.timeout if self._call.invoked else None)
        # If a transaction began each time and the server is well, the handler itself breaks it.
        broke = self._attempt.held_transaction and not isinstance(outage, Rebuilding)
        self._broken = self._broken + 1 if broke and await database.takes_writes() else 0
        if self._broken >= _BROKEN_TRANSACTIONS:
            self._broken = 0
            raise BusException(
                f"The handler's transaction broke {_BROKEN_TRANSACTIONS} times running. "
                f"Look for a step that blocks the event loop or outlasts a server timeout. {outage}"
            ) from outage
        if not await self._patience.pause():
            raise outage

    def _allows(self, error: BaseException) -> bool:
        if not isinstance(error, Exception) or isinstance(error, AlreadyHandled | UnavailableException):
            return False
        call, envelope = self._call, self._call.envelope
        policy, earlier = standing(self._store, call, error)
        call.envelope = replace(
            envelope,
            attempts=envelope.attempts + 1,
            failures=(*envelope.failures, policy.name),
            # Without this, each attempt at a message that came with no trace would start its own.
            headers=self._attempt.span.headers() | envelope.headers,
        )
        if earlier >= len(policy.retry) or (call.invoked and isinstance(error, OutcomeUnknownException)):
            return False
        self._wait, self._patience = policy.retry[earlier], None
        with self._attempt:
            log.info("Retrying", attempt=call.envelope.attempts, error=describe(error))
        return True

    def _jittered(self, _state: RetryCallState) -> Any:
        return self._wait * random.uniform(1, 1.5)
