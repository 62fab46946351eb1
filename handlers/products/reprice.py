from decimal import Decimal
from typing import Annotated

from msgspec import Struct

from bus import Entity, ProblemDetails, Reply, Save
from bus.http import put
from handlers.products.product import Product, check_price


class Reprice(Struct):
    product_id: str
    price: Decimal


class RepriceHandler:
    def validate(self, command: Reprice) -> ProblemDetails | None:
        return check_price(command.price)

    @put("/products/{product_id}/price")
    def handle(self, command: Reprice, product: Annotated[Product, Entity()]) -> tuple[Save, Reply]:
        product.price = command.price
        return Save(product), Reply(product)
