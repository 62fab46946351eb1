"""Anybody may look. The routes that change the catalogue are not public, so they are for staff."""

from decimal import Decimal
from typing import Annotated, Literal

from bus import Entity, Page, Range, Session
from bus.http import get
from handlers.products.product import Product


@get("/products", public=True)
async def list_products(
    session: Session,
    category: str | None = None,
    max_price: Decimal | None = None,
    order: Literal["price", "-price"] = "price",
    after: str | None = None,
) -> Page[Product]:
    where: dict[str, object] = {"price": Range(None, max_price)}
    if category is not None:
        where["category"] = category
    return await session.documents.find(Product, where, order_by=order, limit=20, after=after)


@get("/products/{product_id}", public=True)
def get_product(product: Annotated[Product, Entity()]) -> Product:
    return product
