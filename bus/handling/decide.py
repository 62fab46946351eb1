"""The steps of an attempt up to its commit, and what becomes of the values that they return."""

from typing import Any

from bus.codec.annotations import name_of
from bus.codec.size import LARGE, rough_size
from bus.errors import BusException, ProblemDetails, RequiredDataMissingException
from bus.handling.apply_results import Returned
from bus.handling.call import Call, Condition
from bus.handling.call_step import StepHost, StepRunner
from bus.handling.dropped import refuse_complaints, refuse_replacement, warn_of_unsaved, warn_of_unsent, warn_once
from bus.handling.respond import asks_for_list, pick_response
from bus.model.document_rows import DocumentRow
from bus.model.envelope import Envelope
from bus.model.identity import id_text
from bus.model.markers import OnMissing
from bus.model.results import Events, HandlerContinuation, OutgoingMessages, Reply, StartStream, UpdatedAggregate
from bus.model.streams import EventBoundary
from bus.planning.conventions import AHEAD
from bus.planning.orm import ORM_SESSION
from bus.planning.plan import MESSAGE, Load, Output, Step
from bus.planning.web_refusals import problem_in
from bus.postgres.statements import Connection
from bus.store.changes import Changes
from bus.store.documents import take_document
from bus.store.open_stream import OpenStream
from bus.store.session import Session
from bus.telemetry.tracing import ProcessSpan
from bus.text.unicode import storable


class NotPure(Exception):
    """A step returned something that must not happen on state which may be stale or uncommitted."""


class StreamNotStarted(RequiredDataMissingException):
    """A queued command has come before its stream or document, and its parameter says `OnMissing.WAIT`."""

    load: Load


