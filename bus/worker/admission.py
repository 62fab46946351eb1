"""From a message in hand to its places in the lanes: one for each of its handlers."""

from collections.abc import Coroutine
from typing import Any, Protocol

from msgspec.structs import replace

from bus.codec.size import LARGE
from bus.codec.strict import decode, encode
from bus.errors import NoRouteException
from bus.handling.call import Call
from bus.model.declarations import names_of
from bus.model.envelope import log_fields, size_of
from bus.model.unit import REROUTE, Message
from bus.planning.plan import Plan
from bus.runtime.wiring import Node
from bus.senders.payload import may_inflate
from bus.telemetry.logs import log
from bus.worker.arrivals import Arrivals
from bus.worker.in_flight import AnyJob, ForeignJob, InFlight, QueuedJob
from bus.worker.inflated import Inflated
from bus.worker.other_releases import OtherReleases, knowing_message
from bus.worker.settle import Settler


class Runner(Protocol):
    def join_lanes(self, job: AnyJob) -> None: ...

    def start(self, job: AnyJob) -> None: ...

    def spawn(self, work: Coroutine[Any, Any, None]) -> None: ...

    def finish(self, held: InFlight) -> None:
        """Called once for each job, and for any other work on the message."""

    def admitted(self, held: InFlight) -> None: ...


