"""A listing holds one page at a time, and prints what it would have printed in one piece."""

import json

import pytest

from bus.cli.printing import LongTable, json_text, show, table
from bus.postgres.database import Database
from bus.postgres.tables import dead_letters, status, trace
from tests.cli.test_inspecting import FRAGILE, HOSTILE, drain, fail

FANNING = """
from msgspec import Struct
from bus import OutgoingMessages, StartStream

class Noted(Struct): ...

class Note(Struct):
    def apply(self, event: Noted) -> None: ...

class Fan(Struct): ...

class Write(Struct):
    id: str

def handle_fan(command: Fan) -> OutgoingMessages:
    return OutgoingMessages([Write(str(n)) for n in range(10)])

def handle_write(command: Write) -> StartStream:
    return StartStream(Note, command.id, Noted())
"""


@pytest.fixture
def happenings(monkeypatch):
    """The number of rows that each statement gave."""
    counts, fetch = [], Database.fetch

    async def counting(*arguments, **options):
        counts.append(len(rows := await fetch(*arguments, **options)))
        return rows

    monkeypatch.setattr(Database, "fetch", counting)
    return counts


def test_a_long_table_looks_like_any_other(capsys):
    headings = ["Version", "Message", "N", "Data"]
    rows = [(1, None, 1000, HOSTILE), (22, "注文 é", 2, ""), (3, "a long message id ", 3, "{} ")]
    show(table(headings, rows), wrap=False)
    expected = capsys.readouterr().out
    LongTable(headings).print(rows)
    assert capsys.readouterr().out == expected


async def test_dead_letters_are_printed_page_by_page(cli, service, db, monkeypatch, happenings):
    fragile = service(source=FRAGILE)
    cli(fragile, "migrate")
    assert cli(fragile, "dead-letters", "list", "--json").out == "[]\n"
    await fail(cli, fragile, db, *(f"{n} {'x' * 3000}" for n in range(6)))
    whole = cli(fragile, "dead-letters", "list", "--json")
    assert len(whole.json) == 6 and whole.out == json_text(whole.json) + "\n"
    as_table = cli(fragile, "dead-letters", "list").out

    monkeypatch.setattr(dead_letters, "_LISTED_BYTES", 5000)
    monkeypatch.setattr("bus.cli.printing.json_text", lambda page: happenings.append("printed") or json_text(page))
    assert cli(fragile, "dead-letters", "list", "--json").out == whole.out
    assert happenings[-7:] == [2, "printed"] * 3 + [0]
    assert cli(fragile, "dead-letters", "list").out == as_table
    assert not cli(fragile, "dead-letters", "list", "--limit", 6).err


async def test_large_events_shorten_a_page(cli, service, monkeypatch, happenings):
    fragile = service(source=FRAGILE)
    cli(fragile, "invoke", "Write", json.dumps({"id": "a", "text": "x" * 2000}))
    monkeypatch.setattr(status, "PAGE_BYTES", 1000)
    assert [event["version"] for event in cli(fragile, "stream", "a", "--json").json] == [1, 2]
    assert happenings[-4:] == [1, 1, 1, 1]  # The head and one event, twice.


async def test_a_trace_leaves_out_and_counts_what_it_has_no_room_for(cli, service, db, monkeypatch):
    fanning = service(source=FANNING)
    cli(fanning, "send", "Fan", "{}", "--message-id", "root")
    await drain(fanning, db)
    whole = cli(fanning, "trace", "root", "--json").json
    monkeypatch.setattr(trace, "_PAGE_BYTES", 1)
    assert cli(fanning, "trace", "root", "--json").json == whole
    monkeypatch.setattr(trace, "_STREAM_BYTES", 500)
    assert cli(fanning, "trace", "root", "--json").json == whole | {"caused": whole["caused"][:3], "omitted": 7}