class Decision:
    def __init__(self, host: StepHost, call: Call, changes: Changes, envelope: Envelope, span: ProcessSpan) -> None:
        self.plan = call.plan
        self.changes = changes
        self.session = Session(changes, owned_by_handler=True)
        self.runner = StepRunner(host, {MESSAGE: call.message, Envelope: envelope, Session: self.session})
        self.values = self.runner.values
        if call.plan.wraps_event:
            self.values[call.plan.message_type] = call.message.data
        if call.arguments:
            self.values.update(call.arguments)
        self.streams: dict[Load, OpenStream | None] = {}
        self.documents: dict[Load, DocumentRow] = {}
        """The loaded row for each of the plan's documents, unless its id is None."""
        self.stop: HandlerContinuation | ProblemDetails | None = None
        self.response: Reply | UpdatedAggregate | None = None
        self.must_be_pure = False
        self._host = host
        self._call = call
        self.span = span

    def log_fields(self) -> dict[str, Any]:
        fields = self._call.log_fields()
        return fields | {"stream_id": next(iter(self.changes.streams))} if self.changes.streams else fields

    async def make(self) -> None:
        """Run the steps on the loaded `streams`, leaving what they want written in `changes`."""
        if (size := self.changes.state_bytes) > LARGE:
            await self.changes.store.aside.run(size, self._open_streams)
        else:
            self._open_streams()
        for load, row in self.documents.items():
            assert load.document is not None
            self.values[load] = await take_document(self.changes, load.document, row)
            self.changes.documents.open(load.document, row.id).give_to_parameter(row)
        condition = self._call.condition
        try:
            for step in (*self.plan.ahead, self.plan.handle, *self.plan.after):
                if not await (self.run_step(step) if condition is None else self._run_step_on(condition, step)):
                    break
            if condition is not None and self.stop is None:
                await condition.check_decided(self)
            if ORM_SESSION in self.values and self.stop is None:
                await self.runner.limited(self.plan.handle, self.values[ORM_SESSION].write_out())
        except BaseException as error:
            if ORM_SESSION in self.values:
                self.values[ORM_SESSION].end(error)
            raise
        if ORM_SESSION in self.values:
            self.values[ORM_SESSION].end(None)
        if self.documents and self.stop is None:
            warn_of_unsaved(self.plan.handle, self.changes)

    async def _run_step_on(self, condition: Condition, step: Step) -> bool:
        """A caller who may not see the state learns nothing of it. Any other refusal may be due to the change."""
        missing = [each for each in step.requires if each not in step.fetches and self.values.get(each) is None]
        if step is self.plan.handle and not missing:
            condition.check_loaded(self)
        goes_on = await self.run_step(step)
        if not goes_on and step.phase in AHEAD and getattr(self.stop, "status", None) not in (401, 403, 404):
            condition.check_loaded(self)
        return goes_on

    def _open_streams(self) -> None:
        call, changes, values = self._call, self.changes, self.values
        if changes.transaction is not None:
            values[Connection] = changes.transaction.connection
        for load in call.plan.streams:
            stream = self.streams.get(load)
            if load.write is None:
                values[load] = changes.for_reading(stream, load.aggregate)
                continue
            id = load.read_id(call) if load.read_id and not load.by_key else None
            expected = load.read_version(call) if load.read_version else None
            handle = values[load.handle] = changes.for_writing(stream, load.aggregate, id, expected)
            values[load] = handle.aggregate
            if stream is not None and load.write.always_enforce_consistency:
                stream.always_check = True

    async def run_step(self, step: Step) -> bool:
        """False if the message is stopped."""
        values = self.values
        for load in step.fetches:
            if load not in values:
                await self._fetch(load)
        for required in step.requires:
            if values.get(required) is None:
                return await self.halt(self.missing(required, step), [])
        if self.span.recording:
            with self.span.child(step.name):
                result = await self.runner.call(step)
        else:
            result = await self.runner.call(step)
        if step.phase in AHEAD and result is not None:
            refuse_replacement(step, result, self._call.message)
        if step.outputs:
            result = self._hand_on(step, result)
        is_handle = step is self.plan.handle
        if is_handle and self.plan.mark_response:
            result = self.plan.mark_response(result)
        if result is None:
            return True
        if is_handle and type(result) is list and asks_for_list(self._call, result, self._host.directives):
            result = Reply(result)
        returned = Returned(result, self._host.result_types)
        if returned.plain and not is_handle and returned.stop is None:
            returned.stop = next(filter(None, map(problem_in, returned.plain)), None)
        if returned.stop is not None:
            warn_of_unsent(step, returned.plain, self.changes.store)
            return await self.halt(returned.stop, returned.outgoing)
        if returned.plain and not is_handle:
            refuse_complaints(step, result, returned.plain, values)
        self._place_plain_values(returned, step)
        by_type = returned.by_type
        for kind in self._host.results:
            if kind.cls not in by_type:
                continue
            for value in by_type[kind.cls]:
                if self.must_be_pure and not kind.pure:
                    raise NotPure
                if (size := rough_size(value.events if type(value) is StartStream else value)) > LARGE:
                    waiting = await self.changes.store.aside.run(size, kind.apply, self, value, step)
                else:
                    waiting = kind.apply(self, value, step)
                if waiting is not None and not await waiting:
                    return False
        return True

    def _hand_on(self, step: Step, result: Any) -> Any:
        """Keep the step's data for later steps, and give back the rest of its result."""
        is_tuple = isinstance(result, tuple) and (
            step.outputs[0].position is not None or any(isinstance(item, self._host.directives) for item in result)
        )
        items = list(result) if is_tuple else [result]
        for output in step.outputs:
            place = output.position or 0
            as_annotated = is_tuple == (output.position is not None) and place < len(items)
            if as_annotated and not isinstance(items[place], self._host.directives):
                value = self.values[output] = items[place]
                if output in step.verdicts or (hasattr(value, "status_code") and self._refuses(output, value)):
                    continue
                items[place] = None
                if step.phase == "validate" and output in step.untaken and value is not None:
                    refuse_complaints(step, value, [value], self.values)
        return tuple(items)

    def _refuses(self, output: Output, value: object) -> bool:
        """Whether it is an error Response that no step of this plan takes, whatever other handlers do."""
        takers = (each for step in self.plan.steps for each in (step, step.instance) if each)
        return problem_in(value) is not None and not any(output in each.keys for each in takers)

    async def _fetch(self, load: Load) -> None:
        assert load.fetch is not None
        if (query := self.values.get(load.query)) is None:
            raise BusException(f"{self.plan.name} has a {type(load.marker).__name__}, but no step returned its query")
        with self.span.child(f"load {load.mode}"):
            handle = await load.fetch(self.changes, query)
        self.values[load], self.values[load.handle] = handle.aggregate, handle
        if load.may_give_blank:
            if handle.aggregate is None:
                handle = EventBoundary(load.aggregate.blank(None, 0), handle.append)
            self.values[load.or_blank(bare=True)], self.values[load.or_blank(bare=False)] = handle.aggregate, handle

    def can_run(self, step: Step) -> bool:
        """For `after_commit` and `finally_`, which come too late to stop the message for what they lack."""
        lacking = [each for each in step.requires if self.values.get(each) is None]
        if lacking:
            first = lacking[0]
            name = name_of(first.kind[0] if isinstance(first, Output) else first.kind.cls)
            warn_once(step, f"{step.name} was skipped, since there is no {name}. To run it then, take {name} | None.")
        return not lacking

    def missing(self, required: Load | Output, step: Step) -> ProblemDetails:
        if isinstance(required, Output):
            raise RequiredDataMissingException(
                f"{required.step} returned no {name_of(required.kind[0])}, and {step.name} needs one. "
                "Stop the message in an earlier step, or allow None."
            )
        marker, name = required.marker, required.kind.cls.__name__
        value = required.read_id(self._call) if required.read_id else None
        id = "" if value is None else storable(id_text(value))
        # Not str.format, which would choke on any other brace in the user's text.
        wording = marker.missing_message or f"{name} {{id}} was not found"
        detail = wording.replace("{0}", "{id}").replace("{id}", id).replace("  ", " ")
        if marker.on_missing is OnMissing.RAISE:
            raise RequiredDataMissingException(detail)
        if marker.on_missing is OnMissing.WAIT and not self._call.awaits_response:
            limit = self.changes.store.config.service.wait_for_start
            early = StreamNotStarted(f"{detail}. A command waits {limit:g} s for that (service.wait_for_start).")
            early.load = required
            raise early
        return ProblemDetails(detail=detail, status=400 if marker.on_missing is OnMissing.PROBLEM_400 else 404)

    async def halt(self, stop: HandlerContinuation | ProblemDetails, outgoing: list[Any]) -> bool:
        self.stop, self.response = stop, None
        self.changes.discard()
        await self.changes.rollback()
        self.changes.publish_returned(outgoing)
        return False

    def _place_plain_values(self, returned: Returned, step: Step) -> None:
        """Make each of the handler's plain values the response, an event or a message."""
        by_type, plain = returned.by_type, returned.plain if step is self.plan.handle else []
        if self.changes.appends and (plain or Events in by_type or StartStream in by_type):
            lists = (plain, *by_type.get(Events, ()), *(start.events for start in by_type.get(StartStream, ())))
            _refuse_repeats(self.changes, [value for values in lists for value in values], step)
        self.response = returned.response or self.response
        are_events = self.plan.plain_values_are_events and Events not in by_type
        if plain and self._call.awaits_response and self.response is None:
            self.response, plain = pick_response(self._call, plain, are_events, self.changes.store)
        if plain:
            by_type.setdefault(Events if are_events else OutgoingMessages, []).append(plain)


def _refuse_repeats(changes: Changes, returned: list[Any], step: Step) -> None:
    appended = {id(append.event) for append in changes.appends}
    for value in returned:
        if id(value) in appended:
            raise BusException(
                f"{step.name} both appended and returned the same {type(value).__name__}. Do one or the other; "
                "to publish it as well, return it in OutgoingMessages."
            )
