"""If-Match and If-None-Match (RFC 9110). Each attempt checks what it loaded, and the commit that it still holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from starlette.requests import Request

from bus.errors import ConcurrencyException, InvalidMessageException
from bus.handling.apply_results import Deciding
from bus.http.callers import WatchedRequest
from bus.http.endpoints import Endpoint
from bus.http.etags import Version, subject_of
from bus.model.document_rows import DocumentGuard, document_lock
from bus.model.unit import stream_lock
from bus.store.cache import StreamRef
from bus.store.changes import Changes
from bus.store.documents import load_bases
from bus.store.open_documents import Head, OpenDocument

IF_MATCH, IF_NONE_MATCH = "If-Match", "If-None-Match"
_ANY = ["*"]
_TAG = re.compile(r'(?:W/)?"[^"\x00-\x20\x7f]*+"')
_TAGS = re.compile(rf"[ \t,]*+(?:{_TAG.pattern}[ \t]*+(?:,[ \t,]*+|$))++")
_STALE = "It has changed since you got that ETag. Nothing was done. Read it again, and send the new ETag."
_RULED_OUT = "If-None-Match rules out what is stored. Nothing was done."
_FOREIGN = "If-Match has no ETag of what this request concerns. Send the one that you got, unchanged and with no W/."


class PreconditionFailed(ConcurrencyException):
    """A 412. As a conflict, it counts as one in the metrics and leaves nothing under an idempotency key."""


def listed_tags(endpoint: Endpoint, request: Request, header: str) -> list[str] | None:
    """None if the header is absent. A step that takes the request may understand one that is malformed."""
    if not (values := request.headers.getlist(header)):
        return None
    if (text := ",".join(values).strip()) == "*":
        return _ANY
    if _TAGS.fullmatch(text):
        return _TAG.findall(text)
    if endpoint.takes_request or (endpoint.method, header) == ("GET", IF_NONE_MATCH):
        return []
    raise InvalidMessageException(f"{header} must be * or a list of ETags, each in its double quotes.")


def is_unchanged(endpoint: Endpoint, request: Request, etag: str) -> bool:
    """Whether a GET may be answered with 304."""
    tags = listed_tags(endpoint, request, IF_NONE_MATCH) or []
    return tags == _ANY or etag in [tag.removeprefix("W/") for tag in tags]


class _Condition(NamedTuple):
    header: str
    is_any: bool
    versions: list[Version]


class Preconditions:
    def __init__(self, endpoint: Endpoint, request: WatchedRequest, conditions: list[_Condition], keyed: bool) -> None:
        self._endpoint = endpoint
        self._request = request
        self._conditions = conditions
        self._may_be_repeat = keyed
        self._guarded: set[str] = set()

    @classmethod
    def of(cls, endpoint: Endpoint, request: WatchedRequest, *, keyed: bool) -> "Preconditions | None":
        conditions = []
        for header in (IF_MATCH,) if endpoint.method == "GET" else (IF_MATCH, IF_NONE_MATCH):
            if (tags := listed_tags(endpoint, request, header)) is not None:
                usable = tags if header == IF_MATCH else [tag.removeprefix("W/") for tag in tags]
                conditions.append(_Condition(header, tags == _ANY, [*filter(None, map(Version.in_tag, usable))]))
        return cls(endpoint, request, conditions, keyed) if conditions else None

    def check_loaded(self, decision: Deciding) -> None:
        """Before `handle`, on what the plan declares. Whatever a later step might still load is left open."""
        endpoint, stored = self._endpoint, _stored(decision.changes)
        for condition in self._conditions:
            subjects = self._subjects(condition, decision, stored)
            if condition.is_any:
                must_wait = endpoint.takes_request or (endpoint.target is None and endpoint.may_open_more)
            else:
                must_wait = not subjects and (
                    endpoint.takes_request or (bool(condition.versions) and endpoint.may_open_more)
                )
            if not must_wait:
                _require(condition, subjects)

    async def check_decided(self, decision: Deciding) -> None:
        """After the last step. From here on it is the commit's guards that hold the request to its condition."""
        changes = decision.changes
        await _load_unread(changes)
        stored = _stored(changes)
        for condition in self._conditions:
            subjects = self._subjects(condition, decision, stored)
            if condition.header.lower() in self._request.read and (condition.is_any or not subjects):
                continue  # A step has read it, and the tags are of its own making.
            try:
                _require(condition, subjects)
            except PreconditionFailed as error:
                # The change may be this very request's, made by another worker since the inbox was asked.
                error._hopeless, self._may_be_repeat = not self._may_be_repeat, False
                raise
            if self._endpoint.method != "GET":
                self._guarded |= {each.subject for each in subjects}
                _guard(changes, {each.subject for each in subjects})

    def explains(self, conflict: ConcurrencyException) -> PreconditionFailed | None:
        """For a conflict at the commit that was not tried again."""
        name = document_lock(*conflict._document) if conflict._document else stream_lock(conflict.stream_id or "")
        for condition in self._conditions if subject_of(name) in self._guarded else ():
            if condition.header == IF_MATCH and not condition.is_any:
                return PreconditionFailed(_STALE)
            if condition.header == IF_NONE_MATCH and condition.is_any and conflict.actual_version:
                return PreconditionFailed(_RULED_OUT)
        return None

    def _subjects(self, condition: _Condition, decision: Deciding, stored: dict[str, Version]) -> list[Version]:
        """What a condition is about: whatever its tags name, or for `*`, what the request is for."""
        if not condition.is_any:
            named = {each.subject for each in condition.versions}
            return [version for version in stored.values() if version.subject in named]
        changes, load = decision.changes, self._endpoint.target
        if load is not None and load.document:
            row = decision.documents.get(load)
            return [stored[document_lock(row.type, row.id)]] if row else []
        if load is not None:
            stream = decision.streams.get(load)
            return [stored[stream_lock(stream.id)]] if stream else []
        written = [stream_lock(stream.id) for stream in changes.streams.values() if stream.unsaved]
        written += [name for name, document, _ in _documents(changes) if document.unsaved]
        return [stored[name] for name in written or stored]


