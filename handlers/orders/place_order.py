from typing import Annotated

from msgspec import Struct

from bus import ProblemDetails, WriteAggregate
from bus.http import post
from handlers.orders.order import Order, OrderPlaced


class PlaceOrder(Struct):
    order_id: str
    customer: str
    items: list[str]


class PlaceOrderHandler:
    def validate(self, command: PlaceOrder, order: Order | None) -> ProblemDetails | None:
        if order is not None:
            return ProblemDetails(detail=f"Order {command.order_id} has already been placed", status=409)
        if not command.items:
            return ProblemDetails(detail="An order needs at least one item", status=400)
        return None

    @post("/orders", public=True)
    def handle(self, command: PlaceOrder, order: Annotated[Order | None, WriteAggregate()]) -> OrderPlaced:
        return OrderPlaced(command.customer, command.items)
