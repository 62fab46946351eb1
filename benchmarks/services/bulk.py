"""Messages of the shapes that cost the most to decode."""

from dataclasses import dataclass
from typing import Annotated, Any

from msgspec import Struct
from pydantic import BaseModel

from bus import WriteAggregate


@dataclass
class Line:
    amount: int = 0


class ModelLine(BaseModel):
    amount: int = 0


class Untyped(Struct):
    items: Any


class Numbers(Struct):
    items: list[int]


class Lines(Struct):
    items: list[Line]


class Models(BaseModel):
    items: list[ModelLine]


class Import(Struct):
    batch_id: str
    items: list[Line]


class Imported(Struct):
    items: list[Line]


class Batch(Struct):
    count: int = 0

    def apply(self, event: Imported) -> None:
        self.count += len(event.items)


def handle_untyped(command: Untyped) -> None: ...


def handle_numbers(command: Numbers) -> None: ...


def handle_lines(command: Lines) -> None: ...


def handle_models(command: Models) -> None: ...


def handle_import(command: Import, batch: Annotated[Batch | None, WriteAggregate()]) -> Imported:
    return Imported(command.items)
