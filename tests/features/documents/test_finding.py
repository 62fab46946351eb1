"""`find`: what matches, in what order, page by page, and at what cost."""

import base64
import itertools
import json
import random
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from typing import Annotated
from uuid import UUID

import msgspec
import pytest
from msgspec import Struct
from pydantic import BaseModel

from bus import Indexed, InvalidMessageException, Page, Range, Session, document, named
from bus.http import get
from bus.model.search import search_for
from bus.postgres.document_sql import search_sql
from bus.postgres.statements import qualified
from bus.runtime.wiring import pipeline_on
from bus.store.changes import Changes
from bus.testing.memory_storage import MemoryStorage

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)
TEXTS = ["", "a", "B", "é", "😀", "'; DROP TABLE documents; --", "{schema}", "\\", "null", "a%"]


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


class Maker(Struct, frozen=True):
    value: int


@document
@named("shop's {schema} \\ wäre")
class Ware(Struct, rename="camel", omit_defaults=True):
    id: int
    shelf_name: Annotated[str, Indexed()] = "it's"
    price: Annotated[Decimal | None, Indexed()] = Decimal("5.0")
    added_at: Annotated[datetime, Indexed()] = NOON
    weight: float = 0.0
    count: int = 0
    day: date | None = None
    opens: time = time(0)
    keeps: timedelta = timedelta(0)
    size: Size = Size.SMALL
    is_sold: bool = False
    batch: UUID | None = None
    maker: Maker | None = None
    tags: list[str] = []
    revision: int = 0


@document
class Lease(BaseModel):
    id: str
    term: timedelta
    starts: datetime


VALUES = {
    "shelf_name": [*TEXTS, "it's"],
    "price": [None, *map(Decimal, ["9", "10", "5", "-1.50", "1E+3", "0.1000000000000000000000000000001", "0.1"])],
    "added_at": [
        *(
            NOON,
            NOON + timedelta(microseconds=1),
            NOON.replace(year=999),
            NOON.astimezone(timezone(timedelta(hours=9))),
        ),
        *(NOON.replace(tzinfo=timezone(timedelta(minutes=minutes))) for minutes in (1430, -30, 330)),
    ],
    "weight": [0.0, -0.0, 0.1, 1e30, 9.5, 10.0, -1e-7],
    "count": [0, 9, 10, -3, 2**70, 2**70 + 1],
    "day": [None, date(2030, 1, 2), date(1, 1, 1), date(2029, 12, 31)],
    "opens": [time(0), time(9), time(9, 0, 0, 500), time(23, 59)],
    "keeps": [timedelta(seconds=n) for n in (0, 9, 10, 0.5, -1, 86400, 900_001, -90_000)],
    "size": list(Size),
    "is_sold": [True, False],
    "batch": [None, UUID(int=10), UUID(int=2**127)],
    "maker": [None, Maker(9), Maker(10)],
}


@get("/wares")
async def wares(session: Session, order: str = "id", after: str | None = None, limit: int = 2) -> Page[Ware]:
    return await session.documents.find(Ware, order_by=order, limit=limit, after=after)


def rank(value):
    value = getattr(value, "value", value)
    return (True, 0) if value is None else (False, value)


async def store(session, documents):
    for each in documents:
        session.documents.insert(each)
    await session.save_changes()


async def every(session, where=None, order_by=None, limit=50, cls=Ware):
    found, after = [], None
    while True:
        page = await session.documents.find(cls, where, order_by=order_by, limit=limit, after=after)
        assert len(page.items) == limit or page.next is None
        assert page.items or after is None
        found += [item.id for item in page.items]
        if (after := page.next) is None:
            return found


@pytest.mark.parametrize("storage", ["postgresql", "memory"])
async def test_filters_and_orders_agree_with_python_for_every_kind_of_field(bus, storage):
    kept_in = bus._store if storage == "postgresql" else pipeline_on(MemoryStorage(), bus._application, {}).store
    session, chance = Session(Changes(kept_in)), random.Random(1)
    stock = [Ware(n, **{name: chance.choice(values) for name, values in VALUES.items()}) for n in range(30)]
    await store(session, stock)
    stock.sort(key=lambda ware: str(ware.id))
    others = itertools.cycle(["price", "added_at", "shelf_name", "count", "id"])
    for name, values in (VALUES | {"id": [2, 10, 99], "revision": [1, 2]}).items():
        low, high = sorted(chance.sample([value for value in values if value is not None], 2), key=rank)
        filters = [
            ({}, lambda _: True),
            ({name: values[0]}, lambda value, values=values: value == values[0]),
            ({name: values[-3:]}, lambda value, values=values: value in values[-3:]),
            ({name: []}, lambda _: False),
            ({name: Range(low, high)}, lambda value, low=low, high=high: rank(low) <= rank(value) <= rank(high)),
            ({name: Range(low)}, lambda value, low=low: value is not None and rank(low) <= rank(value)),
            ({name: Range(None, high, include_high=False)}, lambda value, high=high: rank(value) < rank(high)),
        ]
        for where, holds in filters:
            for order in (name, next(others)):
                matching = [ware for ware in stock if holds(getattr(ware, name))]
                ids = [ware.id for ware in sorted(matching, key=lambda ware, by=order: rank(getattr(ware, by)))]
                way = chance.choice([1, -1])
                assert await every(session, where, "-" * (way < 0) + order, 11) == ids[::way], (where, order, way)
    both = [ware.id for ware in stock if ware.size is Size.LARGE and ware.shelf_name in TEXTS[:6]]
    assert await every(session, {"size": "large", "shelf_name": TEXTS[:6]}, limit=2) == both


