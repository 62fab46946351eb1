"""The load for the example's checkout saga, and the checks on what it left. It imports nothing of the product's."""

from collections import Counter, defaultdict
from typing import NamedTuple

_ITEMS = 5
_NEVER = "P1D"
"""Longer than any run. Unless completion removes these timeouts, the schedule does not drain."""
STREAMS = "^(bill|stock)-"


class Checkouts(NamedTuple):
    commands: dict
    """What the broker confirmed: by message id, the type and the body."""
    events: list
    """The stream, type and data of each event of a bill or a stock."""
    states: dict
    """By order, whether its saga has completed, and how many of its steps say that they completed it."""


def make_checkouts(chance, count):
    """By message id, each command's type and body, in the order of sending. The first items soon run out."""
    placed = [(-1, "AddStock", {"sku": f"sku-{n}", "quantity": 1 + count * n // (3 * _ITEMS)}) for n in range(_ITEMS)]
    for n in range(count):
        order, price = f"order-{n}", chance.randint(2, 1000)
        # Paid, paid twice, first paid too little, never paid, or paid in a race with the deadline.
        amounts, within = chance.choice(
            [([price], _NEVER)] * 2
            + [([price, price], _NEVER), ([price - 1, price], _NEVER), ([], "PT1S")]
            + [([price], f"PT{seconds}S") for seconds in (0, 0, 0.2, 2)]
        )
        begin = {"order_id": order, "sku": f"sku-{n % _ITEMS}", "price": price, "pay_within": within}
        placed += [(n, "BeginCheckout", begin)]
        if chance.random() < 0.1:
            placed += [(chance.uniform(n, count), "BeginCheckout", begin)]
        # A third of the payments come before their checkout.
        placed += [(n + chance.uniform(-3, 6), "PayBill", {"order_id": order, "amount": each}) for each in amounts]
    placed.sort(key=lambda each: each[0])
    return {f"checkout-{number}": (kind, body) for number, (_, kind, body) in enumerate(placed)}


async def gather(db, commands):
    if not commands:
        return Checkouts({}, [], {})
    events = "SELECT stream_id, type, (data->>'amount')::int, data->>'ending', (data->>'by')::int FROM events"
    rows = await db.fetch(f"{events} WHERE stream_id ~ '{STREAMS}' ORDER BY stream_id, version")
    states = """SELECT d.id, d.completed_at IS NOT NULL, count(*) FILTER (WHERE outcome = 'completed') FROM documents d
        LEFT JOIN sagas s ON (s.saga, s.id) = (d.type, d.id) LEFT JOIN saga_steps ON saga_number = s.number
        WHERE d.type = 'Checkout' GROUP BY 1, 2"""
    return Checkouts(
        commands,
        [(stream, kind, next(filter(None, values))) for stream, kind, *values in rows],
        {order: (is_completed, times) for order, is_completed, times in await db.fetch(states)},
    )


def _bodies(checkouts, kind):
    return [body for each, body in checkouts.commands.values() if each == kind]


def _begun(checkouts):
    return {body["order_id"]: body for body in _bodies(checkouts, "BeginCheckout")}


def _by_stream(checkouts, kind):
    found = defaultdict(list)
    for stream, each, value in checkouts.events:
        if each == kind:
            found[stream.partition("-")[2]].append(value)
    return found


def endings(checkouts):
    return Counter(ending for each in _by_stream(checkouts, "BillClosed").values() for ending in each)


def sagas_ended_once(evidence):
    checkouts = evidence.checkouts
    begun, closed = _begun(checkouts), _by_stream(checkouts, "BillClosed")
    for order, body in begun.items():
        if len(closed[order]) != 1 or checkouts.states.get(order) != (True, 1):
            yield f"{order} was closed as {closed[order]}, and its saga is {checkouts.states.get(order)}, not (True, 1)"
        elif closed[order] == ["overdue"] and body["pay_within"] == _NEVER:
            yield f"{order} got a timeout that was not due"
    for order in (closed.keys() | checkouts.states.keys()) - begun.keys():
        yield f"{order} has a saga, and was never begun"


def refunded_when_due(evidence):
    checkouts, sent = evidence.checkouts, defaultdict(list)
    closed, paid, refunded = (_by_stream(checkouts, kind) for kind in ("BillClosed", "BillPaid", "BillRefunded"))
    for body in _bodies(checkouts, "PayBill"):
        sent[body["order_id"]].append(body["amount"])
    for order, body in _begun(checkouts).items():
        kept = [body["price"]] * ("sold" in closed[order])
        if sorted(paid[order]) != sorted(sent[order]) or sorted(refunded[order] + kept) != sorted(sent[order]):
            yield f"{order} was sent {sent[order]}, took {paid[order]}, kept {kept} and refunded {refunded[order]}"


def stock_conserved(evidence):
    checkouts, due = evidence.checkouts, Counter()
    closed, changes = _by_stream(checkouts, "BillClosed"), _by_stream(checkouts, "StockChanged")
    for body in _bodies(checkouts, "AddStock"):
        due[body["sku"]] += body["quantity"]
    due.subtract(body["sku"] for order, body in _begun(checkouts).items() if "sold" in closed[order])
    for sku, left in due.items():
        if sum(changes[sku]) != left:
            yield f"{sku} should have {left} left after its sales, and has {sum(changes[sku])}"
