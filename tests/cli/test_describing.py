"""`bus describe`, `check`, `migrate`, `rebuild`, and the help."""

import re
from importlib.metadata import version

import pytest

from bus.cli import main

LEDGER = """
from typing import Annotated
import asyncpg
from msgspec import Struct
from bus import *

class Paid(Struct):
    payer: PAYER

class Ledger(Struct):
    def apply(self, event: Paid) -> None: ...

class Pay(Struct):
    ledger_id: str

class Rate(Struct):
    pass

class PaymentMade(Struct):
    ledger_id: str
    by_whom: "Payer"

class Payer(Struct):
    full_name: str

class PayHandler:
    def validate(self, rate: Rate) -> None: ...
    def load(self, command: Pay) -> Rate:
        return Rate()
    def after_commit(self) -> None: ...

    @on_error(TimeoutError, retry=[0.05], schedule=[120], then="discard")
    def handle(
        self, command: Pay, ledger: Annotated[Ledger | None, WriteAggregate()]
    ) -> tuple[Events, OutgoingMessages]:
        return Events([Paid("ada")]), OutgoingMessages([PaymentMade(command.ledger_id, Payer("Ada"))])

@projection(Lifecycle.ASYNC)
class Payers:
    async def setup(self, connection: asyncpg.Connection) -> None:
        await connection.execute("CREATE TABLE IF NOT EXISTS payers (name text)")
    async def reset(self, connection: asyncpg.Connection) -> None:
        await connection.execute("DELETE FROM payers")
    async def apply(self, event: Paid, connection: asyncpg.Connection) -> None:
        await connection.execute("INSERT INTO payers VALUES ($1)", event.payer)
"""
ROUTES = [
    {"message": "PaymentMade", "queue": "paid"},
    {"message": "PaymentMade", "exchange": "news", "routing_key": 'a"]-->b', "camel_case": True},
]


@pytest.fixture
def ledger(service):
    def make(payer="str", **sections):
        return service(source=LEDGER.replace("PAYER", payer), **{"route": ROUTES[:1]} | sections)

    return make


def test_every_command_has_help(cli):
    listed = cli(None, "--help").out
    for name in main.list_commands(None):
        assert re.search(rf"^  {name} +\w.*\w\.$", listed, re.MULTILINE), listed
        assert f" {name} [OPTIONS]" in cli(None, name, "-h").out
    assert version("durable-bus") in cli(None, "--version").out
    assert "Did you mean 'status'?" in cli(None, "stauts", code=2).err
    assert "after the command's name" in cli(None, "--config", "config.toml", "run", code=2).err
    assert "bus init" in cli(None, "status", "--config", "absent/config.toml", code=1).err


def test_describe_shows_the_steps_in_the_order_that_they_run(cli, ledger, closed_port):
    described = ledger(postgres={"url": f"postgresql://127.0.0.1:{closed_port}/x"})

    found, text = cli(described, "describe", "--json").json, cli(described, "describe").out

    [handler] = found["handlers"]
    assert [step["phase"] for step in handler["steps"]] == ["load", "validate", "handle", "commit", "after_commit"]
    assert (handler["sends"], found["projections"][0]["events"]) == (["PaymentMade"], ["Paid"])
    assert "Ledger by ledger_id (write, may be missing)" in text
    assert "TimeoutError: retry after 50ms, then schedule after 2m, then discard" in text


def test_mermaid_follows_a_message_from_its_queue_to_its_routes(cli, ledger):
    chart = cli(ledger(listen=[{"queue": "in"}], route=ROUTES), "describe", "--mermaid").out

    labels = dict(re.findall(r'^ +(n\d+)[(\[/]+"([^"]*)"[)\]/]+$', chart, re.MULTILINE))
    flow = [(labels[a], text, labels[b]) for a, text, b in re.findall(r'(n\d+) -->\|"([^"]*)"\| (n\d+)', chart)]
    assert flow == [
        ("in", "Pay", "PayHandler"),
        ("PayHandler", "PaymentMade", "paid"),
        ("PayHandler", "PaymentMade", "news a#34;#93;--#62;b"),
    ]


