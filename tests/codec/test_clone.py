"""A copy is what `copy.deepcopy` would give, except that it shares what nobody can change."""

import copy
import copyreg
import random
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, partialmethod, singledispatchmethod
from typing import Any, NamedTuple
from uuid import UUID

import attrs
import pydantic
import pytest
from msgspec import Struct

from bus.codec import frozen
from bus.codec.clone import CopyNotes, clone


class Colour(Enum):
    RED = 1


@dataclass
class Data:
    a: int
    b: tuple[int, ...]


@dataclass(slots=True)
class Slotted:
    a: int
    b: int


class SlottedAndOpen(Slotted):
    pass


@dataclass(frozen=True)
class Frozen:
    a: int
    b: int


@dataclass(frozen=True, slots=True)
class FrozenSlotted:
    a: int
    b: int


class Thawed(Frozen):
    """It takes any attribute but the two fields."""


class Packed(Struct):
    a: int
    b: int


class FrozenPacked(Struct, frozen=True):
    a: int
    b: int


@attrs.define
class Defined:
    a: int = attrs.field(validator=lambda *_: None)
    b: int


@attrs.frozen
class FrozenDefined:
    a: int
    b: int


class Model(pydantic.BaseModel, extra="allow"):
    a: Any
    _b: Any = None


class FrozenModel(pydantic.BaseModel, frozen=True):
    a: Any
    b: Any


class Pair(NamedTuple):
    a: int
    b: int


class Plain:
    def __init__(self, a, b):
        self.a = a
        vars(self)["not a name" if b is None else "class"] = b


class Shadowed:
    def __init__(self, a, b):
        vars(self).update(a=a, b=b)

    a = property(lambda _: 0)


class OwnWay(Plain):
    def __deepcopy__(self, memo):
        copied = memo[id(self)] = object.__new__(OwnWay)
        vars(copied).update(copy.deepcopy(vars(self), memo))
        return copied


class Items(list):
    pass


class Text(str):
    __slots__ = ("note",)


def model(a, b):
    made = Model(a=a, more=[b])
    made._b = b
    return made


def text(a, _):
    made = Text("t")
    made.note = a
    return made


ATOMS = [None, True, 1, 2.5, "x", b"y", Decimal("1.0"), Decimal("1.00"), UUID(int=7), datetime.now(UTC), Colour.RED]
UNCHANGEABLE = (tuple, frozenset, Pair, Frozen, FrozenSlotted, FrozenPacked, FrozenDefined, Fraction)
RECORDS = [Data, Slotted, SlottedAndOpen, Frozen, FrozenSlotted, Thawed, Packed, FrozenPacked, Defined, FrozenDefined]
RECORDS += [Pair, Plain, Shadowed, OwnWay, model, text, lambda a, b: FrozenModel(a=a, b=b)]
HOLDERS = [list, tuple, Items, lambda items: deque(items, 100)]
MAPPINGS = [dict, OrderedDict, lambda pairs: defaultdict(list, pairs), lambda pairs: Counter(dict(pairs))]


def generated(dice, made, depth):
    """`made` collects the objects, so that later places can share them."""
    roll = dice.random()
    if not depth or roll < 0.15:
        return dice.choice(ATOMS)
    if made and roll < 0.25:
        return dice.choice(made)

    def part():
        return generated(dice, made, dice.randrange(depth))

    if roll < 0.5:
        value = dice.choice(RECORDS)(part(), part())
        if type(value) in (Data, SlottedAndOpen, Thawed) and dice.random() < 0.3:
            value._private = part()
    elif roll < 0.55:
        value = dice.choice([set, frozenset])(
            dice.choice([n, (n, "k"), Frozen(n, 0)]) for n in range(dice.randrange(12))
        )
    elif roll < 0.6:
        value = dice.choice([bytearray(b"z"), Fraction(1, 3)])
    else:
        # Long runs of one class, some with an odd one out.
        record, is_flat = dice.choice(RECORDS), dice.random() < 0.5
        items = [record(n, n if is_flat else part()) for n in range(dice.choice([0, 2, 9, 70 if is_flat else 9]))]
        made += items[:2]
        if items and dice.random() < 0.5:
            items[dice.randrange(len(items))] = dice.choice([part(), items[0], record([], None)])
        keys = [dice.choice([n, Frozen(n, 0)]) for n in range(len(items))]
        pairs = list(zip(keys, items, strict=True))
        value = dice.choice(HOLDERS)(items) if roll < 0.85 else dice.choice(MAPPINGS)(pairs)
    made.append(value)
    return value


def described(value, changeable):
    """All of it as plain data. `changeable` numbers the objects that can be changed, which shows what is shared."""
    kind = type(value)
    if any(kind is type(atom) for atom in ATOMS):
        return repr(value)
    if kind not in UNCHANGEABLE:
        if id(value) in changeable:
            return changeable[id(value)][0]
        changeable[id(value)] = len(changeable), value
    if isinstance(value, set | frozenset):
        return kind, sorted(map(repr, value))
    names = [name for each in kind.__mro__ for name in vars(each).get("__slots__", ())]
    names = [name for name in names if name not in ("__dict__", "__weakref__")]
    parts = [(name, getattr(value, name)) for name in names] + sorted(getattr(value, "__dict__", {}).items())
    if isinstance(value, dict):
        parts += [("item", each) for pair in value.items() for each in pair]
    elif isinstance(value, list | tuple | deque | bytearray):
        parts += [("item", each) for each in value]
    settings = getattr(value, "maxlen", None), getattr(value, "default_factory", None)
    return kind, settings, [(name, described(part, changeable)) for name, part in parts]


