"""A snapshot's digest also follows code that `apply` reaches without naming it as a global."""

import importlib
import sys

import pytest

from bus.model.catalog import Catalog

RULES = "def fee():\n    return 20\n\nUNUSED = 1\n"
HEADER = """
import collections, dataclasses, enum, functools, importlib, operator, sys, types, typing
import pydantic
from msgspec import Struct

class Paid(Struct):
    amount: int
"""
TILL = """
class Till(Struct):
    total: int = 0

    def apply(self, event: Paid):
        {}
"""
IMPORTS = [
    "from shop.rules import fee; self.total += fee()",
    "from .rules import fee as f; self.total += f()",
    "from . import rules; self.total += rules.fee()",
    "import shop.rules; self.total += shop.rules.fee()",
    "import shop.rules as r; self.total += sum(r.fee() for _ in 'a')",
    "import beside; self.total += beside.fee()",
]
COMPUTED = [
    ("", "from . import rules as r; self.total += getattr(r, 'f' + 'ee')()"),
    ("from . import rules", "self.total += getattr(rules, 'fee')()"),
    ("from . import rules", "self.total += rules.__dict__['fee']()"),
    ("from . import rules\nBY_NAME = {'a': rules}", "self.total += BY_NAME['a'].fee()"),
    ("from .rules import fee", "self.total += globals()['fee']()"),
    ("from .rules import fee", "self.total += eval('fee()')"),
    ("from . import rules", "self.total += sys.modules['shop.rules'].fee()"),
    ("", "self.total += importlib.import_module(f'shop.{event.kind}').fee()"),
    ("from importlib import import_module as load", "self.total += load(event.kind).fee()"),
]
DISPATCH = "@functools.singledispatch\ndef X(value): return 0\n"
HELD = [
    DISPATCH + "@X.register\ndef _(value: int): return 20",
    "class X:\n @functools.singledispatchmethod\n def f(self, v): ...\n f.register(int, lambda self, v: 20)",
    "class X:\n def f(self, n): ...\n g = functools.partialmethod(f, 20)",
    "def X(): return X.rate\nX.rate = 20",
    "X = types.SimpleNamespace(rate=20)",
    "X = collections.deque([20])",
    "X = collections.ChainMap({'a': 20})",
    "X = collections.defaultdict(lambda: 20)",
    "X = {'a': 20}.get",
    "X = operator.itemgetter(20)",
    "X = slice(20)",
    "X = functools.cmp_to_key(lambda a, b: 20)",
    "class X(enum.Enum):\n A = 20",
    "class Kind(enum.Enum):\n A = 1\n def fee(self): return 20\nX = Kind.A",
    "class X(enum.Enum):\n A = 1\n B = 2\nX.A.next, X.B.next, X.B.rate = X.B, X.A, 20",
    "class X(str, enum.Enum):\n A = 'a', 20\n def __new__(cls, code, rate):\n"
    "  self = str.__new__(cls, code); self._value_, self.rate = code, rate; return self",
    "class Rates(list): ...\nX = Rates(); X.rate = 20",
    "X = pydantic.TypeAdapter(typing.Annotated[int, pydantic.AfterValidator(lambda n: 20)]).validate_python",
    "X = pydantic.AfterValidator(functools.partial(lambda rate, n: rate, 20))",
    "import msgspec\nclass Inner(Struct):\n n: int = 20\nX = msgspec.json.Decoder(Inner)",
    "import msgspec\nclass Inner(Struct):\n n: int = 20\nX = msgspec.json.Decoder(Inner).decode",
    "class Rates(dict):\n def __missing__(self, key): return 20\nX = Rates()",
    "class Rate:\n __slots__ = ('n',)\nX = Rate(); X.n = 20",
    "class X(pydantic.BaseModel):\n n: typing.Annotated[int, pydantic.AfterValidator(lambda n: 20)]",
    "class Inner(Struct):\n n: int = 20\nclass X(typing.TypedDict):\n inner: Inner",
    "class Inner(Struct):\n n: int = 20\nclass X(list[Inner]): ...",
    "T = typing.TypeVar('T')\nclass X(Struct, typing.Generic[T]):\n item: T\n n: int = 20",
    "class Inner(Struct):\n n: int = 20\nclass X(typing.NamedTuple):\n inner: 'Inner'",
    "class Meta(type):\n rate = 20\nclass X(metaclass=Meta): ...",
]


@pytest.fixture
def digest(tmp_path, monkeypatch):
    """Writes the package `shop` afresh, and gives its aggregate's digest as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "shop").mkdir()

    def make(top, body="self.total += X(event)", rules=RULES, warn=None):
        files = {"shop/__init__": "", "shop/rules": rules, "beside": rules}
        for name, text in (files | {"shop/till": HEADER + top + TILL.format(body)}).items():
            (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        try:
            catalog = Catalog()
            catalog.warn = warn
            return catalog.fingerprint(catalog.aggregate(importlib.import_module("shop.till").Till))
        finally:
            for name in ("shop", "shop.rules", "shop.till", "beside"):
                sys.modules.pop(name, None)

    return make


@pytest.mark.parametrize("body", IMPORTS)
def test_a_helper_imported_inside_apply(digest, body):
    assert digest("", body) == digest("", body, RULES.replace("1", "2")) != digest("", body, RULES.replace("20", "30"))


@pytest.mark.parametrize(("top", "body"), COMPUTED)
def test_a_computed_name(digest, top, body):
    assert digest(top, body) == digest(top, body) != digest(top, body, RULES.replace("20", "30"))


@pytest.mark.parametrize("top", HELD)
def test_what_an_object_holds(digest, top):
    assert digest(top) == digest(top) != digest(top.replace("20", "30"))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (DISPATCH + "X.register(int, abs)", DISPATCH + "X.register(float, abs)"),
        ("X = [[1], [2, 3]]", "X = [[1, 2], [3]]"),
        ("X = collections.namedtuple('R', 'a b')(1, 2)", "X = collections.namedtuple('R', 'b a')(1, 2)"),
        ("A, B = None, 5\ndef X(): return A, B", "A, B = 5, None\ndef X(): return A, B"),
    ],
)
def test_the_same_values_in_other_places(digest, one, other):
    assert digest(one) != digest(other)


def test_a_registration_that_an_import_inside_apply_makes(digest):
    rules, body = "from .till import X\nX.register(int, lambda n: 20)", "X(1); from . import rules"
    assert digest(DISPATCH, body, rules) != digest(DISPATCH, body, rules.replace("20", "30"))


def test_code_that_cannot_be_read_shares_no_snapshot(digest):
    warnings = []
    assert len({digest("", IMPORTS[0], "1 / 0", warnings.append) for _ in range(2)}) == 2
    assert "Till's snapshots" in warnings[0] and "ZeroDivisionError" in warnings[0]
