"""The paths. Each takes all the cases through one schema, and gives every row that they left, by kind.

An answer's row is the case's mark and then the answer.
"""

import asyncio
import json
from collections.abc import Callable
from typing import NamedTuple

from bus import BusException, ProblemException
from bus.http import asgi_app
from bus.model.unit import message_key
from bus.postgres.tables import subscribers
from bus.testing import Harness, Scenario
from bus.worker.worker import Worker
from tests.handling.paths import answers
from tests.handling.paths.case import NEEDS_HARNESS, STOPPED, Problem, Raises, plain, typed
from tests.handling.paths.domain import STARTED_BY
from tests.handling.paths.handlers import running
from tests.handling.paths.outcome import KINDS, event_rows, stored
from tests.support.fixtures import calling
from tests.support.waiting import eventually


async def give(bus, given, part=slice(None)):
    await subscribers.keep(bus._node.database, "other", ["Announced"], 600)
    async with bus.session() as session:
        for id, events in given.items():
            for n, event in list(enumerate(events))[part]:
                if n == 0:
                    session.events.start_stream(STARTED_BY[type(event)], id, event)
                else:
                    session.events.append(id, event)
        await session.save_changes()


async def give_all(service, runs, part=slice(None)):
    async with service.client() as bus:
        await give(bus, {id: events for run in runs for id, events in run.given.items()}, part)


async def warm_up(bus, given):
    async with bus.session() as session:
        for id, events in given.items():
            await session.events.fetch_latest(STARTED_BY[type(events[0])], id)


async def answer_of(call):
    try:
        return await asyncio.create_task(call)  # Each caller has a context of its own, as each request does.
    except ProblemException as stop:
        return Problem(stop.problem.status, stop.problem.detail)
    except Exception as error:
        return Raises(type(error))


async def invoke_each(invoke, run, *, ids):
    calls = (invoke(command, message_id=id if ids else None) for command, id in run.commands)
    return [[run.mark, answers.to_a_caller(await answer_of(call))] for call in calls]


async def with_tables(query, told, *, queued=False):
    commits = "SELECT stream_id, xmin::text, causation_id FROM events ORDER BY stream_id, version"
    return await stored(query, queued=queued) | {"answers": told, "commits": list(map(list, await query(commits)))}


async def drained(db):
    is_empty = """SELECT count(*) = 0 AND NOT EXISTS (SELECT FROM set_aside UNION ALL SELECT FROM pauses)
        FROM queued WHERE queue NOT IN ('out', 'other.broadcast')"""
    await eventually(lambda: db.fetchval(is_empty), timeout=120)  # It may be the whole table's backlog.


async def on_record(db, runs):
    ids = {message_key(id): id for run in runs for _, id in run.commands if id}
    rows = await db.fetch("SELECT message_key, record FROM inbox WHERE record IS NOT NULL")
    records = [(ids[key], json.loads(record)) for key, record in rows if key in ids]
    ends = [(id, [each.get("outcome", "handled"), each.get("detail")]) for id, each in records]
    ends += [(id, ["error", error]) for id, error in await db.fetch("SELECT message_id, error_type FROM dead_letters")]
    return [[run.mark, end] for run in runs for _, id in run.commands for ended, end in ends if ended == id]


async def queue_up(service, runs):
    await give_all(service, runs)
    async with service.client() as bus, bus.session() as session:
        for run in runs:
            for command, id in run.commands:
                session.send(command, message_id=id)
        await session.save_changes()


async def send_and_drain(bus, db, runs):
    for run in runs:
        for command, id in run.commands:
            await bus.send(command, message_id=id)
            await drained(db)


async def alone(make, db, runs):
    await give_all(service := make(), runs)
    async with service.worker() as bus:
        await send_and_drain(bus, db, runs)
    return await with_tables(db.fetch, await on_record(db, runs), queued=True)


async def lent(make, db, runs):
    """The reader asks another worker to run each command, however quick its handler."""
    await give_all(service := make(), runs)
    async with Worker(service.client()) as reader, service.worker():
        lender = reader.intake.dispatcher.lender
        [helper] = await eventually(lambda: lender.equals)
        lender.helper_for = lambda *_: helper
        await send_and_drain(reader.bus, db, runs)
        assert next(lender._numbers) > len(runs)
    return await with_tables(db.fetch, await on_record(db, runs), queued=True)


async def batched(make, db, runs):
    await queue_up(service := make(), runs)
    async with service.worker():
        await drained(db)
    return await with_tables(db.fetch, await on_record(db, runs), queued=True)


async def batched_requests(make, db, runs):
    """A backlog whose senders want replies. With no broker, those stay in the outbox."""
    await queue_up(service := make(), runs)
    await db.execute(
        """UPDATE queued SET envelope = envelope::jsonb || '{"reply_to": "caller"}' WHERE queue <> 'out'"""
    )
    async with service.worker():
        await drained(db)
    replies = []
    for envelope, body in await db.fetch("SELECT envelope, body FROM outbox ORDER BY id"):
        envelope, body = json.loads(envelope), json.loads(body)
        match envelope["headers"]["outcome"]:
            case "problem":
                answer = ["problem", body["status"], body["detail"]]
            case "error":
                answer = ["error", body["error_type"]]
            case _:
                answer = [envelope["message_type"], body]
        replies.append((envelope["correlation_id"], answer))
    # Each command takes the first reply that has its id. Any that are left over count too, and fail their case.
    told = []
    for run in runs:
        for _, id in run.commands:
            if reply := next((reply for reply in replies if reply[0] == id), None):
                replies.remove(reply)
                told.append([run.mark, reply[1]])
    return await with_tables(db.fetch, told + replies, queued=True)


