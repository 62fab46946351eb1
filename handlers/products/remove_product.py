from typing import Annotated

from bus import Delete, Entity
from bus.http import delete
from handlers.products.product import Product


@delete("/products/{product_id}")
def remove_product(product: Annotated[Product, Entity()]) -> Delete:
    return Delete(product)