def _require(condition: _Condition, subjects: list[Version]) -> None:
    matches = [each.state is not None if condition.is_any else each in condition.versions for each in subjects]
    if condition.header == IF_NONE_MATCH:
        detail = _RULED_OUT if any(matches) else None
    elif subjects and all(matches):
        detail = None
    else:
        detail = (
            "If-Match is *, but there is nothing to match." if condition.is_any else _STALE if subjects else _FOREIGN
        )
    if detail is not None:
        error = PreconditionFailed(detail)
        error._hopeless = True
        raise error


def _stored(changes: Changes) -> dict[str, Version]:
    """What the attempt has loaded, by the name of its lock."""
    streams = {stream_lock(each.id): Version.of_stream(each.head) for each in changes.streams.values() if each.head}
    return streams | {name: Version.of(name, head.revision, head.stamp) for name, _, head in _documents(changes)}


def _documents(changes: Changes) -> Iterator[tuple[str, OpenDocument, Head]]:
    """Each with the stored state that a write of it would replace."""
    for each in changes.documents.opened.values() if changes.has_documents else ():
        if head := each.base or (each.readings[0].head if each.readings else None):
            yield document_lock(each.kind.name, each.id), each, head


async def _load_unread(changes: Changes) -> None:
    """What a step writes to without having read it."""
    await changes.settle_ids()
    if unread := [StreamRef(None, stream.id) for stream in changes.streams.values() if stream.head is None]:
        await changes.load(unread)
    if changes.has_documents:
        await load_bases(changes)


def _guard(changes: Changes, subjects: set[str]) -> None:
    """Have the commit refused if any of these has changed, even one that is only read or only appended to."""
    for stream in changes.streams.values():
        if subject_of(stream_lock(stream.id)) in subjects and not stream.started_as:
            stream.decided_on = stream.always_check = True
    for name, document, head in _documents(changes):
        if subject_of(name) in subjects:
            document.is_blind = False
            if document.unsaved is None:
                changes.writes.append(DocumentGuard(document.kind.name, document.id, head.revision, head.stamp))
