"""`bus check` on stored events, and the warnings of endpoints."""

import json
import re

import pytest
from structlog.testing import capture_logs

from bus import ConfigurationException
from tests.support.service import ROOT

TODAY = """
    from typing import Literal
    from uuid import UUID, uuid4
    from msgspec import Struct, field

    class Cash(Struct, tag=True):
        sum: int = 0

    class Card(Struct, tag=True):
        total: int = 0

    class Billed(Struct):
        amount: int = 0
        paid: list[Cash | Card] = []
        state: Literal["open", "shut"] = "open"
        note: str = ""
        id: UUID = field(default_factory=uuid4)

    class Bill(Struct):
        def apply(self, event: Billed) -> None: ...
"""
CURRENT = {"amount": 1, "paid": [], "state": "open", "note": "", "id": "00000000-0000-4000-8000-000000000000"}


@pytest.fixture
def billing(service, cli):
    cli(made := service(source=TODAY), "migrate")
    return made


@pytest.fixture
def store(db):
    async def store(stream, data, *, type="Billed", aggregate="Bill", count=1):
        sql = """INSERT INTO streams VALUES ($1, $2, $3)
            ON CONFLICT (id) DO UPDATE SET version = streams.version + $3 RETURNING version"""
        last = await db.fetchval(sql, stream, aggregate, count)
        sql = "INSERT INTO events SELECT $1, n, n, now(), $2, $3 FROM generate_series($4::bigint, $5) n"
        await db.execute(sql, stream, type, json.dumps(data), last - count + 1, last)

    return store


def without(key):
    return {name: value for name, value in CURRENT.items() if name != key}


def found(cli, service, *options, code=0):
    checks = cli(service, "check", "--json", "--scan-time", 120, *options, code=code).json["checks"]
    return [each["detail"] for each in checks if each["subject"] == "events"]


async def test_an_old_shape_is_found_wherever_it_stands(cli, billing, store):
    large = " ".join(str(number**3) for number in range(20_000))
    await store("b", CURRENT, count=3000)
    await store("b", CURRENT | {"paid": [{"type": "Cash", "sum": 1}]})
    assert found(cli, billing, "--strict") == ["Read 3,001 stored events."]

    for old in (
        without("amount") | {"value": 15},
        without("id") | {"note": large},
        CURRENT | {"paid": [{"type": "Card", "sum": 1}]},
    ):
        await store("b", old)
        await store("b", CURRENT, count=2000)

    summary, *warnings = found(cli, billing, "--strict", code=1)
    assert summary == "Read 9,004 stored events."
    assert sorted(warning.split()[0] for warning in warnings) == ["Billed.amount", "Billed.id", "Card.total"]
    assert "That is not all" in found(cli, billing, "--scan-time", 0)[0]


async def test_an_unreadable_event_is_a_warning_unless_it_is_another_services(cli, billing, store):
    await store("theirs", {"amount": "lots"}, aggregate="Invoice")
    await store("unnamed", {}, type="Shipped", aggregate=None)
    [summary] = found(cli, billing, "--strict")
    assert "Left out 2" in summary and "Invoice, Shipped" in summary

    await store("ours", CURRENT)
    await store("ours", CURRENT | {"state": "lost"}, count=3)
    await store("ours", {}, type="Voided")
    await store("appended", CURRENT, aggregate=None)
    await store("appended", {}, type="Reminded", aggregate=None)
    _, value, *unknown = found(cli, billing)
    assert "version 2 of stream 'ours'" in value and "state" in value
    assert len(unknown) == 2 and "'Voided'" in unknown[0] and "'Reminded'" in unknown[1]


@pytest.mark.parametrize("sections", [{}, {"http": {"port": 0}}])
async def test_a_warning_about_an_endpoint_is_shown_once(cli, service, sections):
    source = """
        from bus.http import post

        class Ping:
            def validate(self) -> bool: ...
            @post("/ping")
            def ping(self) -> None: ...
    """
    made = service(source=source, **sections)
    checks = cli(made, "check", "--strict", "--json", code=1).json["checks"]
    assert ["stops nothing" in each["detail"] for each in checks if each["result"] == "warning"] == [True]
    assert (await made.start()).output.count("stops nothing") == 1


def warnings_of(cli, service, subject):
    checks = cli(service, "check", "--json").json["checks"]
    return [each["detail"] for each in checks if (each["subject"], each["result"]) == (subject, "warning")]


@pytest.mark.parametrize(("value", "count"), [("off", 1), ("local", 0), ("on", 0)])
def test_a_setting_that_can_lose_commits_is_named(cli, service, monkeypatch, value, count):
    monkeypatch.setenv("PGOPTIONS", f"-c synchronous_commit={value}")
    warnings = warnings_of(cli, service(source=TODAY), "postgres")
    assert [each.partition(",")[0] for each in warnings] == ["synchronous_commit is off"] * count


async def test_grants_are_held_against_the_documented_ones(cli, service, own_postgres, schema):
    cli(service(source=TODAY, postgres={"url": own_postgres.url}), "migrate")
    grants = re.search(r"```sql\n(.*?)```", (ROOT / "docs" / "security.md").read_text(), re.DOTALL)[1]
    own_postgres.sql(re.sub(r"\b(bus|orders_app)\b", schema, grants))
    restricted = service(source=TODAY, postgres={"url": own_postgres.url.replace("postgres@", f"{schema}@")})
    assert warnings_of(cli, restricted, "postgres") == []

    own_postgres.sql(f"REVOKE ALL ON {schema}.outbox_ids FROM {schema}; REVOKE INSERT ON {schema}.inbox FROM {schema}")
    [warning] = warnings_of(cli, restricted, "postgres")
    assert "lacks USAGE on outbox_ids, INSERT on inbox, which" in warning

    own_postgres.sql(f"REVOKE INSERT ON {schema}.releases FROM {schema}")
    with pytest.raises(ConfigurationException, match="what this role is granted"):
        await restricted.worker().__aenter__()


async def test_tls_files_without_tls_are_named_by_the_check_and_by_a_client(cli, service, rabbitmq_url):
    plain = service(source=TODAY, rabbitmq={"url": f"{rabbitmq_url}?cafile=ca.pem"})
    [warning] = warnings_of(cli, plain, "rabbitmq")
    assert "nothing is encrypted" in warning
    with capture_logs() as logs:
        async with plain.client():
            assert warning in [line["event"] for line in logs]