def test_asyncapi_gives_each_route_the_field_names_that_it_sends(cli, ledger):
    document = cli(ledger(listen=[{"queue": "in/put"}], route=ROUTES), "describe", "--asyncapi").json

    def follow(node):
        while "$ref" in node:
            path, node = node["$ref"].split("/")[1:], document
            for key in path:
                node = node[key]
        return node

    def fields(schema):
        return [name for key, inner in follow(schema).get("properties", {}).items() for name in (key, *fields(inner))]

    assert [
        (each["action"], follow(each["channel"])["address"], fields(follow(each["messages"][0])["payload"]))
        for each in document["operations"].values()
    ] == [
        ("receive", "in/put", ["ledger_id"]),
        ("send", "paid", ["ledger_id", "by_whom", "full_name"]),
        ("send", 'a"]-->b', ["ledgerId", "byWhom", "fullName"]),
    ]


async def test_check_tries_the_servers_and_changes_nothing(cli, service, db, schema, rabbitmq_url, queue_name):
    shop = service(["handlers"], rabbitmq={"url": rabbitmq_url}, listen=[{"queue": queue_name()}])

    for _ in range(2):
        assert f"The queue {queue_name()} is missing" in cli(shop, "check").out

    assert not await db.fetchval("SELECT count(*) FROM pg_namespace WHERE nspname = $1", schema)


def test_check_lists_every_error_and_strict_counts_warnings(cli, service, ledger):
    found = cli(service(source="def handle(", postgres={"migrate": False}), "check", "--json", code=1).json
    assert [each["subject"] for each in found["checks"] if each["result"] == "error"] == ["handlers", "postgres"]
    assert "pool_size" in cli(ledger(postgres={"poolsize": 1}), "check", code=1).out

    assert "warning" in cli(ledger(route=ROUTES), "check").out
    cli(ledger(route=ROUTES), "check", "--strict", code=1)


def test_a_misspelt_variable_is_warned_of(cli, ledger, monkeypatch):
    monkeypatch.delenv("BUS_RABBITMQ_URL", raising=False)
    monkeypatch.setenv("BUS_RABBIT_URL", "amqp://127.0.0.1/")

    assert "Did you mean BUS_RABBITMQ_URL?" in cli(ledger(), "describe").err
    found = cli(ledger(), "check", "--json").json["checks"]
    assert [each["result"] for each in found if "BUS_RABBITMQ_URL" in each["detail"]] == ["warning"]


async def test_the_printed_sql_leaves_nothing_to_migrate(cli, ledger, db):
    service = ledger(postgres={"migrate": False})

    await db.execute(cli(service, "migrate", "--sql").out)

    assert cli(service, "migrate", "--json").json["applied"] == []
    assert await db.fetchval("SELECT count(*) FROM payers") == 0


async def test_check_asks_for_the_rebuild_that_a_new_tag_needs(cli, ledger, db):
    cli(ledger(), "invoke", "Pay", '{"ledger_id": "l-1"}')
    tagged = ledger('Annotated[str, Tag("payer")]')
    assert "bus rebuild" in cli(tagged, "check", code=1).out
    assert [each["name"] for each in cli(tagged, "rebuild", "--dry-run", "--json").json] == ["Paid", "Payers"]
    assert "Did you mean 'Payers'?" in cli(tagged, "rebuild", "Payer", code=1).err

    cli(tagged, "rebuild", "Payers")
    assert [name for (name,) in await db.fetch("SELECT name FROM payers")] == ["ada"]
    cli(tagged, "check", code=1)

    cli(tagged, "rebuild")
    assert await db.fetchval("SELECT tag FROM event_tags") == "payer:ada"
    cli(tagged, "check")
