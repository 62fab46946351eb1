"""`bus send` and `bus invoke`."""

import json

import pytest

from tests.support.waiting import eventually

OPEN = '{"account_id": "a-1", "owner": "Zoë"}'


async def queued(db):
    rows = await db.fetch("SELECT envelope, body FROM queued ORDER BY id")
    return [(json.loads(envelope)["message_id"], json.loads(body)) for envelope, body in rows]


async def test_a_loosely_spelt_message_is_stored_in_its_clean_form(cli, shop, db):
    ran = cli(shop, "send", "Acme.deposit", '{"AccountId": "a-1", "Amount": "5"}', "--header", "tenant=a=b", "--json")

    assert await queued(db) == [(ran.json["message_ids"][0], {"account_id": "a-1", "amount": 5})]
    assert json.loads(await db.fetchval("SELECT envelope FROM queued"))["headers"] == {"tenant": "a=b"}
    assert (ran.json["message_type"], "No worker is running" in ran.err) == ("Deposit", True)


async def test_a_type_with_only_a_route_reaches_rabbitmq_as_it_was_given(cli, service, rabbitmq_url, queue_name, amqp):
    sender = service(["handlers"], rabbitmq={"url": rabbitmq_url}, route=[{"message": "Audit", "queue": queue_name()}])

    ran = cli(sender, "send", "audit", '{"Who": "me", "n": 123456789012345678901234567890}', "--message-id", "m")

    [(properties, body)] = await eventually(lambda: amqp.received(queue_name()))
    assert (properties.type, properties.message_id) == ("Audit", "m")
    assert body == {"Who": "me", "n": 123456789012345678901234567890}
    assert "outbox" not in ran.err


async def test_a_message_that_cannot_leave_yet_is_kept_and_said_to_wait(cli, service, db, closed_port):
    for broker in ({}, {"url": f"amqp://127.0.0.1:{closed_port}/"}):
        sender = service(["handlers"], rabbitmq=broker, route=[{"message": "Audit", "exchange": "audits"}])
        assert "exchange audits wait in the outbox" in cli(sender, "send", "Audit", "{}").err

    assert await db.fetchval("SELECT count(*) FROM outbox") == 2


@pytest.mark.parametrize(
    ("encoding", "options"), [("utf-8-sig", []), ("utf-16", []), ("cp1252", ["--encoding", "windows-1252"])]
)
async def test_a_file_is_read_as_windows_saves_it(cli, shop, db, tmp_path, encoding, options):
    (file := tmp_path / "in.jsonl").write_bytes(f"{OPEN}\r\n\r\n{OPEN}\r\n".encode(encoding))

    cli(shop, "send", "OpenAccount", "--file", file, "--message-id", "run", *options)

    assert await queued(db) == [("run-1", json.loads(OPEN)), ("run-2", json.loads(OPEN))]


async def test_an_argument_survives_an_ascii_locale(cli, shop, db):
    cli(shop, "send", "OpenAccount", OPEN.encode().decode("ascii", "surrogateescape"))

    assert [body["owner"] for _, body in await queued(db)] == ["Zoë"]


async def test_a_big_file_goes_in_batches_and_in_order(cli, service, db):
    small = service(["handlers"], limits={"messages_per_commit": 100})
    deposits = [{"account_id": "a-1", "amount": n} for n in range(1, 251)]

    assert "250 Deposit messages" in cli(small, "send", "Deposit", "--file", "-", input=json.dumps(deposits)).out

    assert [body for _, body in await queued(db)] == deposits
    assert await db.fetchval("SELECT count(DISTINCT xmin::text) FROM queued") == 3


@pytest.mark.parametrize("command", ["send", "invoke"])
async def test_one_bad_line_keeps_the_whole_file_back(cli, shop, db, command):
    cli(shop, "migrate")

    ran = cli(shop, command, "OpenAccount", "--file", "-", input=f'{OPEN}\n\n{{"account_id": "a-2"}}\n', code=1)

    assert "Line 3" in ran.err and "owner" in ran.err
    assert await db.fetchval("SELECT (SELECT count(*) FROM queued) + (SELECT count(*) FROM events)") == 0


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["send", "Depsit", "{}"], 1, "Did you mean 'Deposit'?"),
        (["send", "Deposit", "{'amount': 1}"], 1, "column 2 is not valid JSON"),
        (["send", "Deposit", '{"account_id": "a", "amount": -1}'], 1, "amount"),
        (["send", "Deposit", "[]"], 1, "There is no message"),
        (["send", "Deposit", '{"account_id": "\udcff"}'], 1, "Unicode"),
        (["send", "Deposit", "--file", "absent.json"], 1, "absent.json cannot be read"),
        (["send", "Deposit"], 2, "--file"),
        (["send", "OpenAccount", OPEN, "--message-id", ""], 1, "message_id"),
        (["send", "OpenAccount", OPEN, "--header", "tenant"], 2, "NAME=VALUE"),
        (["send", "Audit", "5"], 1, "JSON object"),
        (["send", "Audit", '{"n": NaN}'], 1, "Not a valid Audit"),
        (["invoke", "Audit", "{}"], 1, "bus send"),
        (["invoke", "OpenAccount", OPEN, "--response", "Acount"], 1, "Did you mean 'Account'?"),
    ],
)
def test_a_mistake_is_explained(cli, shop, arguments, code, said):
    ran = cli(shop, *arguments, code=code)

    assert (ran.out, said in ran.err) == ("", True), ran.err


def test_invoke_prints_the_response_and_a_repeat_changes_nothing(cli, shop):
    assert cli(shop, "invoke", "OpenAccount", OPEN, "--response", "Account", "--json").json["owner"] == "Zoë"
    deposit = ["invoke", "Deposit", '{"account_id": "a-1", "amount": 5}', "--message-id", "once"]

    assert [cli(shop, *deposit).json["balance"] for _ in range(2)] == [5, 5]


def test_invoke_stops_at_the_first_problem(cli, shop):
    cli(shop, "invoke", "OpenAccount", OPEN)
    lines = "\n".join(json.dumps({"account_id": id, "amount": 1}) for id in ("a-1", "a-2", "a-1"))

    ran = cli(shop, "invoke", "Deposit", "--file", "-", "--json", input=lines, code=1)

    state, problem = map(json.loads, ran.out.splitlines())
    assert (state["balance"], problem["status"]) == (1, 404)
    assert "Stopped at line 2, after 1 of 3" in ran.err
    assert len(cli(shop, "stream", "a-1", "--json").json) == 2


def test_what_a_handler_prints_or_raises_stays_off_stdout(cli, service):
    noisy = service(
        source="""
        from msgspec import Struct
        print("importing")

        class Ask(Struct):
            fail: bool

        def handle(command: Ask) -> int:
            print("handling")
            if command.fail:
                raise ValueError("cannot reach amqp://me:" + "hunter" + "2@there")
            return 42
        """
    )

    assert cli(noisy, "invoke", "Ask", '{"fail": false}', "--json").out == "42\n"
    ran = cli(noisy, "invoke", "Ask", '{"fail": true}', code=1)
    assert (ran.out, "ValueError: cannot reach" in ran.err, "hunter2" in ran.err) == ("", True, False)
