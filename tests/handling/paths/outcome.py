"""An outcome, as lists of rows by kind: what a case expects, and what the tables hold."""

import json

from bus import Archived
from tests.handling.paths.case import Again, Problem, plain, typed

_TABLES = {
    "events": "SELECT json_build_array(stream_id, version, json_build_array(type, data)) FROM events "
    "ORDER BY stream_id, version",
    "streams": "SELECT json_build_array(id, version, archived) FROM streams ORDER BY id",
    "snapshots": "SELECT json_build_array(stream_id, version, json_build_array(aggregate, state)) FROM snapshots "
    "ORDER BY stream_id",
    "keys": "SELECT json_build_array(key, stream_id) FROM natural_keys ORDER BY key",
    "tags": "SELECT json_build_array(tag, stream_id, version) FROM event_tags ORDER BY stream_id, version, tag",
    "notes": "SELECT json_build_array(about, note) FROM notes ORDER BY id",
    "documents": "SELECT json_build_array(type, body) FROM documents WHERE type = 'Shelf' ORDER BY id",
    "sent": "SELECT {message} FROM queued ORDER BY id",
    "forwarded": "SELECT json_build_array(h ->> 'event-stream-id', (h ->> 'event-version')::int) "
    "FROM (SELECT id, envelope::json -> 'headers' AS h FROM queued) q WHERE h ->> 'event-version' <> '' ORDER BY id",
    "scheduled": "SELECT {message} FROM scheduled ORDER BY id",
    "hours": "SELECT json_build_array(convert_from(body, 'utf8')::json ->> 'about', "
    "round(extract(epoch FROM due_at - now()) / 3600)) FROM scheduled ORDER BY id",
    "rejections": "SELECT json_build_array(message_id, status, detail) FROM rejections ORDER BY id",
    # A queued command's own dead letter is its answer, and has the id that the test gave it.
    "unrouted": "SELECT {message} FROM dead_letters WHERE message_id NOT LIKE $1 ORDER BY id",
}
_MESSAGE = "json_build_array(envelope::json ->> 'message_type', convert_from(body, 'utf8')::json)"

KINDS = (*_TABLES, "calls", "answers")


async def stored(query, *, queued):
    """`query` runs SQL in the service's schema."""
    found = {}
    for kind, sql in _TABLES.items():
        arguments = ["~%" if queued else ""] if "$1" in sql else []
        found[kind] = [json.loads(row) for (row,) in await query(sql.format(message=_MESSAGE), *arguments)]
    return found


def event_rows(streams):
    return [[id, version, typed(event)] for id in sorted(streams) for version, event in enumerate(streams[id], 1)]


def rejections(case):
    """What a queue leaves: one for each refused command, and none for its repeat."""
    ends = enumerate(zip(case.commands, case.answers, strict=True))
    return [
        [f"~{n}", answer.status, answer.detail]
        for n, (command, answer) in ends
        if isinstance(answer, Problem) and not isinstance(command, Again)
    ]


def expected(case, told, *, queued):
    """`told` is one of the functions in answers.py."""
    streams = {id: [*case.given.get(id, ()), *case.events.get(id, ())] for id in sorted({*case.given, *case.events})}
    return {
        "answers": list(map(told, case.answers)),
        "rejections": rejections(case) if queued else [],
        "events": event_rows(streams),
        "streams": [[id, len(events), isinstance(events[-1], Archived)] for id, events in streams.items()],
        "snapshots": [[id, version, typed(state)] for id, version, state in case.snapshots],
        **{kind: list(map(typed, getattr(case, kind))) for kind in ("sent", "scheduled", "unrouted", "documents")},
        **{kind: plain(getattr(case, kind)) for kind in ("keys", "tags", "notes", "forwarded", "hours", "calls")},
    }
