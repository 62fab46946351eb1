"""`bus status`, `stream`, `trace` and `dead-letters`."""

import base64
import json
from uuid import uuid4

import pytest
from yarl import URL

from tests.support.otlp import Receiver
from tests.support.waiting import eventually

HOSTILE = "[bold red]:smile:[/nope]\x1b]0;title\x07\x9b2J\u202e\r"
FRAGILE = """
from pathlib import Path
from msgspec import Struct
from bus import StartStream

class Noted(Struct):
    text: str

class Note(Struct):
    def apply(self, event: Noted) -> None: ...

class Write(Struct):
    id: str
    text: str = ""

class Check(Struct):
    text: str

def handle_write(command: Write) -> tuple[StartStream, Check]:
    return StartStream(Note, command.id, Noted(command.text), Noted("end")), Check(command.text)

def handle_check(command: Check) -> None:
    if not Path(__file__).with_name("mended").exists():
        raise (TimeoutError if command.text == "slow" else ValueError)(command.text)
"""


@pytest.fixture
def fragile(service):
    return service(source=FRAGILE)


async def drain(service, db):
    async with service.worker():
        await eventually(lambda: db.fetchval("SELECT count(*) = 0 FROM queued"))


async def fail(cli, service, db, *texts):
    lines = "\n".join(json.dumps({"text": text}) for text in texts)
    cli(service, "send", "Check", "--file", "-", input=lines)
    await drain(service, db)


async def test_dead_letters_are_listed_replayed_and_discarded(cli, fragile, db):
    await fail(cli, fragile, db, "slow", "bad", "slow")
    letters = cli(fragile, "dead-letters", "list", "--json").json
    assert sorted(letter["error"] for letter in letters) == ["TimeoutError: slow"] * 2 + ["ValueError: bad"]
    assert {(letter["message_type"], letter["attempts"]) for letter in letters} == {("Check", 1)}
    assert f"--before {letters[1]['id']}" in cli(fragile, "dead-letters", "list", "--limit", 2).err
    assert cli(fragile, "dead-letters", "list", "--before", letters[1]["id"], "--json").json == letters[2:]
    assert cli(fragile, "dead-letters", "list", "--until", "1h", "--json").json == []
    [bad] = cli(fragile, "dead-letters", "list", "--error", "valueerror", "--since", "1h", "--json").json
    assert "in handle_check" in cli(fragile, "dead-letters", "show", bad["id"]).out

    assert "Would discard 3 dead letters" in cli(fragile, "dead-letters", "discard", "--all", "--dry-run").out
    assert "no dead letter 999" in cli(fragile, "dead-letters", "discard", bad["id"], 999, code=1).err
    for careless in ([], ["--error", ""], ["--since", "yesterday"], ["--all", bad["id"]]):
        cli(fragile, "dead-letters", "discard", *careless, code=2)
    assert cli(fragile, "status", "--json").json["dead_letters"] == 3

    (fragile.folder / "mended").touch()
    assert cli(fragile, "dead-letters", "replay", "--error", "Timeout", "--json").json["count"] == 2
    await drain(fragile, db)
    assert await db.fetchval("SELECT count(*) FROM inbox WHERE record IS NOT NULL") == 2
    assert "Discarded 1 dead letter" in cli(fragile, "dead-letters", "discard", bad["id"]).out
    assert cli(fragile, "dead-letters", "list").out == "No dead letters\n"


async def test_an_exception_is_chosen_exactly_by_its_type_and_loosely_by_its_text(cli, fragile, db):
    await fail(cli, fragile, db, "slow", "slow", "TimeoutError: quoted")
    id = await db.fetchval("SELECT id FROM dead_letters WHERE error = 'slow'")
    await db.execute("UPDATE dead_letters SET error_type = 'ReadTimeoutError' WHERE id = $1", id)

    loose = cli(fragile, "dead-letters", "replay", "--error", "TimeoutError", "--dry-run", "--json").json
    assert loose["count"] == len(loose["groups"]) == 3
    assert cli(fragile, "dead-letters", "discard", "--error-type", "TimeoutError", "--json").json["count"] == 1


async def test_credentials_are_never_shown_and_a_replay_carries_them(cli, service, db):
    source = """
        from pathlib import Path
        import structlog
        from msgspec import Struct
        from bus import Envelope

        class Call(Struct):
            pass

        def handle(command: Call, envelope: Envelope) -> None:
            Path(__file__).with_name("seen").write_text(repr(envelope.headers))
            structlog.get_logger().info("Calling", headers=envelope.headers, token="s3cret-of-its-own")
            raise ValueError(f"{envelope.headers['Authorization'].split()[1]} is not among {envelope.headers}")
    """
    made = service(source=source)
    names = ["Authorization", "proxy-authorization", "COOKIE", "X-Api-Key", "apiKey", "id_token", "Secret", "passWord"]
    headers = {name: f"Bearer s3cret-{place}" for place, name in enumerate(names)} | {"author": "Ada Lovelace"}
    cli(made, "send", "Call", "{}", "--message-id", "m", *(f"--header={name}={text}" for name, text in headers.items()))
    with Receiver() as otlp:
        worker = await made.start(env=otlp.env)
        id = await eventually(lambda: db.fetchval("SELECT id FROM dead_letters"))
        spans = await eventually(lambda: otlp.having({"error.type": "ValueError"}))
    assert "*** is not among" in repr(spans) and "s3cret" not in repr(spans)

    for command in (["dead-letters", "show", id], ["dead-letters", "list"], ["trace", "m"]):
        for shown in (cli(made, *command).out, cli(made, *command, "--json").out):
            assert "***" in shown and "s3cret" not in shown
    assert cli(made, "dead-letters", "show", id, "--json").json["headers"]["author"] == "Ada Lovelace"

    (made.folder / "seen").unlink()
    cli(made, "dead-letters", "replay", id)
    await eventually(lambda: len(worker.logged("Dead-lettered")) == 2)
    assert all(f"{name!r}: {text!r}" in (made.folder / "seen").read_text() for name, text in headers.items())
    assert worker.logged("Calling") and "s3cret" not in worker.output


