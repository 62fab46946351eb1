from typing import Annotated

from bus import ReadAggregate
from bus.http import get
from handlers.orders.order import Order


@get("/orders/{order_id}", public=True)
def get_order(order: Annotated[Order, ReadAggregate()]) -> Order:
    return order