@pytest.mark.parametrize("has_cycles", [False, True])
def test_generated_states_are_copied_as_deepcopy_would_and_share_nothing_changeable(has_cycles):
    notes, objects = CopyNotes(), 0  # Notes of unrelated states must do no harm.
    for seed in range(120):
        dice, made = random.Random(seed), []
        state = Data(generated(dice, made, 4), [generated(dice, made, 3) for _ in range(2)])
        if has_cycles:
            for holder in (each for each in made if type(each) is list):
                holder.append(dice.choice([state, holder, (state.b, 1)]))
        ours, theirs = {}, {}
        wanted = described(state, theirs)
        assert described(clone(state, notes if seed % 2 else None), ours) == wanted, seed
        assert described(copy.deepcopy(state), {}) == wanted or has_cycles, seed  # In a cycle it may split a model.
        assert not ours.keys() & theirs.keys(), seed
        assert described(state, {}) == wanted, seed
        objects += len(ours)
    assert objects > 2000


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("record", [Frozen, FrozenSlotted, FrozenPacked, FrozenDefined, Pair])
def test_a_frozen_record_is_shared_unless_it_holds_something_changeable(record, count):
    items = [record(Colour.RED, (record(n, frozenset({1})),)) for n in range(count)]
    assert all(one is other for one, other in zip(clone(items), items, strict=True))
    items.append(record(0, (record(0, []),)))
    *shared, copied = clone(items)
    assert shared[0] is items[0] and copied == items[-1] and copied.b[0].b is not items[-1].b[0].b


@dataclass(frozen=True)
class Caching:
    @cached_property
    def seen(self):
        return []


@dataclass(frozen=True)
class Forcing:
    def note(self):
        object.__setattr__(self, "noted", True)


@dataclass(frozen=True)
class Evolving:
    version: int = 0

    def apply(self, event): ...


@pytest.mark.parametrize("record", [Caching, Forcing, Evolving, lambda: Thawed(1, 2), lambda: FrozenModel(a=1, b=2)])
def test_a_class_that_only_looks_frozen_is_copied(record):
    for items in ([record()], [record() for _ in range(100)]):
        assert clone(items)[-1] is not items[-1]


@pytest.mark.parametrize("state", [Frozen(1, 2), FrozenPacked(1, 2), FrozenSlotted(1, 2)])
def test_a_frozen_state_is_itself_copied_since_its_version_will_be_set(state):
    assert clone(state) == state and clone(state) is not state


@pytest.mark.parametrize("holder", [list, tuple, lambda items: dict(enumerate(items))])
def test_a_later_copy_looks_only_into_the_frozen_items_that_are_new(holder, monkeypatch):
    items, notes, looked = [Frozen(n, frozenset()) for n in range(1000)], CopyNotes(), []
    clone(holder(items), notes)
    are_frozen = frozen.are_frozen
    monkeypatch.setattr(frozen, "are_frozen", lambda values: looked.extend(values) or are_frozen(values))
    items[5] = Frozen(-5, 0)
    items.append(Frozen(-1, 0))
    assert clone(holder(items), notes) == holder(items)
    assert [each for each in looked if type(each) is Frozen] == [items[5], items[-1]]
    items[7] = Frozen(7, set())  # Equal to the one that it replaces.
    assert clone(holder(items), notes)[7].b is not items[7].b


def test_a_class_with_its_own_way_to_be_copied_gets_it(monkeypatch):
    @dataclass(frozen=True)
    class ByHook:
        def __deepcopy__(self, memo):
            return "hook"

    class StructByHook(Struct):
        def __deepcopy__(self, memo):
            return "struct"

    class Registered:
        pass

    @dataclass
    class Locked:
        lock: Any = field(default_factory=threading.Lock)

        def __getstate__(self):
            return {"lock": None}

    monkeypatch.setitem(copyreg.dispatch_table, Registered, lambda _: (str, ("registered",)))
    for record, wanted in (
        (ByHook, "hook"),
        (StructByHook, "struct"),
        (Registered, "registered"),
        (Locked, Locked(None)),
    ):
        assert clone([record() for _ in range(10)]) == [wanted] * 10
    with pytest.raises(TypeError):
        clone([Data(threading.Lock(), ())] * 10)


def test_an_empty_slot_stays_empty():
    items = [Slotted(n, n) for n in range(10)]
    del items[0].a, items[5].b
    copied = clone(items)
    assert not hasattr(copied[0], "a") and not hasattr(copied[5], "b") and copied[6:] == items[6:]


def force(record, item):
    object.__setattr__(item, "n", item.n + 1)


def decorated(method):
    return lambda *arguments: method(*arguments)


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("owner", ["item", "aggregate"])
@pytest.mark.parametrize(
    "wrap", [lambda method: method, decorated, classmethod, staticmethod, partialmethod, singledispatchmethod]
)
def test_frozen_items_are_copied_if_they_or_their_aggregate_assign_by_force(wrap, owner, count):
    @dataclass(frozen=True)
    class Item:
        n: int

    @dataclass
    class Aggregate:
        items: list

    (Item if owner == "item" else Aggregate).bump = wrap(force)
    state = Aggregate([Item(0) for _ in range(count)])
    force(None, clone(state, CopyNotes()).items[0])
    assert state.items[0].n == 0


def test_a_copy_leaves_alone_the_notes_that_one_in_another_thread_may_be_reading():
    clone(list(range(100)), notes := CopyNotes())
    [run] = notes.runs
    clone(list(range(101)), notes)
    assert (len(run), len(notes.runs[0])) == (100, 101)
