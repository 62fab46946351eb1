"""The handlers of the service under test: a scripted one for each marker and type of id, and the pure ones."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple
from uuid import UUID

import asyncpg
from msgspec import Struct, defstruct
from sqlalchemy.ext.asyncio import AsyncSession

from bus import (
    BoundaryModel,
    ConsistentAggregate,
    EventBoundary,
    Events,
    EventStream,
    EventTagQuery,
    HandlerContinuation,
    OnMissing,
    OutgoingMessages,
    ProblemDetails,
    ReadAggregate,
    Session,
    SideEffect,
    UpdatedAggregate,
    WriteAggregate,
    aggregate_handler,
)
from tests.promises.model.domain import AGGREGATES, STARTERS, InvoiceId, InvoiceNumber, Notice, Seating, TallyId

players = {}
"""By a command's `ticket`, who plays its script. The worker runs in this process too."""


class Broken(Exception):
    pass


class Notify(Struct, SideEffect):
    n: int

    def execute(self, session: Session) -> None:
        session.send(Notice(self.n))


class Form(NamedTuple):
    parameters: object
    """Gives the annotations of `handle`'s further parameters, for an aggregate."""
    streams: int = 1
    writes: bool = True
    bare: bool = False
    """It takes the state itself, so a plain value that it returns is an event."""
    if_missing: str | None = None
    how: str = "plain"


def _stream(aggregate, *member, **options):
    return Annotated[EventStream[aggregate | None], WriteAggregate(*member, **options)]


FORMS = {
    "session": Form(lambda _: [], streams=0, writes=False),
    "connection": Form(lambda _: [asyncpg.Connection], streams=0, writes=False),
    "optional": Form(lambda a: [Annotated[a | None, WriteAggregate()]], bare=True),
    "required": Form(lambda a: [Annotated[a, WriteAggregate()]], bare=True, if_missing="404"),
    "raising": Form(
        lambda a: [Annotated[a, WriteAggregate(on_missing=OnMissing.RAISE)]], bare=True, if_missing="raise"
    ),
    "decorated": Form(lambda a: [a], bare=True, if_missing="404"),
    "consistent": Form(lambda a: [Annotated[a | None, ConsistentAggregate()]], bare=True, how="enforced"),
    "read": Form(lambda a: [Annotated[a | None, ReadAggregate()]], writes=False),
    "stream": Form(lambda a: [_stream(a)]),
    "exclusive": Form(lambda a: [_stream(a, exclusive=True)], how="exclusive"),
    "pair": Form(lambda a: [_stream(a, "id"), _stream(a, "other_id")], streams=2),
    "boundary": Form(lambda _: [Annotated[EventBoundary[Seating], BoundaryModel()]], streams=0),
    "boundary state": Form(lambda _: [Annotated[Seating, BoundaryModel()]], streams=0, bare=True),
}
ID_TYPES = {
    "account": {"text": str, "own type": UUID},
    "invoice": {"text": str, "own type": InvoiceId, "key": InvoiceNumber},
    "tally": {"text": str, "own type": TallyId},
    "room": {"text": str, "own type": str},
}
COMMANDS = {}
"""By form, kind of aggregate and type of id. A form with no stream has None for the last two."""


def _declare(key, fields, steps):
    """Put a command and its handler class in this module, where the bus finds them."""
    name = "".join(part.title().replace(" ", "") for part in key if part) + "Command"
    command = COMMANDS[key] = globals()[name] = defstruct(name, fields, module=__name__)
    for step in steps.values():
        step.__annotations__["command"] = command
    globals()[f"{name}Handler"] = type(f"{name}Handler", (), {"__module__": __name__, **steps})


def _declare_scripted(name, form, kind=None, id_type=None):
    aggregate = AGGREGATES.get(kind)
    parameters = form.parameters(aggregate)

    async def load(self, command, session: Session) -> None:
        await players[command.ticket].load(session)

    async def load_required(self, command, session: Session, state: aggregate) -> None:
        await players[command.ticket].load(session)

    async def load_on_connection(
        self, command, session: Session, connection: asyncpg.Connection, db: AsyncSession
    ) -> None:
        await players[command.ticket].load(session, connection, db)

    async def load_query(self, command, session: Session) -> EventTagQuery:
        await players[command.ticket].load(session)
        return players[command.ticket].query()

    async def handle_none(self, command):
        return await players[command.ticket].handle()

    async def handle_one(self, command, first):
        return tuple(await players[command.ticket].handle(first))

    async def handle_two(self, command, first, second):
        for value in await players[command.ticket].handle(first, second):
            yield value

    async def after(self, command) -> None:
        await players[command.ticket].after()

    handle = (handle_none, handle_one, handle_two)[len(parameters)]
    handle.__annotations__.update(zip(("first", "second"), parameters, strict=False))
    loads = {"connection": load_on_connection, "boundary": load_query, "boundary state": load_query}
    steps = {
        "load": load_required if form.if_missing else loads.get(name, load),
        "handle": aggregate_handler(handle) if name == "decorated" else handle,
        "after": after,
    }
    members = ["number"] if id_type == "key" else ["id", "other_id"][: form.streams]
    fields = [(member, ID_TYPES[kind][id_type]) for member in members]
    _declare((name, kind, id_type), [*fields, ("ticket", int), ("version", int | None)], steps)


def _declare_pure(form, kind, id_type):
    def handle(self, command, state: Annotated[AGGREGATES[kind] | None, WriteAggregate(exclusive=form == "locking")]):
        saw = state.marks if state else []
        if command.ending != "look":
            yield Events([STARTERS[kind](n=command.n, saw=saw)])
            yield OutgoingMessages([Notice(command.n)])
        if command.ending == "raise":
            raise Broken
        stops = {"problem": ProblemDetails(detail=str(saw), status=409), "stop": HandlerContinuation.STOP}
        yield stops.get(command.ending, UpdatedAggregate())

    fields = [("id", ID_TYPES[kind][id_type]), ("n", int), ("ending", str), ("version", int | None)]
    if form == "locking":
        results = Events | OutgoingMessages | ProblemDetails | HandlerContinuation | UpdatedAggregate
        handle.__annotations__["return"] = Iterator[results]
    _declare((form, kind, id_type), fields, {"handle": handle})


def _declare_all():
    ids = [(kind, id_type) for kind, types in ID_TYPES.items() for id_type in types]
    for name, form in FORMS.items():
        for kind, id_type in ids if form.streams else [(None, None)]:
            if (name, id_type) != ("pair", "key"):
                _declare_scripted(name, form, kind, id_type)
    for kind, id_type in ids:
        if id_type != "key":
            _declare_pure("pure", kind, id_type)
            _declare_pure("locking", kind, id_type)


_declare_all()
