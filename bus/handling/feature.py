"""What a feature is: a record of the seams that it plugs into."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol
from uuid import UUID

from bus.handling.apply_results import Result
from bus.handling.call_step import StepHost
from bus.handling.gates import Gate
from bus.handling.lanes import Job
from bus.loops import Loop
from bus.planning.application import Application
from bus.planning.discovery import Finder, HandlerFinder
from bus.planning.suppliers import StateSupplier
from bus.postgres.callbacks import WriteCallback
from bus.postgres.database import Database
from bus.postgres.neighbourhood import Neighbourhood
from bus.store.store import Store


class Process(Protocol):
    """What a feature may use at run time."""

    id: UUID
    application: Application
    database: Database
    neighbours: Neighbourhood
    store: Store
    host: StepHost


class Feature(NamedTuple):
    suppliers: Sequence[StateSupplier] = ()
    results: Sequence[Result] = ()
    handlers: Sequence[HandlerFinder] = ()
    finders: Sequence[Finder] = ()
    set_up: Sequence[Callable[[Process], Awaitable[None]]] = ()
    """Run after the migrations, if this process may migrate."""
    write_callbacks: Sequence[Callable[[Process], WriteCallback]] = ()
    """A Write that is only rows needs no entry here: adding one to `Changes.writes` is enough."""
    loops: Sequence[Callable[[Process], Loop]] = ()
    gates: Sequence[Callable[[Process], Gate[Job] | None]] = ()
    """A gate that is also a Loop runs until the worker's handlers have finished."""
