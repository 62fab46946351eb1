"""The steps of an attempt up to its commit, and what becomes of the values that they return."""

from typing import Any

from bus.codec.annotations import is_subclass, name_of
from bus.errors import BusException, ProblemDetails, RequiredDataMissingException
from bus.features.boundaries.load import load_boundary
from bus.handling.apply_results import DIRECTIVES, Returned
from bus.handling.call_step import Runner
from bus.model.declarations import names_of
from bus.model.envelope import Envelope
from bus.model.identity import id_text
from bus.model.markers import OnMissing
from bus.model.reply import RESPONSE_TYPE_HEADER
from bus.model.results import HandlerContinuation, Reply, SideEffect, UpdatedAggregate
from bus.planning.conventions import AHEAD
from bus.planning.plan import MESSAGE, Call, Loaded, Output, Step, takes
from bus.postgres.database import Connection
from bus.store.aggregates import Want
from bus.store.changes import OpenStream, Workspace
from bus.store.session import Session
from bus.telemetry.tracing import ProcessSpan
from bus.text.unicode import storable

_LISTS = ("list", "List", "Sequence")


class NotPure(Exception):
    """A step of a chained attempt returned something that must not happen on uncommitted state."""


class Decision:
    def __init__(self, call: Call, envelope: Envelope, workspace: Workspace, span: ProcessSpan) -> None:
        store, message = workspace.store, call.message
        self._call = call
        self._workspace = workspace
        self._span = span
        self.session = Session(workspace, handlers=True)
        values = {MESSAGE: message, Envelope: envelope, Session: self.session, **store.services.supplied}
        if call.plan.wraps_event:
            values[call.plan.message_type] = message.data
        if call.arguments:
            values.update(call.arguments)
        self.runner = Runner(store, values)
        self.streams: dict[Loaded, OpenStream | None] = {}
        self.stop: HandlerContinuation | ProblemDetails | None = None
        self.response: Reply | UpdatedAggregate | None = None
        self.answered = call.invoked or envelope.reply_to is not None
        """Whether anybody waits for a response."""
        self.must_be_pure = False

    def wants(self) -> dict[Loaded, Want]:
        """The streams to load. One whose id is None is simply missing."""
        wants = {}
        for load in self._call.plan.streams:
            if load.read_id and (id := load.read_id(self._call)) is not None:
                wants[load] = self._workspace.want(load.aggregate, id, by_key=load.by_key)
        return wants

    async def make(self) -> None:
        """Run the steps on the loaded `streams`, leaving what they want written in the workspace."""
        plan = self._call.plan
        self._open_streams()
        for step in (*plan.ahead, plan.handle, *plan.after):
            if not await self._run(step):
                return

    def _open_streams(self) -> None:
        call, workspace, values = self._call, self._workspace, self.runner.values
        if workspace.transaction is not None:
            values[Connection] = workspace.transaction.connection
        for load in call.plan.streams:
            stream = self.streams.get(load)
            if load.write is None:
                values[load] = workspace.for_reading(stream, load.aggregate)
                continue
            id = load.read_id(call) if load.read_id and not load.by_key else None
            expected = load.read_version(call) if load.read_version else None
            handle = values[load.handle] = workspace.for_writing(stream, load.aggregate, id, expected)
            values[load] = handle.aggregate
            if stream is not None and load.write.always_enforce_consistency:
                stream.always_check = True

    async def _run(self, step: Step) -> bool:
        """False if the message is stopped."""
        values = self.runner.values
        if step.boundary is not None and step.boundary not in values:
            await self._load_boundary(step.boundary)
        for required in step.requires:
            if values.get(required) is None:
                return await self._stop(self._missing(required, step), [])
        if self._span.recording:
            with self._span.child(step.name):
                result = await self.runner.call(step)
        else:
            result = await self.runner.call(step)
        if step.phase in AHEAD and result is not None:
            _refuse_unheeded(step, result, self._call.message)
        if step.outputs:
            result = self._hand_on(step, result)
        if result is None:
            return True
        if type(result) is list and step is self._call.plan.handle and self._is_asked_for(result):
            result = Reply(result)
        returned = Returned(result)
        if returned.stop is not None:
            return await self._stop(returned.stop, returned.outgoing)
        if self.must_be_pure and (returned.effects or returned.starts):
            raise NotPure
        self._take(returned, step)
        for effect in returned.effects:
            execute = self._call.plan.side_effect(type(effect))
            if Connection not in values and takes([execute], Connection):
                values[Connection] = (await self._workspace.begin()).connection
            values[SideEffect] = effect
            if not await self._run(execute):
                return False
        return True

    def _is_asked_for(self, values: list[Any]) -> bool:
        """Whether the caller wants the list itself. Taken apart, it would answer with its first item."""
        call = self._call
        if not self.answered or call.plan.plain_values_are_events:
            return False
        asked = getattr(call.response_type, "__name__", None) or call.envelope.headers.get(RESPONSE_TYPE_HEADER)
        return asked in _LISTS and not any(isinstance(v, (*DIRECTIVES, Reply, UpdatedAggregate)) for v in values)

    def _hand_on(self, step: Step, result: Any) -> Any:
        """Keep the step's data for later steps, and give back the rest of its result."""
        is_tuple = isinstance(result, tuple) and (
            step.outputs[0].position is not None or any(isinstance(item, DIRECTIVES) for item in result)
        )
        items = list(result) if is_tuple else [result]
        for output in step.outputs:
            place = output.position or 0
            as_annotated = is_tuple == (output.position is not None) and place < len(items)
            if as_annotated and not isinstance(items[place], DIRECTIVES):
                self.runner.values[output], items[place] = items[place], None
        return items

    async def _load_boundary(self, load: Loaded) -> None:
        values = self.runner.values
        if (query := values.get(load.query)) is None:
            raise BusException(f"{self._call.plan.name} has a BoundaryModel, but no step returned its query")
        with self._span.child("load boundary"):
            blank = not load.optional and not load.required
            boundary = await load_boundary(self._workspace, load.aggregate, query, blank_if_empty=blank)
        values[load], values[load.handle] = boundary.aggregate, boundary

    def _missing(self, required: Loaded | Output, step: Step) -> ProblemDetails:
        if isinstance(required, Output):
            raise RequiredDataMissingException(
                f"{required.step} returned no {name_of(required.kind[0])}, and {step.name} needs one. "
                "Stop the message in an earlier step, or allow None."
            )
        marker, name = required.marker, required.aggregate.cls.__name__
        value = required.read_id(self._call) if required.read_id else None
        id = "" if value is None else storable(id_text(value))
        # Not str.format, which would choke on any other brace in the user's text.
        detail = (marker.missing_message or f"{name} {{id}} was not found").replace("{id}", id).replace("  ", " ")
        if marker.on_missing is OnMissing.RAISE:
            raise RequiredDataMissingException(detail)
        return ProblemDetails(detail=detail, status=400 if marker.on_missing is OnMissing.PROBLEM_400 else 404)

    async def _stop(self, stop: HandlerContinuation | ProblemDetails, outgoing: list[Any]) -> bool:
        self.stop, self.response = stop, None
        self._workspace.discard()
        await self._workspace.rollback()
        self._workspace.publish_returned(outgoing)
        return False

    def _take(self, returned: Returned, step: Step) -> None:
        plan, workspace = self._call.plan, self._workspace
        events, plain = returned.events or [], returned.plain if step is plan.handle else []
        if workspace.appends and (events or plain or returned.starts):
            _refuse_repeats(workspace, [*events, *plain, *(e for s in returned.starts for e in s.events)], step)
        self.response = returned.response or self.response
        are_events = plan.plain_values_are_events and returned.events is None
        if plain and self.answered and self.response is None:
            plain = self._pick_response(plain, are_events)
        for start in returned.starts:
            workspace.start(workspace.store.catalog.aggregate(start.aggregate), start.id, start.events)
        if events := plain if are_events else events:
            if plan.events_target is None:
                raise BusException(
                    f"{step.name} returned Events, but the handler has no one write aggregate to append them to. "
                    "Take one as Annotated[Order, WriteAggregate()], or append to an EventStream."
                )
            self.runner.values[plan.events_target.handle].append(*events)
        workspace.publish_returned(returned.outgoing if are_events else [*returned.outgoing, *plain])

    def _pick_response(self, plain: list[Any], are_events: bool) -> list[Any]:
        """Set the response from among the plain values, and give back those still to be stored or sent."""
        call, application = self._call, self._workspace.store.application
        asked_name = call.envelope.headers.get(RESPONSE_TYPE_HEADER)
        asked = [
            value
            for value in plain
            if is_subclass(type(value), call.response_type) or names_of(type(value))[0] == asked_name
        ]
        homeless = [] if are_events else [v for v in plain if not application.router.has_destination(type(v))]
        if not (asked or homeless):
            return plain
        self.response = Reply(chosen := (asked or homeless)[0])
        if are_events and type(chosen) in application.catalog.events:
            return plain
        return [value for value in plain if value is not chosen]


def _refuse_unheeded(step: Step, result: object, message: object) -> None:
    """Each is meant to change what happens, and going on as if it had not been returned would be unsafe."""
    if result is False and step.phase == "validate" and not step.outputs:
        raise BusException(
            f"{step.name} returned False, which stops nothing. Return ProblemDetails or HandlerContinuation.STOP."
        )
    if type(result) is type(message) and result is not message:
        raise BusException(
            f"{step.name} returned another {type(result).__name__}, but a message cannot be replaced. "
            "Return the changed values in a class of their own, and take that in `handle`."
        )


def _refuse_repeats(workspace: Workspace, returned: list[Any], step: Step) -> None:
    appended = {id(append.event) for append in workspace.appends}
    for value in returned:
        if id(value) in appended:
            raise BusException(
                f"{step.name} both appended and returned the same {type(value).__name__}. Do one or the other; "
                "to publish it as well, return it in OutgoingMessages."
            )
