"""Building the plans of a service's endpoints. It needs no server."""

import inspect
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from starlette.requests import Request
from starlette.routing import compile_path

from bus.codec.annotations import is_subclass, location
from bus.codec.records import encoding_problem, is_record
from bus.codec.shapes import fold_name
from bus.errors import ConfigurationException, collecting
from bus.http.own_responses import marking_responses
from bus.http.parameters import RequestSource, UrlValue
from bus.http.patches import review_patch
from bus.http.response_types import Responses, settle_responses
from bus.model.results import DocumentResult, SideEffect, StartStream
from bus.planning.application import Application
from bus.planning.builder import build_plan, with_guessed_lanes
from bus.planning.caller import resembles_caller
from bus.planning.checks.names import check_steps_are_used
from bus.planning.checks.results import check_plans
from bus.planning.conventions import AHEAD, DeclaredEndpoint, Home, signature_in, steps_of
from bus.planning.loads import marker_of
from bus.planning.plan import CALLER, Load, Plan, takes
from bus.planning.signatures import Signature
from bus.planning.suppliers import PER_MESSAGE, PlanContext
from bus.store.session import Session

OPENAPI_PATH = "/openapi.json"


@dataclass(eq=False)
class Endpoint:
    method: str
    path: str
    plan: Plan
    source: RequestSource
    values: list[UrlValue]
    responses: Responses
    description: str | None
    public: bool

    @cached_property
    def takes_caller(self) -> bool:
        effects = [kind for kind in self.plan.returned_types if is_subclass(kind, SideEffect)]
        executed = [self.plan.side_effect(kind) for kind in effects if hasattr(kind, "execute")]
        return takes([*self.plan.steps, *executed], CALLER)

    @cached_property
    def takes_request(self) -> bool:
        return takes(self.plan.steps, Request)

    @cached_property
    def may_open_more(self) -> bool:
        """Whether its steps could read or write something that no parameter declares."""
        may_write = any(
            kind is Any or is_subclass(kind, (StartStream, DocumentResult)) for kind in self.plan.returned_types
        )
        return takes(self.plan.steps, Session) or (may_write and self.target is None)

    @cached_property
    def target(self) -> Load | None:
        """What a request is for: rather what it writes, and rather what its path names last."""
        in_path = [self.source.member_of(value) for value in self.values if value.in_route]

        def rank(load: Load) -> tuple[bool, int]:
            return load.write is not None, in_path.index(load.member) if load.member in in_path else -1

        return max(self.plan.by_id, key=rank, default=None)

    @property
    def template(self) -> str:
        """The path without convertors, such as the `:path` of `{name:path}`."""
        return compile_path(self.path)[1]


class _Found(NamedTuple):
    method: str
    path: str
    home: Home
    signature: Signature
    route: list[str]
    message_type: type | None
    public: bool


def plan_endpoints(application: Application) -> list[Endpoint]:
    """In the order in which they are matched. Raises ConfigurationException with every mistake."""
    mistakes: list[str] = []
    found = []
    for home, name, method, path, public in application.each(DeclaredEndpoint):
        with collecting(mistakes):
            signature = signature_in(home, name)
            route = _route_names(path, signature)
            message_type = _message_type(home, signature, route, application)
            found.append(_Found(method, path, home, signature, route, message_type, public))
    mistakes += _unguarded(found, application)
    # Bodies count as messages, so that a step which takes one endpoint's body is left out of the others' plans.
    bodies = {each.message_type for each in found if each.message_type}
    context = replace(application.context, messages=application.context.messages | bodies)
    endpoints = []
    for each in found:
        with collecting(mistakes):
            endpoints.append(_build(each, application, context))
    served = {("GET", OPENAPI_PATH): "the OpenAPI document"}
    for endpoint in endpoints:
        endpoint.plan = with_guessed_lanes(endpoint.plan, endpoint.source, application.catalog)
        key = endpoint.method, re.sub(r"\{\w+", "{", endpoint.path)
        if key in served:
            mistakes.append(
                f"{endpoint.plan.location} serves {endpoint.method} {endpoint.path}, and so does {served[key]}. "
                "Change one's path."
            )
        served[key] = endpoint.plan.location
    if mistakes:
        raise ConfigurationException(mistakes)
    plans = [endpoint.plan for endpoint in endpoints]
    check_plans(plans, application, {e.plan: e.method for e in endpoints})
    check_steps_are_used([each.home for each in found], application, plans)
    # /orders/open goes ahead of /orders/{id}, wherever the two were written.
    return sorted(endpoints, key=lambda e: [(":path}" in part, "{" in part) for part in e.path.split("/")])


