"""Whether a page of documents takes longer as their table grows. The two sizes take turns page by page."""

import random
import statistics
from contextlib import AsyncExitStack
from time import perf_counter

import uvloop

from benchmarks.rig import require
from benchmarks.services.catalogue import Ware
from bus import Bus

SIZES = {"small": 20_000, "large": 200_000}
_CATEGORIES, _PAGE = 10, 50
_SEED = """INSERT INTO {schema}.documents (type, id, body)
    SELECT 'Ware', n, json_build_object('id', n, 'category', 'c' || mod(n, {categories}), 'price', random()::text)
    FROM generate_series(1, {count}) n"""


def pages(rig):
    """Median milliseconds for a page, of those that walk through one category after another, dearest first."""

    async def run(schemas):
        async with AsyncExitStack() as exits:
            buses, times, places = {}, {size: [] for size in SIZES}, dict.fromkeys(SIZES, (0, None))
            for size, schema in schemas.items():
                buses[size] = await exits.enter_async_context(Bus.from_config(rig.config(schema, "catalogue")))
                count = rig.scaled(SIZES[size], SIZES[size] // 20)
                rig.db.execute(_SEED.format(schema=schema, categories=_CATEGORIES, count=count))
                rig.db.execute(f"VACUUM ANALYZE {schema}.documents")
            for _ in range(rig.scaled(600, 30)):
                for size in random.sample(list(SIZES), len(SIZES)):
                    number, after = places[size]
                    where, began = {"category": f"c{number % _CATEGORIES}"}, perf_counter()
                    async with buses[size].session() as session:
                        page = await session.documents.find(Ware, where, order_by="-price", limit=_PAGE, after=after)
                    times[size].append(1000 * (perf_counter() - began))
                    prices = [ware.price for ware in page.items if ware.category == where["category"]]
                    require(prices == sorted(prices, reverse=True), "A page is out of order")
                    require(len(prices) == _PAGE or page.next is None, "A page is short")
                    places[size] = number + (page.next is None), page.next
            return {size: statistics.median(each) for size, each in times.items()}

    with rig.schema() as small, rig.schema() as large:
        return uvloop.run(run({"small": small, "large": large}))
