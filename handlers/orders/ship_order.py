from typing import Annotated

from msgspec import Struct

from bus import Events, OutgoingMessages, ProblemDetails, WriteAggregate
from handlers.orders.order import Order, OrderShipped


class ShipOrder(Struct):
    order_id: str


class NotifyCustomer(Struct):
    customer: str
    text: str


class ShipOrderHandler:
    def validate(self, order: Order) -> ProblemDetails | None:
        if order.shipped_at is not None:
            return ProblemDetails(detail=f"Order {order.id} has already shipped", status=409)
        if order.waiting_for:
            return ProblemDetails(detail=f"Order {order.id} still lacks {', '.join(order.waiting_for)}", status=409)
        return None

    def handle(self, command: ShipOrder, order: Annotated[Order, WriteAggregate()]) -> tuple[Events, OutgoingMessages]:
        notice = NotifyCustomer(order.customer, f"Order {order.id} is on its way")
        return Events([OrderShipped()]), OutgoingMessages([notice])
