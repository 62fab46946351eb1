"""Which stream an id means when no aggregate is named with it, as in `append` and `fetch_stream`.

An aggregate stores its ids in one spelling, so "007" is stream "7" to one with int ids, and stream "007" to one with
str ids. A value of a natural key's own class names the stream that has that key.
"""

from collections.abc import Mapping, Sequence

from bus.model.identity import id_text
from bus.model.unit import StreamState
from bus.postgres.transaction import Transaction
from bus.store.cache import StreamRef
from bus.store.open_stream import OpenStream
from bus.store.store import Store


def is_unclear(store: Store, id: object, text: str) -> bool:
    return any(a.is_key(id) or a.spelling_of(text) != text for a in store.catalog.aggregates.values())


def as_keys(store: Store, id: object) -> list[StreamRef]:
    return [store.ref(a, id, by_key=True) for a in store.catalog.aggregates.values() if a.is_key(id)]


async def stream_spelt(
    store: Store, id: object, events: Sequence[type], started: Mapping[str, OpenStream], within: Transaction | None
) -> tuple[str, list[StreamState]]:
    """The stream, and if it does not exist, the other missing ones that the id would have led to.

    `events` are those to be appended, and `started` has the streams that this unit has opened.
    """
    catalog, text = store.catalog, id_text(id)
    everyone = list(catalog.aggregates.values())
    takers = [aggregate for event in events for aggregate in catalog.takers(event)]
    spellings = list(dict.fromkeys(aggregate.spelling_of(text) for aggregate in takers))
    if len(spellings) == 1:
        return spellings[0], []
    spellings = list(dict.fromkeys([text, *(aggregate.spelling_of(text) for aggregate in takers or everyone)]))
    heads, _ = await store.aggregates.read([StreamRef(None, each) for each in spellings], (), within)
    for head in heads:
        opened = started.get(head.stream_id)
        if head.version:
            owner = catalog.owner(head.owner, catalog.class_for(head.first_event or "") or object)
        elif opened and opened.unsaved:
            owner = opened.chosen or catalog.started_by(catalog.class_for(opened.unsaved[0][1]) or object)
        else:
            continue
        if head.stream_id in (text, owner and owner.spelling_of(text)):
            return head.stream_id, []
    starter = catalog.started_by(events[0]) if events else None
    return starter.spelling_of(text) if starter else text, [head for head in heads if not head.version]
