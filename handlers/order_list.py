"""The staff's list of all orders: a read model in documents, and the route that searches it."""

from datetime import datetime
from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from bus import Event, Indexed, Lifecycle, Page, Session, document, projection
from bus.http import get
from handlers.orders.order import OrderPlaced, OrderReady, OrderShipped

Status = Literal["placed", "ready", "shipped"]


def short_name(customer: str) -> str:
    """An order takes any text as its customer. One that an index cannot hold would pause the list for everybody."""
    return customer.replace("\0", "")[:200]


@document
@projection(Lifecycle.ASYNC)
class OrderSummary(Struct):
    customer: Annotated[str, Indexed()]
    placed_at: Annotated[datetime, Indexed()]
    status: Annotated[Status, Indexed()] = "placed"
    id: str = ""

    @classmethod
    def create(cls, event: Event[OrderPlaced]) -> Self:
        return cls(short_name(event.data.customer), event.timestamp)

    def apply_ready(self, event: OrderReady) -> None:
        self.status = "ready"

    def apply_shipped(self, event: OrderShipped) -> None:
        self.status = "shipped"


@get("/orders")
async def list_orders(
    session: Session,
    customer: str | None = None,
    status: Status | None = None,
    limit: Annotated[int, Meta(ge=1, le=200)] = 50,
    after: str | None = None,
) -> Page[OrderSummary]:
    """Newest first, for staff only. For the following page, send this one's `next` as `after`."""
    filters = {"customer": customer and short_name(customer), "status": status}
    where = {field: value for field, value in filters.items() if value is not None}
    return await session.documents.find(OrderSummary, where, order_by="-placed_at", limit=limit, after=after)
