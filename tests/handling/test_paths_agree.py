"""A command has the same outcome by whichever path it comes. The cases are in paths/table.py."""

import asyncio
import traceback
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import pytest

from bus.store.cache import Cache
from tests.handling.paths.case import Run, unclaimed
from tests.handling.paths.drivers import PATHS, give_all, warm_up
from tests.handling.paths.handlers import running
from tests.handling.paths.outcome import expected
from tests.handling.paths.table import BACKLOG, BATCHED, CASES, LARGE, ONE_MOVE, QUEUED, A
from tests.support.schemas import new_name
from tests.support.service import Service
from tests.support.waiting import eventually

MODULES = ("domain", "handlers", "documents", "sagas")
RUNS = {case.name: Run(number, case) for number, case in enumerate(CASES)}
assert len(RUNS) == len(CASES), "Two cases have one name"
assert {path for case in CASES for paths in (*case.by_design, *case.wrong_on) for path in paths} <= PATHS.keys()


def service_in(folder, url, schema, **keys):
    sections = {
        "service": {"name": "test", "handlers": [f"tests.handling.paths.{name}" for name in MODULES]}
        | {"wait_for_start": 1}
        | keys,
        "postgres": {"url": url, "schema": schema},
        "route": [{"message": name, "queue": "out"} for name in ("Notice", "Flagged")],
        # Without the default's stored retries, a conflict that lasts ends on a queue as it does for a caller.
        "on_error": [{"exception": "ConcurrencyException", "retry": ["1ms"]}],
    }
    return Service(folder, sections)


async def drive(path, url, new_folder):
    schema = running.schema = new_name()
    running.calls, running.balances = [], []
    db = await asyncpg.connect(url, server_settings={"search_path": schema})
    in_place, give_up = [], Cache.give_up

    def noting(cache, ref, claim):
        if is_given_up := give_up(cache, ref, claim):
            in_place.append(ref.id)
        return is_given_up

    Cache.give_up = noting
    try:
        async with asyncio.timeout(280):
            found = await path.drive(lambda **keys: service_in(new_folder(), url, schema, **keys), db, RUNS.values())
        return found | {"calls": running.calls, "balances": running.balances, "in_place": in_place}
    finally:
        Cache.give_up = give_up
        await db.execute(f"DROP SCHEMA IF EXISTS {schema} CASCADE")
        await db.close()


@pytest.fixture(scope="module")
def rows_of(postgres_url, tmp_path_factory):
    """Gives all that a path left. A path takes the whole table at once, the first time that it is asked for."""
    driven = {}
    with ThreadPoolExecutor(1) as thread:

        def rows_of(name):
            if name not in driven:
                work = drive(PATHS[name], postgres_url, lambda: tmp_path_factory.mktemp(name))
                driven[name] = thread.submit(asyncio.run, work)
            if error := driven[name].exception():  # As text: pytest would take minutes to lay it out for each case.
                pytest.fail("".join(traceback.format_exception(error, limit=-6)), pytrace=False)
            return driven[name].result()

        yield rows_of


def cell(path, case):
    fault = case.fault_on(path)
    marks = [pytest.mark.xfail(reason=fault, strict=True, raises=AssertionError)] if fault else []
    return pytest.param(path, case, id=f"{path}-{case.name}", marks=marks)


@pytest.mark.parametrize(("path", "case"), [cell(path, case) for path in PATHS for case in CASES])
def test_the_outcome_is_the_one_in_the_table(rows_of, path, case):
    rows, shows = rows_of(path), PATHS[path].shows
    found = {kind: RUNS[case.name].own(rows[kind]) for kind in shows}
    found["answers"] = [answer for _, answer in found["answers"]]
    wanted = expected(case.on(path), PATHS[path].told, queued=path in QUEUED)
    wrong = [f"{k}\n     found {found[k]}\n  expected {wanted[k]}" for k in shows if found[k] != wanted[k]]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("path", PATHS)
def test_nothing_is_left_that_belongs_to_no_case(rows_of, path):
    assert [row for kind in PATHS[path].shows for row in unclaimed(rows_of(path)[kind])] == []


@pytest.mark.parametrize("path", [path for path in PATHS if path != "scenario"])
def test_only_a_backlog_shares_a_commit_and_each_event_keeps_its_own_cause(rows_of, path):
    new = RUNS[BACKLOG.name].own(rows_of(path)["commits"])[len(BACKLOG.given[A]) :]
    assert len({transaction for _, transaction, _ in new}) == (1 if path in BATCHED else len(BACKLOG.commands))
    assert len({cause for *_, cause in new}) == len(BACKLOG.commands)


@pytest.mark.parametrize("path", PATHS)
def test_only_a_stale_cache_shows_the_handler_an_older_state(rows_of, path):
    balances = [balance for _, balance in RUNS[ONE_MOVE.name].own(rows_of(path)["balances"])]
    assert balances == ([0, 10] if path == "stale" else [10])


@pytest.mark.parametrize("path", [path for path in PATHS if path not in ("scenario", "cold")])
def test_large_states_take_their_events_in_place(rows_of, path):
    assert any(RUNS[case.name].own(rows_of(path)["in_place"]) for case in LARGE)


async def test_a_warm_cache_lets_the_handler_run_while_no_stream_can_be_read(tmp_path, postgres_url, schema, db):
    run, running.balances = RUNS[ONE_MOVE.name], []
    [(command, _)] = run.commands
    await give_all(service := service_in(tmp_path, postgres_url, schema), [run])
    async with service.client() as bus:
        await warm_up(bus, run.given)
        async with db.transaction():
            await db.execute("LOCK streams, events")
            call = asyncio.create_task(bus.invoke(command))
            await eventually(lambda: running.balances, timeout=4)
        await call
    assert running.balances == [(command.id, 10)]
