"""Aggregates that hold many lines. Each command adds one."""

from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Annotated
from uuid import UUID

from bus import Events, WriteAggregate


@dataclass
class Line:
    id: UUID
    price: Decimal
    at: datetime


@dataclass(frozen=True)
class FrozenLine:
    id: UUID
    price: Decimal
    at: datetime


@dataclass
class Filled:
    lines: list[Line]
    had: int
    """Stored so that the check can tell that the handler got the whole state."""


@dataclass
class Frozen:
    lines: list[FrozenLine]
    had: int


@dataclass
class Basket:
    lines: list[Line | FrozenLine] = field(default_factory=list)

    def apply(self, event: Filled | Frozen) -> None:
        self.lines += event.lines


@dataclass
class Fill:
    basket_id: str
    line: Line


@dataclass
class Freeze:
    basket_id: str
    line: FrozenLine


def handle_fill(command: Fill, basket: Annotated[Basket, WriteAggregate()]) -> Events:
    return Events([Filled([command.line], len(basket.lines))])


def handle_freeze(command: Freeze, basket: Annotated[Basket, WriteAggregate()]) -> Events:
    return Events([Frozen([command.line], len(basket.lines))])
