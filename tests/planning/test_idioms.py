"""The usual examples of aggregate handlers, boundaries and projections, as a Python user would write them."""

import httpx
import pytest
from pydantic import BaseModel

from bus import Events, OutgoingMessages, ProblemException
from bus.http import asgi_app
from tests.planning.programs import module_of, program, warnings_of
from tests.support.bank import Account, Credited, Opened, history, start
from tests.support.waiting import eventually

ORDERS = """
class OrderCreated(Struct):
    items: list[str]
class ItemReady(Struct):
    name: str
class OrderReady(Struct): ...

class Order:
    def __init__(self, created: OrderCreated):
        self.items = dict.fromkeys(created.items, False)
    def apply(self, ready: ItemReady):
        self.items[ready.name] = True

class MarkItemReady(Struct):
    order_id: str
    name: str

class Finds(Protocol):
    async def find(self) -> str: ...
class Finder:
    async def find(self): return "found"
def configure(options: Options):
    options.provide(Finder)
"""
HANDLERS = {
    "a generator": """
@aggregate_handler(missing_message="Cannot find Order {0}")
def handle(command: MarkItemReady, order: Order) -> Iterator[object]:
    order.items[command.name] = True
    yield ItemReady(command.name)
    if all(order.items.values()):
        yield OrderReady()
""",
    "+= and a service": """
@aggregate_handler(missing_message="Cannot find Order {id}")
async def handle_async(command: MarkItemReady, order: Order, service: Finds) -> tuple[Events, OutgoingMessages]:
    events, messages = Events(), OutgoingMessages()
    events += ItemReady(command.name)
    events += OrderReady()
    messages += Notice(await service.find())
    return events, messages
""",
    "static steps and a stream": """
class MarkItemReadyHandler:
    @staticmethod
    def before(command: MarkItemReady, order: Order | None) -> ProblemDetails | None:
        return ProblemDetails(detail=f"Cannot find Order {command.order_id}") if order is None else None
    @staticmethod
    def validate(order: Order) -> HandlerContinuation:
        return HandlerContinuation.CONTINUE if order.items else HandlerContinuation.STOP
    @staticmethod
    @post("/orders/{id}/ready")
    def handle(command: MarkItemReady, stream: Annotated[EventStream[Order], WriteAggregate()]) -> None:
        stream.append(ItemReady(command.name), OrderReady())
""",
    "a load through the session": """
class MarkItemReadyHandler:
    async def load(self, command: MarkItemReady, session: Session) -> Order | None:
        return await session.events.fetch_latest(Order, command.order_id)
    def before(self, order: Order | None):
        if order is None:
            return ProblemDetails(detail="Cannot find Order o")
    def handle(self, command: MarkItemReady, order: Order, session: Session) -> OutgoingMessages:
        session.events.append(command.order_id, ItemReady(command.name), OrderReady())
        return OutgoingMessages([Notice("reserved")])
""",
}


@pytest.mark.parametrize("form", HANDLERS)
async def test_an_order_handler_may_be_written_with(service, form):
    made = program(service, ORDERS + HANDLERS[form])
    async with made.client() as bus:
        m = module_of(made)
        with pytest.raises(ProblemException, match="Cannot find Order o$"):
            await bus.invoke(m.MarkItemReady("o", "tea"))
        await start(bus, m.Order, "o", m.OrderCreated(["tea"]))
        await bus.invoke(m.MarkItemReady("o", "tea"))
        assert (await history(bus, "o"))[1:] == [m.ItemReady("tea"), m.OrderReady()]
    assert warnings_of(made) == []


@pytest.mark.parametrize("kind", [Events, OutgoingMessages])
def test_adding_takes_one_record_or_several(kind):
    class Model(BaseModel):
        amount: int

    values = same = kind()
    values += Model(amount=1)
    values += [Credited(2)]
    values += (Credited(n) for n in (3, 4))
    assert values is same
    assert values == [Model(amount=1), Credited(2), Credited(3), Credited(4)]


SEATS = """
class Taken(Struct):
    row: Annotated[str, Tag("row")]
class Cleaned(Struct):
    row: Annotated[str, Tag("row")]
class Row(Struct):
    seen: int = 0
    def apply(self, event: Taken | Cleaned): self.seen += 1

def load(command: Do) -> EventTagQuery:
    return EventTagQuery.for_tag("row", command.account_id).of_types(Taken)
def validate(row: EventBoundary[Row]):
    row.append(Taken(f"after {row.aggregate.seen}"))
def handle(command: Do, row: Annotated[Row | None, BoundaryModel()]):
    return Taken(command.account_id), Cleaned(command.account_id)
@post("/take")
def take(command: Do, row: Annotated[Row, BoundaryModel()]) -> tuple[Taken, UpdatedAggregate]:
    return Taken(command.account_id), UpdatedAggregate()
"""


async def test_a_boundary_answers_with_its_state_after_the_events_that_match(service, db):
    made = program(service, SEATS)
    async with made.client() as bus:
        m = module_of(made)
        assert [await bus.invoke(m.Do("a"), m.Row) for _ in range(2)] == [m.Row(1), m.Row(2)]
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(asgi_app(bus)), base_url="http://localhost"
        ) as client:
            assert (await client.post("/take", json={"account_id": "a"})).json() == {"seen": 3}
            responses = (await client.get("/openapi.json")).json()["paths"]["/take"]["post"]["responses"]
    assert responses["200"]["content"]["application/json"]["schema"] == {"$ref": "#/components/schemas/Row"}
    assert await db.fetchval("SELECT count(*) FROM event_tags WHERE tag LIKE 'row:after %'") == 3
    assert warnings_of(made) == []


@pytest.mark.parametrize("kind", ["projection(Lifecycle.INLINE)", "subscription(start='beginning')"])
@pytest.mark.parametrize(("base", "rest"), [("raise NotImplementedError", []), ("seen.append('other')", ["other"])])
async def test_apply_may_be_a_singledispatchmethod(service, kind, base, rest):
    source = f"""
        seen = []
        @{kind}
        class Board:
            @singledispatchmethod
            def apply(self, event):
                {base}
            @apply.register
            def _(self, event: Opened): seen.append("opened")
            @apply.register(Credited)
            async def apply_credit(self, event: Event[Credited]): seen.append(event.version)
    """
    made = program(service, source)
    async with made.worker() as bus:
        m = module_of(made)
        await start(bus, Account, "a", Opened(), m.Stray(), Credited(1))
        await eventually(lambda: 3 in m.seen)
    assert m.seen == ["opened", *rest, 3]
