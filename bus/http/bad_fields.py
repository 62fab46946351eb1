"""All that is wrong with a request. It is looked for only once the request has been refused for the first thing."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from starlette.requests import Request

from bus.codec.faults import MISSING, MOST_FAULTS, faults_in, sentence
from bus.codec.lenient import convert, parse_body
from bus.codec.scalars import Refusal
from bus.errors import InvalidMessageException
from bus.http.calls import Given, given_in, idempotency_key
from bus.http.endpoints import Endpoint
from bus.http.parameters import REQUIRED, UrlValue
from bus.http.preconditions import IF_MATCH, IF_NONE_MATCH, listed_tags
from bus.planning.plan import Load

_LARGEST_BODY = 1024 * 1024
"""A larger one is not gone through a second time."""


class BadFields:
    def __init__(self, endpoint: Endpoint, request: Request, check_id: Callable[[Load, object], None]) -> None:
        self._endpoint = endpoint
        self._request = request
        self._check_id = check_id
        self._found: dict[tuple[str, str], str] = {}
        self._is_cut_short = False
        self._given: Given = {}
        self._by_key = {endpoint.source.key_of(value.field): value for value in endpoint.values if value.field}

    def search(self, body: bytes, nesting: int, first: str) -> dict[str, Any]:
        """The members to add to the problem. `first` is the error that refused the request."""
        self._in_headers()
        self._in_url()
        members = self._in_message(body, nesting) if self._endpoint.plan.message_type else {}
        self._in_ids(members)
        found = self._found or {("body", ""): first}
        errors = [{"in": part, "field": field, "detail": detail} for (part, field), detail in found.items()]
        is_cut_short = self._is_cut_short or len(errors) > MOST_FAULTS
        return {"errors": errors[:MOST_FAULTS]} | ({"truncated": True} if is_cut_short else {})

    def _add(self, part: str, field: str, detail: object) -> None:
        self._found.setdefault((part, field), sentence(str(detail)))

    def _add_for(self, value: UrlValue, detail: object) -> None:
        self._add("path" if value.in_route else "query", value.name, detail)

    def _in_headers(self) -> None:
        readers: dict[str, Callable[[], object]] = {
            "Idempotency-Key": lambda: idempotency_key(self._endpoint, self._request),
            IF_MATCH: lambda: listed_tags(self._endpoint, self._request, IF_MATCH),
            IF_NONE_MATCH: lambda: listed_tags(self._endpoint, self._request, IF_NONE_MATCH),
        }
        for name, read in readers.items():
            try:
                read()
            except InvalidMessageException as error:
                self._add("header", name, error)

    def _in_url(self) -> None:
        """A value that fills a field is judged with the message, whose class may have rules of its own."""
        for value in self._endpoint.values:
            try:
                self._given |= given_in(self._request, [value])
            except InvalidMessageException as error:
                self._add_for(value, error)
            if value.field is None and value in self._given:
                for fault in faults_in(value.annotation, self._given[value])[0]:
                    self._add_for(value, fault.reason)
            elif value.field is None and value.default is REQUIRED:
                self._add_for(value, MISSING)

    def _in_message(self, body: bytes, nesting: int) -> dict[str, Any]:
        """Gives the message's members, by their keys."""
        sent = self._parsed(body, nesting)
        members = dict(self._with_url(sent or {}))
        faults, is_cut_short = faults_in(self._endpoint.plan.message_type, members)
        self._is_cut_short |= is_cut_short
        only_url = self._endpoint.method == "GET" or (self._endpoint.method == "DELETE" and not body)
        for fault in faults:
            value = self._by_key.get(str(fault.path[0])) if fault.path else None
            if value is not None and (value in self._given or only_url):
                self._add_for(value, fault.reason)
            elif sent is not None:
                self._add("query" if self._endpoint.method == "GET" else "body", fault.field, fault.reason)
        return members

    def _parsed(self, body: bytes, nesting: int) -> dict[str, Any] | None:
        if len(body) > _LARGEST_BODY:
            self._is_cut_short = True
            return None
        headers = self._request.headers
        try:
            sent = parse_body(body, headers.get("content-type"), headers.get("content-encoding"), nesting)
        except InvalidMessageException as error:
            self._add("body", "", error)
            return None
        if isinstance(sent, dict):
            return sent
        faults, is_cut_short = faults_in(self._endpoint.plan.message_type, sent)
        self._is_cut_short |= is_cut_short
        for fault in faults:
            self._add("body", fault.field, fault.reason)
        return None

    def _with_url(self, sent: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, item in sent.items():
            field = key
            with suppress(Refusal):
                field = self._endpoint.source.shape.field_for(key) or key
            if (value := self._by_key.get(field)) is None or value not in self._given:
                yield (key if field in sent else field), item
            elif item is not None and _differ(value, item, self._given[value]):
                self._add("body", field, "Differs from the value in the URL. Leave it out")
        yield from ((key, self._given[value]) for key, value in self._by_key.items() if value in self._given)

    def _in_ids(self, members: dict[str, Any]) -> None:
        source = self._endpoint.source
        for load in self._endpoint.plan.by_id:
            value = next((each for each in self._given if source.member_of(each) == load.member), None)
            key = source.key_of(load.member)
            try:
                sent = members.get(key) if value is None else self._given[value]
                id = convert(value.annotation if value else source.members.get(load.member, Any), sent, name=key)
            except InvalidMessageException:
                continue  # That has been reported.
            try:
                self._check_id(load, id)
            except InvalidMessageException as error:
                self._add("body", key, error) if value is None else self._add_for(value, error)


def _differ(value: UrlValue, in_body: object, in_url: object) -> bool:
    try:
        wanted = convert(value.annotation, in_url, name=value.name)
    except InvalidMessageException:
        return False
    with suppress(InvalidMessageException):
        return bool(convert(value.annotation, in_body, name=value.name) != wanted)
    return True