async def test_a_models_times_compare_as_such_and_one_with_no_zone_counts_as_utc(bus):
    terms = [timedelta(days=-400), timedelta(hours=5, minutes=1), timedelta(days=365), timedelta(days=365, seconds=1)]
    starts = [NOON.replace(tzinfo=None) + timedelta(seconds=n) for n in (0, 2)] + [NOON + timedelta(seconds=1)] * 2
    async with bus.session() as session:
        await store(session, [Lease(id=f"{n}", term=terms[n], starts=starts[n]) for n in range(4)])
        assert await every(session, {"term": Range(terms[1])}, "-term", 1, Lease) == ["3", "2", "1"]
        assert await every(session, {"starts": Range(NOON)}, "starts", 1, Lease) == ["0", "2", "3", "1"]
        assert await every(session, {"term": terms}, "-id", 3, Lease) == ["3", "2", "1", "0"]


async def test_a_bad_search_is_refused_and_over_http_is_the_callers_mistake(bus, web):
    def cursor(*parts):
        return base64.urlsafe_b64encode(json.dumps(parts).encode()).decode()

    sorting = "shop's {schema} \\ wäre price"
    async with bus.session() as session:
        await store(session, map(Ware, range(3)))
        in_another_order = (await session.documents.find(Ware, order_by="-price", limit=1)).next
        assert (await session.documents.find(Ware, order_by="price", after=cursor(sorting, "5", "1"))).items[0].id == 2
        cursors = [in_another_order, "é", "AAAA", 7, *(cursor(sorting, key, "1") for key in ("NaN", "1e99999", "x"))]
        for arguments, text in [
            ({"where": {"prise": 1}}, "no field 'prise'. Did you mean 'price'"),
            ({"where": {"price'); --": 1}}, "no field"),
            ({"order_by": "price; --"}, "no field"),
            ({"where": {"tags": "a"}}, "not stored as one text"),
            ({"where": {"shelf_name": None}}, "never None"),
            *(({"where": {"price": bad}}, "cannot be compared") for bad in ("x", True, "1e99999", float("nan"), [[1]])),
            *(({"where": {"shelf_name": bad}}, "cannot be compared") for bad in (1, "\0", "\ud800", Range(1))),
            ({"where": {"size": "huge"}}, "cannot be compared"),
            ({"where": {"added_at": date(2030, 1, 1)}}, "cannot be compared"),
            *(({"limit": bad}, "The limit must") for bad in (0, -1, 10_001, "5", None)),
            *(({"order_by": "price", "after": bad}, "`after` is not") for bad in cursors),
        ]:
            with pytest.raises(InvalidMessageException, match=text):
                await session.documents.find(Ware, **arguments)
    first = (await web.get("/wares")).json()
    last = (await web.get("/wares", params={"after": first["next"]})).json()
    assert ([ware["id"] for ware in first["items"] + last["items"]], last["next"]) == ([0, 1, 2], None)
    for query in ("after=x", "order=nothing", "limit=0"):
        assert (await web.get(f"/wares?{query}")).status_code == 400
    assert (await web.get("/openapi.json")).status_code == 200


@pytest.mark.new_schema  # One that is used again has the dead rows and the statistics of earlier tests.
async def test_at_ten_times_the_rows_a_page_reads_under_twice_the_buffers(bus, db, schema):
    await db.execute("ALTER TABLE documents SET (autovacuum_enabled = false)")
    kind = bus._store.catalog.document(Ware)
    searches = [
        ({}, None),
        ({}, "-price"),
        ({"id": [7, 8]}, "price"),
        ({"shelf_name": "s1"}, None),
        ({"shelf_name": "s1"}, "-price"),
        ({"shelf_name": ["s1", "s2"], "is_sold": False}, "added_at"),
        ({"shelf_name": "s1", "price": Range(1, 10**6)}, "-price"),
        ({"price": Range(1)}, None),
    ]

    async def add(first, last):
        await db.execute(
            """INSERT INTO documents (type, id, body) SELECT $1, n, json_build_object(
                'id', n, 'shelfName', 's' || n % 3, 'price', n::text,
                'addedAt', timestamp '2030-01-01' + n * interval '1s'
            ) FROM generate_series($2::integer, $3::integer) n""",
            *(kind.name, first, last),
        )

    async def read(search):
        """The rows, and the buffers of the table and its indexes. EXPLAIN would count those of the catalog too."""
        sql, values = search_sql(search)
        arguments = qualified(sql, schema), msgspec.json.encode(values).decode()
        so_far = """SELECT sum(pg_stat_get_xact_blocks_fetched(indexrelid)) + pg_stat_get_xact_blocks_fetched(indrelid)
            FROM pg_index WHERE indrelid = 'documents'::regclass GROUP BY indrelid"""
        async with db.transaction():
            before = await db.fetchval(so_far)
            rows = await db.fetch("SELECT * FROM search_documents($1, $2, false)", *arguments)
            return len(rows), int(await db.fetchval(so_far) - before)

    async def buffers(last):
        counts = []
        for where, order_by in searches:
            search = search_for(kind, where, order_by, 10, None)
            half_way = (await bus._store.storage.search(search._replace(limit=last // 5), None))[-1]
            for after in (None, (half_way[1], half_way[0].id)):
                # Planning reads a page of each index at first, and again if other sessions' DDL has emptied the caches.
                rows, blocks = min([await read(search._replace(after=after)) for _ in range(4)])
                assert rows == 11 or "id" in where
                counts.append(blocks)
        return counts

    await add(1, 300)
    few = await buffers(300)
    await add(301, 3000)
    for _ in range(2):  # Without statistics, and then with them.
        many = await buffers(3000)
        assert all(after < 2 * before for before, after in zip(few, many, strict=True)), (few, many)
        await db.execute("ANALYZE documents")