async def test_a_body_that_is_not_text_comes_back_byte_for_byte(cli, fragile, db):
    await fail(cli, fragile, db, "bad")
    id = await db.fetchval("UPDATE dead_letters SET body = $1 RETURNING id", body := b"\xff\0\x1b[2J\n")

    assert cli(fragile, "dead-letters", "show", id, "--body").bytes == body
    assert base64.b64decode(cli(fragile, "dead-letters", "show", id, "--json").json["body_base64"]) == body
    assert "\\xff\\x00\\x1b[2J" in cli(fragile, "dead-letters", "show", id).out


async def test_users_text_is_shown_and_never_obeyed_even_with_the_handlers_broken(cli, fragile, service, db):
    message = json.dumps({"id": HOSTILE, "text": HOSTILE})
    sent = cli(fragile, "send", "Write", message, "--message-id", HOSTILE, "--header", f"{HOSTILE}={HOSTILE}")
    await drain(fragile, db)
    broken = service(source="def handle(")
    id = await db.fetchval("SELECT id FROM dead_letters")
    commands = [["stream", HOSTILE], ["trace", HOSTILE], ["dead-letters", "list"], ["dead-letters", "show", id]]

    shown = [cli(broken, *command, *form, color=True).out for command in commands for form in ([], ["--json"])]

    for text in [sent.out, *shown, cli(broken, "stream", HOSTILE + "?", code=1, color=True).err.split("Error")[1]]:
        assert "[bold red]:smile:[/nope]" in text
        assert text.replace("\n", "").isprintable(), text
    assert cli(broken, "stream", HOSTILE, "--json").json[0]["data"] == {"text": HOSTILE}


async def test_a_stream_leads_to_the_tree_of_what_its_message_caused(cli, fragile, db, monkeypatch):
    monkeypatch.setattr("bus.cli.stream._PAGE", 1)
    id = uuid4()
    cli(fragile, "send", "Write", json.dumps({"id": str(id), "text": "bad"}), "--message-id", "m-1")
    await drain(fragile, db)

    events = cli(fragile, "stream", f"{{{id}}}".upper(), "--json").json
    assert [(e["version"], e["data"]["text"], e["causation_id"]) for e in events] == [
        (1, "bad", "m-1"),
        (2, "end", "m-1"),
    ]
    for window, expected in [(["--limit", 1], events[:1]), (["--after", 1], events[1:]), (["--after", 10**30], [])]:
        assert cli(fragile, "stream", id, *window, "--json").json == expected
    tree = cli(fragile, "trace", "m-1").out
    assert f"appended versions 1 to 2 of {id}" in tree and "ValueError: bad" in tree
    [check] = cli(fragile, "trace", "m-1", "--json").json["caused"]
    assert cli(fragile, "trace", check["message_id"]).out.startswith("Caused by m-1\n")
    assert "Nothing is known" in cli(fragile, "trace", "m-2", code=1).err


async def test_status_shows_both_servers(cli, service, rabbitmq_url, queue_name):
    queues = [{"queue": queue_name("commands")}]
    routes = [{"message": "Audit", "queue": queue_name("absent"), "declare": False}]
    shop = service(["handlers"], rabbitmq={"url": rabbitmq_url}, listen=queues, route=routes)

    def with_a_consumer():
        found = cli(shop, "status", "--json").json
        return found["broker_queues"][0]["consumers"] and found

    async with shop.worker():
        found, text = await eventually(with_a_consumer), cli(shop, "status").out

    assert [worker["service"] for worker in found["workers"]] == ["test"]
    assert [(queue["ready"], queue["consumers"]) for queue in found["broker_queues"]] == [(0, 1), (None, None)]
    assert [queue_name("absent"), "missing", "-"] in [line.split() for line in text.splitlines()]
    assert cli(shop, "status", "--json").json["workers"] == []


async def test_looking_does_not_create_a_mistyped_schema(cli, shop, db, schema):
    assert "bus migrate" in cli(shop, "status", code=1).err
    assert not await db.fetchval("SELECT count(*) FROM pg_namespace WHERE nspname = $1", schema)


@pytest.mark.parametrize(
    "command",
    [
        ["status"],
        ["trace", "m"],
        ["dead-letters", "replay", "--all"],
        ["migrate"],
        ["check"],
        ["send", "Check", '{"text": ""}'],
    ],
    ids=lambda command: command[0],
)
def test_a_server_that_is_down_or_refuses_is_named_without_its_password(
    cli, service, postgres_url, closed_port, command
):
    stranger = str(URL(postgres_url).with_user("stranger").with_password("hunter2"))
    for url, said in [(f"postgresql://me:hunter2@127.0.0.1:{closed_port}/x", "Cannot reach"), (stranger, "Cannot use")]:
        ran = cli(service(source=FRAGILE, postgres={"url": url}), *command, code=1)

        assert f"{said} PostgreSQL" in ran.out + ran.err and "hunter2" not in ran.out + ran.err


def test_status_still_shows_postgres_when_rabbitmq_is_down(cli, service, closed_port):
    shop = service(["handlers"], rabbitmq={"url": f"amqp://me:hunter2@127.0.0.1:{closed_port}/"})
    cli(shop, "migrate")

    ran = cli(shop, "status", "--json", code=1)

    assert (ran.json["dead_letters"], "RabbitMQ" in ran.json["broker_error"]) == (0, True)
    assert "hunter2" not in ran.out + ran.err
