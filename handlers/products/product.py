from decimal import Decimal
from typing import Annotated

from msgspec import Struct

from bus import Indexed, ProblemDetails, document

HIGHEST_PRICE = 1_000_000


@document
class Product(Struct):
    id: str
    name: str
    category: Annotated[str, Indexed()]
    price: Annotated[Decimal, Indexed()]
    revision: int = 0


def check_price(price: Decimal) -> ProblemDetails | None:
    if price.is_finite() and 0 < price <= HIGHEST_PRICE and price == round(price, 2):
        return None
    return ProblemDetails(detail=f"A price is in whole cents, above 0 and at most {HIGHEST_PRICE:,}", status=400)
