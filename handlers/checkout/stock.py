from typing import Annotated

from msgspec import Meta, Struct

from bus import Events, OutgoingMessages, WriteAggregate


class StockChanged(Struct, frozen=True):
    by: int


class Stock(Struct):
    available: int = 0

    def apply(self, event: StockChanged) -> None:
        self.available += event.by


class _ForStock(Struct):
    sku: str

    @property
    def stock_id(self) -> str:
        return f"stock-{self.sku}"


class AddStock(_ForStock):
    quantity: Annotated[int, Meta(gt=0)]


class ReserveStock(_ForStock):
    pass


class ReleaseStock(_ForStock):
    pass


# The warehouse knows nothing of orders. The saga-id header leads these two back to the checkout that asked.
class StockHeld(Struct):
    pass


class OutOfStock(Struct):
    pass


def handle_add(command: AddStock, stock: Annotated[Stock | None, WriteAggregate()]) -> StockChanged:
    return StockChanged(command.quantity)


def handle_reserve(
    command: ReserveStock, stock: Annotated[Stock | None, WriteAggregate()]
) -> tuple[Events, OutgoingMessages]:
    if stock is None or not stock.available:
        return Events(), OutgoingMessages([OutOfStock()])
    return Events([StockChanged(-1)]), OutgoingMessages([StockHeld()])


def handle_release(command: ReleaseStock, stock: Annotated[Stock, WriteAggregate()]) -> StockChanged:
    return StockChanged(1)
