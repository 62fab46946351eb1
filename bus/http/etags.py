"""The ETag of an aggregate or a document in a response.

A tag has three parts. The first says which stream or document it is, so that If-Match needs no rule for finding that.
The second says which stored state, and is what If-Match compares. The third is of the body, which a new release or
another caller may see otherwise, so If-None-Match compares that too.
"""

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Raw

from bus.codec.strict import encode
from bus.handling.apply_results import Deciding
from bus.model.document_rows import document_lock
from bus.model.results import CreationResponse
from bus.model.unit import StreamState, UnitOfWork, stream_lock
from bus.store.changes import Changes

_OURS = re.compile(r'"([0-9a-f]{12})-([0-9a-f]{12})-[0-9a-f]{12}"')


class Version(NamedTuple):
    subject: str
    state: str | None
    """None if it does not exist."""

    @classmethod
    def of(cls, name: str, number: int, stamp: object) -> "Version":
        """With the stamp, since a number comes round again after a delete or a restore."""
        return cls(subject_of(name), _digest(f"{number} {stamp}".encode()) if number else None)

    @classmethod
    def of_stream(cls, state: StreamState) -> "Version":
        return cls.of(stream_lock(state.stream_id), state.version, state.stamp and state.stamp.timestamp())

    @classmethod
    def in_tag(cls, tag: str) -> "Version | None":
        return cls(found[1], found[2]) if (found := _OURS.fullmatch(tag)) else None


def subject_of(name: str) -> str:
    return _digest(name.encode(errors="surrogatepass"))


def etag_of(response: object, body: Raw, decision: Deciding, unit: UnitOfWork) -> str | None:
    """None unless the response is, for certain, a state that this attempt has read or is about to commit."""
    value = response.value if isinstance(response, CreationResponse) else response
    version = _document_version(value, decision.changes) or next(_stream_versions(value, decision, unit), None)
    if version is None or version.state is None:
        return None
    shown = bytes(body) if value is response else encode(value)  # As a GET of the new thing would have it.
    return f'"{version.subject}-{version.state}-{_digest(shown)}"'


def is_state(response: object, changes: Changes) -> bool:
    value = response.value if isinstance(response, CreationResponse) else response
    return type(value) in changes.store.catalog.aggregates


def _document_version(value: Any, changes: Changes) -> Version | None:
    if not changes.has_documents or (kind := changes.store.catalog.documents.get(type(value))) is None:
        return None
    known: list[tuple[object, Version]] = []
    for document in (each for each in changes.documents.opened.values() if each.kind is kind):
        name = document_lock(kind.name, document.id)
        if (staged := document.staged) and document.unsaved:
            revision = 0 if staged.body is None else staged.revision
            known.append((document.unsaved.instance, Version.of(name, revision, staged.stamp)))
        known += [(each.instance, Version.of(name, each.head.revision, each.head.stamp)) for each in document.readings]

    def is_copy_of(instance: Any) -> bool:
        if instance is not None and kind.id_field and kind.revision_of(value):
            return all(getattr(value, name) == getattr(instance, name) for name in (kind.id_field, "revision"))
        return bool(kind.id_field and value == instance)

    same = [version for instance, version in known if instance is value]
    return next(iter(same or [version for instance, version in known if is_copy_of(instance)]), None)


def _stream_versions(value: Any, decision: Deciding, unit: UnitOfWork) -> Iterator[Version]:
    changes = decision.changes
    if (aggregate := changes.store.catalog.aggregates.get(type(value))) is None:
        return
    for load, stream in decision.streams.items():
        if stream and stream.head and decision.values.get(load) is value:
            # A parameter shows the state before this attempt's events, whatever a step has done to it.
            yield Version.of_stream(stream.head)
    written = [state for (kind, _), state in unit.states.items() if kind is aggregate]
    read = [stream.state_as(aggregate) for stream in changes.streams.values() if aggregate in stream.states]
    # Handlers get copies, so only its fields tell which state it is. One from the past matches none.
    matching = [state for state in (*written, *read) if state.state is not None and _is_same(value, state)]
    if len({state.stream_id for state in matching}) == 1:
        yield Version.of_stream(matching[0])


def _is_same(value: Any, stored: StreamState) -> bool:
    state = stored.state
    if hasattr(state, "id") and hasattr(state, "version"):
        return bool((value.id, value.version) == (state.id, state.version))
    return bool(value == state) or (not _has_equality(type(value)) and encode(value) == encode(state))


def _has_equality(cls: type) -> bool:
    config = getattr(cls, "__struct_config__", None)
    return bool(config.eq) if config else any("__eq__" in vars(parent) for parent in cls.__mro__[:-1])


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=6).hexdigest()
