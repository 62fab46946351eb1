from decimal import Decimal
from typing import Annotated

from msgspec import Meta, Struct

from bus import Entity, Insert, ProblemDetails, Reply
from bus.http import post
from handlers.products.product import Product, check_price


class AddProduct(Struct):
    product_id: str
    name: Annotated[str, Meta(min_length=1, max_length=200)]
    category: Annotated[str, Meta(pattern="^[a-z-]{1,40}$")]
    price: Decimal


class AddProductHandler:
    def validate(self, command: AddProduct, existing: Annotated[Product | None, Entity()]) -> ProblemDetails | None:
        if existing is not None:
            return ProblemDetails(detail=f"Product {existing.id} is already in the catalogue", status=409)
        return check_price(command.price)

    @post("/products")
    def handle(self, command: AddProduct) -> tuple[Insert, Reply]:
        product = Product(command.product_id, command.name, command.category, command.price)
        return Insert(product), Reply(product)