def _unguarded(found: list[_Found], application: Application) -> list[str]:
    """Signs that `options.authenticate` was meant to be called, say in a module that is not scanned."""
    if application.options._authentication is not None:
        return []
    fix = "Call options.authenticate in a `configure` that service.handlers covers."
    for each in found:
        if any(p.name == "caller" and p.parts.only is each.message_type for p in each.signature.parameters):
            application.warnings.append(each.signature.mistake(f"reads `caller` from the request as it is sent. {fix}"))
    closed = [each for each in found if not each.public]
    if 0 < len(closed) < len(found):
        return [closed[0].signature.mistake(f"lacks the public=True of other routes, but nothing protects it. {fix}")]
    return []


def _route_names(path: str, signature: Signature) -> list[str]:
    try:
        _, template, convertors = compile_path(path)
        if template.count("{") != len(convertors) or template.count("}") != len(convertors):
            raise ValueError("a brace holds no name")
    except (AssertionError, KeyError, ValueError) as error:
        raise signature.error(
            f'has the path {path!r}, which is not valid: {error}. Write it as "/orders/{{order_id}}".'
        ) from None
    return list(convertors)


def _message_type(home: Home, signature: Signature, route: list[str], application: Application) -> type | None:
    """The first Struct, dataclass or model that nothing else supplies."""
    supplied = {*PER_MESSAGE, *application.context.providers, *application.catalog.aggregates}
    layers: list[Home] = [home, *(middleware.cls for middleware in application.options._middleware)]
    for layer in layers:
        for phase, name in steps_of(layer):
            with suppress(ConfigurationException):  # Building the plan reports it.
                supplied.update(signature_in(layer, name).returned_types() if phase in AHEAD else ())
    for parameter in signature.parameters:
        if resembles_caller(parameter, application.context):
            continue
        kind: type = parameter.parts.only
        in_route = fold_name(parameter.name) in map(fold_name, route)
        if is_record(kind) and kind not in supplied and not in_route and marker_of(parameter) is None:
            if problem := encoding_problem(kind):
                raise ConfigurationException(f"{location(kind)} cannot be a request's body: {problem}")
            return kind
    return None


def _build(found: _Found, application: Application, context: PlanContext) -> Endpoint:
    method, path, home, signature, route, message_type, public = found
    source = RequestSource(message_type, signature, route, public=public)
    plan = build_plan(f"{method} {path}", signature, home, source, application.options._middleware, context)
    values, wrong = source.values_for(plan, all_fields=method in ("GET", "DELETE"))
    mistakes = list(map(signature.mistake, wrong))
    if method == "GET":
        if plan.writes:
            mistakes.append(signature.mistake("serves GET, which must not write. Use ReadAggregate(), or @post."))
        given = {source.key_of(value.field) for value in values if value.field}
        mistakes += [
            signature.mistake(f"serves GET, but a URL cannot hold the field `{key}`. Give it a default, or use @post.")
            for key in sorted(source.shape.required - given)
        ]
    if method == "PATCH":
        mistakes += review_patch(plan, signature, values, application)
    with collecting(mistakes):
        responses, mark = settle_responses(method, plan, signature, application)
    if mistakes:
        raise ConfigurationException(mistakes)
    plan = replace(plan, mark_response=marking_responses(mark))
    return Endpoint(method, path, plan, source, values, responses, inspect.getdoc(signature.function), public)