async def cold(make, db, runs):
    await give_all(make(), runs)
    async with make(cache_size=0).client() as bus:
        told = [row for run in runs for row in await invoke_each(bus.invoke, run, ids=True)]
    return await with_tables(db.fetch, told)


async def cached(make, db, runs):
    await give_all(service := make(), runs)
    told = []
    async with service.client() as bus:
        for run in runs:
            await warm_up(bus, run.given)
            told += await invoke_each(bus.invoke, run, ids=False)
    return await with_tables(db.fetch, told)


async def stale(make, db, runs):
    await give_all(service := make(), runs, slice(-1))
    told = []
    async with service.client() as rival, service.client() as bus:
        for run in runs:
            bus._node.pipeline._loads_owed.clear()  # A bus that has met a stale cache stops relying on it for a while.
            await warm_up(bus, run.given)
            await give(rival, run.given, slice(-1, None))
            told += await invoke_each(bus.invoke, run, ids=False)
    return await with_tables(db.fetch, told)


async def http(make, db, runs):
    await give_all(service := make(), runs)
    told = []
    async with service.client() as bus, calling(asgi_app(bus)) as web:
        for run in runs:
            for command, id in run.commands:
                request = web.post(f"/{type(command).__name__}", json=plain(command), headers={"Idempotency-Key": id})
                response = await asyncio.create_task(request)
                answer = [response.status_code]
                if response.status_code == 200:
                    answer.append(response.json())
                elif response.is_error and is_a_problem(run, len([row for row in told if row[0] == run.mark])):
                    answer.append(response.json()["detail"])
                told.append([run.mark, answer])
    return await with_tables(db.fetch, told)


def is_a_problem(run, index):
    """An exception's wording is the bus's own affair, so only a step's is compared."""
    return isinstance(run.case.on("http").answers[index], Problem)


async def in_harness(make, runs, take):
    service = make()
    async with Harness(service.config, postgres_url=service.sections["postgres"]["url"], timeout=60) as harness:
        [(running.schema,)] = await harness.query("SELECT current_schema()")
        told = []
        for run in runs:
            for id, events in run.given.items():
                await harness.given(id, *events)
            told += await take(harness, run)
        found = await with_tables(harness.query, told, queued=take is send_each)
        # The kit's own view, in place of the tables'.
        streams = {id: await harness.events(id) for id, *_ in found["streams"]}
        return found | {
            "events": event_rows(streams),
            "sent": list(map(typed, harness.sent)),
            "scheduled": list(map(typed, await harness.scheduled())),
        }


async def send_each(harness, run):
    told = []
    for command, id in run.commands:
        harness.rejections.clear()
        failure = await answer_of(harness.send(command, message_id=id))
        ends = [["rejected", detail] for detail in harness.rejections]
        told += [[run.mark, end] for end in ends or [answers.to_the_harness(failure)]]
    return told


async def harness_send(make, db, runs):
    return await in_harness(make, runs, send_each)


async def harness_invoke(make, db, runs):
    return await in_harness(make, runs, lambda harness, run: invoke_each(harness.invoke, run, ids=True))


async def scenario(make, db, runs):
    found, streams = {"answers": [], "sent": [], "scheduled": []}, {}
    past, documents = Scenario(make().config), {}

    def add(more):
        """A scenario stores nothing, so each command's events are given to the next."""
        for id, events in more.items():
            past.given(id, *events)
            streams.setdefault(id, []).extend(events)

    for run in runs:
        add(run.given)
        for command, _ in run.commands:
            try:
                outcome = past.when(command)
            except Exception as error:
                is_refusal = isinstance(error, BusException) and "bus_harness" in str(error)
                answer = NEEDS_HARNESS if is_refusal else Raises(type(error))
            else:
                problem = outcome.problem and Problem(outcome.problem.status, outcome.problem.detail)
                answer = problem or (STOPPED if outcome.stopped else outcome.response)
                add(outcome.streams)
                for state in outcome.sagas:
                    past.given_saga(state, completed=outcome.completed)
                found["sent"] += map(typed, outcome.sent)
                found["scheduled"] += map(typed, outcome.scheduled)
                for each in outcome.deleted:
                    del documents[each.id], past._documents["document", type(each).__name__, each.id]
                documents |= {each.id: each for each in outcome.saved}
                past.given_documents(*outcome.saved)
            found["answers"].append([run.mark, answers.in_full(answer)])
    return found | {"events": event_rows(streams), "documents": [typed(documents[id]) for id in sorted(documents)]}


class Path(NamedTuple):
    drive: Callable
    told: Callable
    shows: tuple = KINDS


PATHS = {
    "alone": Path(alone, answers.on_record),
    "lent": Path(lent, answers.on_record),
    "batched": Path(batched, answers.on_record),
    "batched_requests": Path(batched_requests, answers.to_a_caller),
    "cold": Path(cold, answers.to_a_caller),
    "cached": Path(cached, answers.to_a_caller),
    "stale": Path(stale, answers.to_a_caller),
    "http": Path(http, answers.over_http),
    "harness_send": Path(harness_send, answers.to_the_harness),
    "harness_invoke": Path(harness_invoke, answers.to_a_caller),
    "scenario": Path(scenario, answers.in_full, ("answers", "events", "sent", "scheduled", "calls", "documents")),
}
