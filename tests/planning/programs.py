"""Small services written as text, on top of the same few classes."""

import sys
import textwrap

from bus.http.endpoints import plan_endpoints

PRELUDE = """
from collections.abc import Iterator
from functools import singledispatchmethod
from typing import Annotated, Any, Protocol, runtime_checkable
from msgspec import Struct
from bus import *
from bus.http import *
from tests.support.bank import Account, Credited, Notice, Opened

class Do(Struct):
    account_id: str

class Stray(Struct):
    text: str = ""

Written = Annotated[Account, WriteAggregate()]
"""


def program(service, source):
    return service(source=PRELUDE + textwrap.dedent(source), route=[{"message": "Notice", "queue": "out"}])


def module_of(made):
    return sys.modules[made.sections["service"]["handlers"][0]]


def warnings_of(made):
    """As `bus check` finds them."""
    application = made.client()._application
    plan_endpoints(application)
    return application.warnings