class Admission:
    def __init__(self, node: Node, settler: Settler, releases: OtherReleases, runner: Runner) -> None:
        self._application = node.application
        self._aside = node.store.aside
        self.inflated = Inflated(node.config.limits.memory)
        self._settler = settler
        self._releases = releases
        self._runner = runner
        self._arrivals = Arrivals(self._enter, self._enter_slowly, runner.spawn)

    def admit(self, held: InFlight) -> None:
        """Synchronous, so that a queue's messages join their lanes in the order of their arrival."""
        held.unfinished, held.envelope = 1, self._application.as_subscribed(held.envelope)
        self._arrivals.add(held)

    def _enter(self, held: InFlight) -> bool:
        if len(held.envelope.body) > LARGE or may_inflate(held.envelope):
            return False
        try:
            if self._is_rerouted(held):
                self._finish_with(held, self._settler.store_messages(self._rerouted(held)))
            else:
                held.envelope = self._application.recognise(held.envelope)
                if not self._releases.is_cleared(held.envelope.message_type):
                    return False
                try:
                    plans = self._plans_to_run(held)
                except NoRouteException:
                    return False
                for plan in plans:
                    self._join_lanes(held, Call(plan, held.envelope, self._application.decode), plans)
        except Exception as error:
            self._finish_with(held, self._settler.refuse(held, error))
        self._runner.admitted(held)
        return True

    async def _enter_slowly(self, held: InFlight) -> None:
        """For a large message, which is read off the event loop, and for one that may be another release's."""
        envelope, decode = held.envelope, self._application.decode
        run, size = self._aside.run, len(envelope.body)
        try:
            if self._is_rerouted(held):
                self._finish_with(held, self._settler.store_messages(await run(size, self._rerouted, held)))
            else:
                envelope = held.envelope = await run(size, self._application.recognise, envelope)
                size = size_of(envelope)
                if self._application.handled_as(envelope.message_type) is None:
                    await self._releases.refresh(held.received_at)
                    envelope = held.envelope = await run(size, self._releases.recognise, envelope)
                await self.inflated.admit(held)
                for plan in (plans := await self._own_plans(held)):
                    call = await run(0, self._outlined, plan, held) or await run(size, Call, plan, envelope, decode)
                    self._join_lanes(held, call, plans)
        except Exception as error:
            self._finish_with(held, self._settler.refuse(held, error))
        self._runner.admitted(held)

    async def _own_plans(self, held: InFlight) -> list[Plan]:
        """None if only another release has a handler. The message then takes its place, and waits for that."""
        try:
            await self._releases.clear(held.envelope.message_type, held.received_at)
            return self._plans_to_run(held)
        except NoRouteException as refusal:
            if held.lender is not None:
                held.is_dropped = True
                return []
            await self._releases.refresh(held.received_at)
            size = size_of(held.envelope)
            lanes = await self._aside.if_large(size, self._releases.lanes_of, held.envelope, held.subscriber)
            if lanes is None or await self._is_leftover(held):
                raise
            job = ForeignJob(lanes, self._runner.start, held, refusal)
            job.needs_stream = self._releases.needs_stream(held.envelope, held.subscriber)
            self._runner.join_lanes(job)
            return []

    async def _is_leftover(self, held: InFlight) -> bool:
        """Whether it is a broadcast whose handler has been removed. Kept in its place, it would hold up others."""
        envelope = held.envelope
        if envelope.queue != self._application.broadcast_queue or held.subscriber is not None:
            return False
        held.is_for_newer_release = self._releases.any_newer(knowing_message(envelope.message_type, None))
        return not held.is_for_newer_release or await self._settler.strays.fates.submit(envelope) != "wait"

    def _outlined(self, plan: Plan, held: InFlight) -> Call | None:
        """A call that is decoded only when its turn comes, if its lanes can be told without that."""
        try:
            call = Call(plan, held.envelope, self._application.outline)
            for lane in (*plan.read_lanes, *plan.write_lanes):
                lane(call)
        except Exception:
            return None
        call.decode, call.used = self._application.decode, True
        return call

    def _join_lanes(self, held: InFlight, call: Call, plans: list[Plan]) -> None:
        call.sender, call.origin = held.lender, held.origin
        self._runner.join_lanes(QueuedJob(call, self._runner.start, held, is_alone=len(plans) == 1))

    def _is_rerouted(self, held: InFlight) -> bool:
        return held.subscriber == REROUTE and not held.has_expired

    def _plans_to_run(self, held: InFlight) -> list[Plan]:
        """None for a message that is dealt with in another way."""
        if held.has_expired:
            log.info("Dropped an expired message", **log_fields(held.envelope))
            return []
        if len(plans := self._plans(held)) > 1 and held.suspect and held.crashes:
            # Crashes are counted by the row, so each handler needs a row of its own.
            rows = [Message(self._application.router.local, held.envelope, plan.name) for plan in plans]
            self._finish_with(held, self._settler.store_messages(rows))
            return []
        return plans

    def _plans(self, held: InFlight) -> list[Plan]:
        plans = self._application.plans_for_delivery(held.envelope)
        if held.subscriber is None:
            return plans
        if own := [plan for plan in plans if plan.name == held.subscriber]:
            return own
        raise NoRouteException(
            f"The message is for the handler {held.subscriber!r}, which no longer exists. "
            f'If it was renamed, mark it @handler(name="{held.subscriber}").'
        )

    def _rerouted(self, held: InFlight) -> list[Message]:
        envelope, router = replace(held.envelope, queue=None), self._application.router
        cls = self._application.class_named(envelope.message_type)
        if cls and (newer := self._application.upcast(cls, envelope)) is not None:
            envelope = replace(envelope, message_type=names_of(cls)[0], body=router.body_of(newer))
        targets = (router.targets(cls) if cls else None) or router.routes(envelope.message_type)
        if not targets:
            raise NoRouteException(router.unrouted(envelope).error)
        messages = []
        for target in targets:
            body = encode(decode(cls, envelope.body), camel_case=True) if target.camel_case and cls else envelope.body
            messages.append(Message(target.destination, router.formatted(target, replace(envelope, body=body), cls)))
        return messages

    def _finish_with(self, held: InFlight, work: Coroutine[Any, Any, None]) -> None:
        """Finish a message by some other means than a handler."""

        async def run() -> None:
            await work
            self._runner.finish(held)

        held.unfinished += 1
        self._runner.spawn(run())
