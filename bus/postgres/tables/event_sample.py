"""Reading all stored events in an order that is a fair sample wherever the reader stops."""

from collections.abc import AsyncIterator, Iterator
from typing import Any, NamedTuple

from bus.postgres.statements import Statements, quoted

_BLOCKS = 32
"""Of 8 KiB, in one statement. The table has no index by type or by age, but its blocks are filled oldest first."""
_SMALL = 1000
_BATCH_BYTES = 128 * 1024
"""Both count bytes as stored, which may be compressed a hundredfold."""
_PAGE = """SELECT e.stream_id, e.version, e.type, s.aggregate,
        CASE WHEN s.aggregate IS NULL THEN (
            SELECT f.type FROM {schema}.events f WHERE f.stream_id = e.stream_id AND f.version = 1
        ) END,
        CASE WHEN pg_column_size(e.data) <= $3 THEN e.data::text END AS text, pg_column_size(e.data) AS size, e.ctid
    FROM {schema}.events e, LATERAL (SELECT aggregate FROM {schema}.streams WHERE id = e.stream_id OFFSET 0) s
    WHERE e.ctid >= $1 AND e.ctid < $2"""


class SampledEvent(NamedTuple):
    stream_id: str
    version: int
    type: str
    aggregate: str | None
    first_type: str | None
    """Of the stream's first event, if the stream is recorded under no aggregate."""
    text: str


class EventSample:
    def __init__(self, db: Statements) -> None:
        self.share = 0.0
        """How much of the table has been given, from 0 to 1."""
        self._db = db

    async def events(self) -> AsyncIterator[SampledEvent]:
        sql = "SELECT pg_relation_size(to_regclass($1)) / current_setting('block_size')::integer"
        blocks = await self._db.value(sql, f"{quoted(self._db.schema)}.events")
        pages = -(-(blocks or 0) // _BLOCKS)
        for done, page in enumerate(_spread(pages), 1):
            rows = await self._db.fetch(_PAGE, (page * _BLOCKS, 0), ((page + 1) * _BLOCKS, 0), _SMALL)
            for row in rows:
                if row["text"] is not None:
                    yield SampledEvent(*row[:6])
            for batch in _batches([row for row in rows if row["text"] is None]):
                sql = "SELECT ctid, data::text FROM {schema}.events WHERE ctid = ANY ($1)"
                for place, text in await self._db.fetch(sql, list(batch)):
                    yield SampledEvent._make((*batch[place][:5], text))
            self.share = done / pages


def _spread(count: int) -> Iterator[int]:
    """Each number below `count` once: 0, then the middle, then the quarters, and so on."""
    bits = count.bit_length()
    reversed_numbers = (int(f"{number:0{bits}b}"[::-1], 2) for number in range(2**bits))
    return (number for number in reversed_numbers if number < count)


def _batches(rows: list[Any]) -> Iterator[dict[Any, Any]]:
    batch, size = {}, 0
    for row in rows:
        batch[row["ctid"]] = row
        if (size := size + row["size"]) >= _BATCH_BYTES or row is rows[-1]:
            yield batch
            batch, size = {}, 0
