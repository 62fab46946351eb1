from datetime import datetime
from typing import Self

from msgspec import Struct

from bus import Event


class OrderPlaced(Struct, frozen=True):
    customer: str
    items: list[str]


class ItemReady(Struct, frozen=True):
    item: str


class OrderReady(Struct, frozen=True):
    pass


class OrderShipped(Struct, frozen=True):
    pass


class Order(Struct):
    customer: str
    items: list[str]
    waiting_for: list[str]
    shipped_at: datetime | None = None
    id: str = ""
    version: int = 0

    @classmethod
    def create(cls, event: OrderPlaced) -> Self:
        return cls(event.customer, items=list(event.items), waiting_for=list(event.items))

    def apply_item_ready(self, event: ItemReady) -> None:
        self.waiting_for.remove(event.item)

    def apply_shipped(self, event: Event[OrderShipped]) -> None:
        self.shipped_at = event.timestamp
