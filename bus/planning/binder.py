"""The only binder: for each parameter of a function, it asks the suppliers in turn where the value comes from."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

from bus.codec.annotations import name_of
from bus.model.declarations import noted
from bus.planning.plan import Load, Output, Step
from bus.planning.protocols import fits, is_protocol
from bus.planning.services import Provider
from bus.planning.signatures import BadParameter, Parameter, Signature, signature_of


@dataclass
class StepDraft:
    """The step being bound. Suppliers add what must be ready before it runs."""

    signature: Signature
    phase: str
    is_async: bool
    providers: list[Provider] = field(default_factory=list)
    fetches: list[Load] = field(default_factory=list)
    requires: list[Load | Output] = field(default_factory=list)
    tolerates: list[Load | Output] = field(default_factory=list)


SKIP = object()
"""In place of a key: pass no argument."""


class Supplier(NamedTuple):
    """One place that values come from."""

    key_for: Callable[[Parameter, StepDraft], Any]
    """The key of the parameter's value, or None if it is not this supplier's. It may raise BadParameter."""
    pure: bool = True
    """False if a step could have an effect through the value."""
    offers: Callable[[StepDraft], Sequence["Offer"]] = lambda _: ()
    """What it has that a parameter may ask for by a Protocol."""


class Offer(NamedTuple):
    kind: Any
    title: str
    name: str | None = None
    """A parameter of this name means this one, if several fit."""


class Binder:
    def __init__(self, suppliers: Sequence[Supplier], advice: str, mistakes: list[str]) -> None:
        """`advice` ends the mistake for a parameter that no supplier claims."""
        self.mistakes = mistakes
        self._suppliers = suppliers
        self._advice = advice
        self.constructors: dict[type, Step] = {}

    def bind(self, signature: Signature, phase: str, *, first: Any = None, outputs: Sequence[Output] = ()) -> Step:
        """`first` is the key of an argument that goes before the signature's parameters."""
        function, instance = signature.function, self._constructor(signature)
        variants = (function, inspect.unwrap(function))
        is_async = any(inspect.iscoroutinefunction(f) or inspect.isasyncgenfunction(f) for f in variants)
        if (blocking := bool(noted(function, "blocking"))) and is_async:
            self.mistakes.append(signature.mistake("is async, so it cannot be @blocking. Make it a plain def."))
        draft = StepDraft(signature, phase, is_async)
        positional, keywords = [] if first is None else [first], {}
        pure, by_keyword = not (is_async or blocking) and (instance is None or instance.pure), phase == "factory"
        for parameter in signature.parameters:
            try:
                key, is_pure = self._supply(parameter, draft)
            except BadParameter as error:
                self.mistakes.append(signature.mistake(f"takes `{parameter.name}`, {error}"))
                continue
            pure, by_keyword = pure and is_pure, by_keyword or parameter.keyword_only or key is SKIP
            if not by_keyword:
                positional.append(key)
            elif key is not SKIP:
                keywords[parameter.name] = key
        return Step(
            *(signature.name, phase, signature, function, instance, tuple(positional), MappingProxyType(keywords)),
            *(tuple(draft.providers), tuple(outputs), tuple(draft.fetches), tuple(draft.requires)),
            *(tuple(draft.tolerates), blocking, pure),
        )

    def _constructor(self, signature: Signature) -> Step | None:
        if signature.owner is None or not signature.needs_instance:
            return None
        if signature.owner not in self.constructors:
            self.constructors[signature.owner] = self.bind(signature_of(signature.owner), "__init__")
        return self.constructors[signature.owner]

    def _supply(self, parameter: Parameter, draft: StepDraft) -> tuple[Any, bool]:
        for supplier in self._suppliers:
            if (key := supplier.key_for(parameter, draft)) is not None:
                return key, supplier.pure
        if (offer := self._fitting(parameter, draft)) is not None:
            parts = parameter.parts._replace(types=(offer.kind,))
            return self._supply(replace(parameter, annotation=offer.kind, parts=parts), draft)
        if parameter.has_default:
            return SKIP, True
        if parameter.annotation is None:
            raise BadParameter("which has no annotation. Arguments are chosen by type, so add one.")
        raise BadParameter(f"of type {name_of(parameter.annotation)}, which nothing {self._advice}")

    def _fitting(self, parameter: Parameter, draft: StepDraft) -> Offer | None:
        if not (protocols := [kind for kind in parameter.parts.types if is_protocol(kind)]):
            return None
        offers = (offer for supplier in self._suppliers for offer in supplier.offers(draft))
        found = [offer for offer in offers if any(fits(offer.kind, kind) for kind in protocols)]
        found = [offer for offer in found if offer.name == parameter.name] or found
        if len(found) > 1 and not parameter.has_default:
            names = [f"`{offer.name}`" for offer in found if offer.name]
            raise BadParameter(
                f"a {name_of(protocols[0])}, which {' and '.join(offer.title for offer in found)} each fit. "
                f"Annotate it with the class that it means{', or name it ' * bool(names)}{' or '.join(names)}."
            )
        return found[0] if len(found) == 1 else None
