"""A document class to search."""

from decimal import Decimal
from typing import Annotated

from msgspec import Struct

from bus import Indexed, document


@document
class Ware(Struct):
    id: int
    category: Annotated[str, Indexed()]
    price: Annotated[Decimal, Indexed()]
