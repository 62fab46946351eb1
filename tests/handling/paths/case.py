"""What a row of the table is made of, and how rows that share a schema are kept apart."""

import json
import re
from dataclasses import KW_ONLY, dataclass, field, replace

import msgspec


@dataclass(frozen=True)
class Problem:
    status: int
    detail: str


@dataclass(frozen=True)
class Raises:
    error: type
    status: int = 500
    """Over HTTP."""


@dataclass(frozen=True)
class Again:
    """Among the commands: the one at this index once more, with the same message id."""

    index: int


STOPPED = "(stopped)"
NEEDS_HARNESS = "(refused, with the advice to use bus_harness)"


@dataclass(frozen=True)
class Case:
    """Whatever a row leaves out must be empty."""

    name: str
    given: dict
    """Events by stream. On the stale path, the bus has cached each stream without its last event."""
    commands: list
    """They must share a stream or a tag, or a worker may run them in any order."""
    _: KW_ONLY
    answers: list | None = None
    """For each command a response, None, STOPPED, Problem or Raises. By default, all None."""
    events: dict = field(default_factory=dict)
    """New ones, by stream."""
    sent: list = field(default_factory=list)
    scheduled: list = field(default_factory=list)
    calls: list = field(default_factory=list)
    hours: list = field(default_factory=list)
    """Until each scheduled message is due."""
    forwarded: list = field(default_factory=list)
    """The stream and version in each forwarded event's headers."""
    unrouted: list = field(default_factory=list)
    snapshots: list = field(default_factory=list)
    keys: list = field(default_factory=list)
    tags: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    """The rows of the inline projection and of the handlers' own SQL."""
    documents: list = field(default_factory=list)
    """All that are stored in the end, by id."""
    by_design: dict = field(default_factory=dict)
    """For paths that are documented to differ, the fields above that they have otherwise."""
    wrong_on: dict = field(default_factory=dict)
    """For paths that get this row wrong today, how."""

    def on(self, path):
        changes = next((changes for paths, changes in self.by_design.items() if path in paths), {})
        return replace(self, **{"answers": self.answers or [None] * len(self.commands)} | changes)

    def fault_on(self, path):
        return next((fault for paths, fault in self.wrong_on.items() if path in paths), None)


class Run:
    """A case with a number of its own in place of each `~`, which every id, key and tag in the table starts with."""

    def __init__(self, number, case):
        self.case, self.mark = case, f"~{number}~"
        self.given = {self._marked(id): list(map(self._marked, events)) for id, events in case.given.items()}
        self.commands = []
        """Each with its message id."""
        for n, each in enumerate(case.commands):
            is_repeat = isinstance(each, Again)
            self.commands.append(self.commands[each.index] if is_repeat else (self._marked(each), f"{self.mark}{n}"))

    def _marked(self, value):
        return msgspec.json.decode(msgspec.json.encode(value).replace(b"~", self.mark.encode()), type=type(value))

    def own(self, rows):
        """Those that are this case's, in the table's spelling."""
        texts = (json.dumps(row) for row in rows)
        return [json.loads(text.replace(self.mark, "~")) for text in texts if self.mark in text]


def unclaimed(rows):
    return [row for row in rows if not re.search(r"~\d+~", json.dumps(row))]


def plain(value):
    return json.loads(msgspec.json.encode(value))


def typed(value):
    """A message, event or response in the form in which the tables have it."""
    return [type(value).__name__, plain(value)]
