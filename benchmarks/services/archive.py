"""Aggregates that keep all their text or only count it, and a boundary and a projection that count it too."""

from typing import Annotated

import asyncpg
from msgspec import Struct

from bus import BoundaryModel, EventTagQuery, Lifecycle, Reply, Tag, projection, snapshot


class Filed(Struct):
    shelf: Annotated[str, Tag("shelf")]
    text: str


class Count(Struct):
    letters: int = 0

    def apply(self, event: Filed) -> None:
        self.letters += len(event.text)


@snapshot(Lifecycle.ASYNC)
class Folder(Struct):
    texts: list[str] = []

    def apply(self, event: Filed) -> None:
        self.texts.append(event.text)


class CountShelf(Struct):
    shelf: str


class CountShelfHandler:
    def load(self, command: CountShelf) -> EventTagQuery:
        return EventTagQuery.for_tag("shelf", command.shelf)

    def handle(self, command: CountShelf, count: Annotated[Count, BoundaryModel()]) -> Reply:
        return Reply(count.letters)


@projection(Lifecycle.ASYNC)
class Letters:
    seen = 0

    async def reset(self, db: asyncpg.Connection) -> None:
        Letters.seen = 0

    async def apply(self, event: Filed, db: asyncpg.Connection) -> None:
        Letters.seen += len(event.text)
