"""A snapshot's digest follows every change that could change the state, and nothing else."""

import os
import subprocess
import sys

from tests.support.service import ROOT

SOURCE = """
from __future__ import annotations
import functools, re
from dataclasses import dataclass, field as dataclass_field
from uuid import UUID
from msgspec import Struct, field
from bus import upcaster

class Policy:
    def __init__(self, fee):
        self.fee = fee

@dataclass(frozen=True)
class Limits:
    most: int
    steps: list[int] = dataclass_field(default_factory=lambda: [101])

POLICY, LIMITS, HOUSE = Policy(102), Limits(103), UUID(int=104)
CODE = re.compile("105")
FREE = {("eu", 106), ("us", 0), ("uk", 0), ("ch", 0)}
ROUND = functools.partial(round, ndigits=107)

def taxed(function):
    @functools.wraps(function)
    def wrapper(amount):
        return function(amount) * 108
    return wrapper

@taxed
def worth(amount):
    return amount

class Paid(Struct):
    amount: int = field(name="109")

class PaidLate(Paid):
    days: int = 110

class OldPaid(Struct):
    cents: int = 111

@upcaster
def upcast(old: OldPaid) -> Paid:
    return Paid(old.cents)

class Till(Struct):
    seen: list[object] = field(default_factory=lambda: [112])
    _FEE = 113

    def apply(self, event: Paid):
        self.seen += [POLICY.fee, LIMITS, HOUSE, CODE, FREE, ROUND, worth(event.amount), self._FEE]
        self.seen.append(event.amount in {"a", "b", "c", "d"})
"""
PRINT = """
import sys
from bus import Bus
catalog = Bus.from_config(sys.argv[1])._application.catalog
print(catalog.fingerprint(catalog.aggregate_named("Till")))
"""


def digest(made):
    catalog = made.client()._application.catalog
    return catalog.fingerprint(catalog.aggregate_named("Till"))


def test_each_value_that_the_state_depends_on_changes_it(service):
    first = digest(service(source=SOURCE))
    missed = [n for n in range(101, 114) if digest(service(source=SOURCE.replace(str(n), "999"))) == first]
    assert missed == []
    assert digest(service(source="\n\n" + SOURCE)) == first


def test_it_is_the_same_under_any_hash_seed_and_from_cached_bytecode(service):
    made = service(source=SOURCE)
    for seed in ("1", "2"):
        env = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": ""}
        printed = subprocess.check_output([sys.executable, "-c", PRINT, made.config], env=env, text=True)
        assert printed.strip() == digest(made)
