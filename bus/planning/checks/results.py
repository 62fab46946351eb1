"""Warnings about a plan: values that would not do what their author meant, and steps that disagree about None."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bus.codec.annotations import is_subclass, location, name_of
from bus.codec.records import encoding_problem, is_record
from bus.errors import ConfigurationException
from bus.model.results import (
    CreationResponse,
    Events,
    Outgoing,
    OutgoingMessages,
    Reply,
    SideEffect,
    StartStream,
    UpdatedAggregate,
)
from bus.planning.application import Application
from bus.planning.builder import plain_records
from bus.planning.checks.applied import is_applied, is_only_message, never_sent
from bus.planning.conventions import AHEAD
from bus.planning.plan import Load, Plan, Step
from bus.planning.signatures import flatten
from bus.planning.source_code import Alternatives, Value, annotated_results, appended_by, written_results
from bus.planning.web_refusals import web_refusals
from bus.text.spelling import with_article

_RESPONSES = (Reply, UpdatedAggregate, CreationResponse)
_COMPLAINTS = (bool, str, bytes, dict, set, frozenset, BaseException, type)


def check_plans(plans: Sequence[Plan], application: Application, methods: Mapping[Plan, str] | None = None) -> None:
    """`methods` has the HTTP method of each endpoint."""
    checks = [_Check(plan, (methods or {}).get(plan), application) for plan in plans]
    sent = {cls for check in checks for cls in check.sent()}
    found = [warning for check in checks for warning in check.warnings(is_sent=check.plan.message_type in sent)]
    application.warnings += [warning for warning in dict.fromkeys(found) if warning not in application.warnings]


def _plain(values: Sequence[Value]) -> list[Any]:
    return [value.kind for value in values if value.holder is None]


def _held(results: Alternatives, holder: type) -> list[type]:
    return plain_records(value.kind for values in results for value in values if value.holder is holder)


class _Check:
    def __init__(self, plan: Plan, method: str | None, application: Application) -> None:
        self.plan = plan
        self._method = method
        self._application = application
        self._has_destination = application.router.has_destination
        self._steps = plan.steps
        self._written = {step: written_results(step.function, step.signature.owner) for step in self._steps}
        self._broken_effects: list[str] = []
        for kind in dict.fromkeys(value.kind for values in self._results(plan.handle) for value in values):
            if is_subclass(kind, SideEffect):
                self._add_effect(kind)

    def _add_effect(self, kind: type) -> None:
        try:
            step = self.plan.side_effect(kind)
        except ConfigurationException as error:
            # An annotation may name a parent, which is never run itself.
            if any(Value(kind) in values for values in self._written[self.plan.handle]):
                self._broken_effects += error.mistakes
        else:
            self._steps.append(step)
            self._written[step] = written_results(step.function, kind)

    def _results(self, step: Step) -> Alternatives:
        return annotated_results(step.signature.returns) + self._written[step]

    def sent(self) -> list[type]:
        held = [cls for step in self._steps for cls in _held(self._written[step], OutgoingMessages)]
        plain = [cls for values in self._results(self.plan.handle) for cls in plain_records(_plain(values))]
        return held + [cls for cls in plain if cls is not self.plan.message_type]

    def warnings(self, *, is_sent: bool) -> Iterator[str]:
        yield from self._broken_effects
        for step in self._steps:
            if step is self.plan.handle:
                texts = [text for values in self._results(step) for text in self._of_handle(values, is_sent=is_sent)]
            else:
                texts = list(self._of_early(step) if step.phase in AHEAD else self._of_late(step))
            for text in (*texts, *self._of_explicit(step), *self._of_missing(step)):
                yield f"{location(step.function)} {text}"

    def _of_explicit(self, step: Step) -> Iterator[str]:
        """What it says outright is an event, or a message."""
        appended = plain_records(appended_by(step.function, step.signature.owner))
        for cls in (*_held(self._written[step], Events), *appended):
            if is_only_message(cls, self._application):
                yield f"appends a message: {never_sent(cls)}"
        for cls in _held(self._written[step], OutgoingMessages):
            if not self._has_destination(cls):
                yield (
                    f"sends {cls.__name__}, which has no route and no handler, so it would be a dead letter. "
                    f'Add a [[route]] with message = "{cls.__name__}", or a handler.'
                )

    def _of_handle(self, values: Sequence[Value], *, is_sent: bool) -> Iterator[str]:
        plan, kinds = self.plan, _plain(values)
        records = [cls for cls in plain_records(kinds) if not (plan.around and cls is plan.handle.signature.owner)]
        for kind in kinds:
            if is_subclass(kind, BaseException):
                yield f"returns {with_article(kind.__name__)}, which fails nothing. Raise it, or return ProblemDetails."
        if self._method == "GET":
            return
        if not plan.plain_values_are_events or Events in kinds:
            # Nobody waits for the answer to a forwarded event, or to a message that another handler sends.
            may_answer = not (plan.wraps_event or is_sent or any(is_subclass(kind, _RESPONSES) for kind in kinds))
            writes = bool(plan.writes) or StartStream in kinds
            for cls in records:
                yield from self._of_message(cls, is_answer=bool(self._method) or (may_answer and not writes))
        # A value whose class is not known may be an Events, beside which plain values are messages.
        elif Any not in kinds or not {Any, Events} & set(plan.returned_types):
            for cls in records:
                if is_only_message(cls, self._application):
                    yield f"appends a message: {never_sent(cls)}"

    def _of_message(self, cls: type, *, is_answer: bool) -> Iterator[str]:
        name = cls.__name__
        if self._has_destination(cls):
            if problem := encoding_problem(cls):
                yield f"returns {with_article(name)}, which cannot be sent: {problem}"
        elif is_applied(cls, self._application):
            yield (
                f"returns the event {name} beside Events, so it would not be appended. Put it among them."
                if self.plan.plain_values_are_events
                else f"returns the event {name}, but takes no one write aggregate to append it to, so it would not be "
                "stored. Take one, or return StartStream; if it is the response, return Reply(value)."
            )
        elif not is_answer and cls not in self._application.catalog.aggregates:
            yield (
                f"returns {with_article(name)}, which has no route and no handler, so from a queue it would be "
                f'a dead letter. Add a [[route]] with message = "{name}"; if it is the response, return Reply(value).'
            )

    def _of_early(self, step: Step) -> Iterator[str]:
        directives = (*self._application.context.directives, *_RESPONSES, *web_refusals())
        suspects = step.untaken if step.phase == "validate" else step.verdicts
        kinds = [each for output in suspects for kind in output.kind for each in flatten(kind)]
        if Any in kinds and object not in [kind for output in suspects for kind in output.kind]:
            kinds.append(list)  # A collection that does not say what it holds.
        kinds += [kind for output in step.untaken for kind in output.kind if self._has_use(kind)]
        if step.outputs == step.untaken:
            written = [kind for values in self._written[step] for kind in _plain(values)]
            declared = [kind for output in step.outputs for kind in output.kind]
            kinds += [k for k in written if (is_record(k) or is_subclass(k, _COMPLAINTS)) and k not in declared]
        given = [kind for parameter in step.signature.parameters for kind in parameter.parts.types if is_record(kind)]
        dropped = [
            kind for kind in kinds if kind is not Any and kind not in given and not is_subclass(kind, directives)
        ]
        for kind in dropped[:1]:
            if self._has_use(kind):
                yield self._dropped(kind)
            else:
                yield (
                    f"returns {with_article(name_of(kind))}, which stops nothing, and which no later step takes. "
                    "To refuse the message, return ProblemDetails or HandlerContinuation.STOP; to pass data on, "
                    "annotate the result and take it in a later step."
                )

    def _has_use(self, kind: Any) -> bool:
        return is_record(kind) and (self._has_destination(kind) or is_applied(kind, self._application))

    def _dropped(self, cls: type) -> str:
        holder = "Events" if is_applied(cls, self._application) else "OutgoingMessages"
        return f"returns {with_article(cls.__name__)}, which is dropped. Put it in {holder}."

    def _of_late(self, step: Step) -> Iterator[str]:
        kinds = [kind for values in self._results(step) for kind in _plain(values)]
        if step.phase not in ("after_commit", "finally_"):
            yield from map(self._dropped, plain_records(kinds))
            return
        acted_on = (*self._application.context.directives, *_RESPONSES)
        for kind in kinds:
            if (is_record(kind) or is_subclass(kind, acted_on)) and not is_subclass(kind, (Outgoing, OutgoingMessages)):
                yield (
                    f"returns {with_article(kind.__name__)}, which is dropped, since the commit is over by then. "
                    "Put a message in OutgoingMessages, and return anything else from `after`."
                )

    def _of_missing(self, step: Step) -> Iterator[str]:
        for load in self.plan.loads if step is self.plan.handle else ():
            if load.fetch and not (load.optional or load.required or load.aggregate.can_be_blank):
                name = load.aggregate.cls.__name__
                yield (
                    f"takes `{load.name}`, but a {name} cannot be built with no events, so it may be None. "
                    f"Write {name} | None or required=True, or give every field a default."
                )
        if step is self.plan.handle or step.phase == "finally_":
            return
        for load in (each for each in step.requires if isinstance(each, Load)):
            if not load.required and (load.optional or not load.fetch):
                name = load.kind.cls.__name__
                effect = "it is skipped" if step.phase == "after_commit" else "the message is stopped"
                yield (
                    f"takes {name}, which {self.plan.handle.name} allows to be missing, and then {effect}. "
                    f"Take {name} | None in both, or in neither."
                )
