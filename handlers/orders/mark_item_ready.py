from typing import Annotated

from msgspec import Struct

from bus import Events, OutgoingMessages, ProblemDetails, WriteAggregate
from bus.http import post
from handlers.orders.order import ItemReady, Order, OrderReady
from handlers.orders.ship_order import ShipOrder


class MarkItemReady(Struct):
    order_id: str
    item: str
    version: int | None = None


class MarkItemReadyHandler:
    def validate(self, command: MarkItemReady, order: Order) -> ProblemDetails | None:
        if command.item not in order.waiting_for:
            return ProblemDetails(detail=f"Order {order.id} is not waiting for {command.item}", status=400)
        return None

    @post("/orders/{order_id}/ready", public=True)
    def handle(
        self, command: MarkItemReady, order: Annotated[Order, WriteAggregate()]
    ) -> tuple[Events, OutgoingMessages]:
        events, messages = Events([ItemReady(command.item)]), OutgoingMessages()
        if order.waiting_for == [command.item]:
            events.append(OrderReady())
            messages.append(ShipOrder(order.id))
        return events, messages
