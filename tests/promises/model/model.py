"""What must be stored, and when a unit of work must fail. It knows nothing of caches, snapshots or SQL."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from bus import Archived
from tests.promises.model.domain import Amended, Claimed, Ignored, Issued, Noted, Opened, Painted


class Fault(Enum):
    """A reason for a unit to fail."""

    STALE = "what it read has changed"
    KEY_RACE = "a key that it found free has been taken"
    VERSION = "the version is not the expected one"
    EXISTS = "the stream to start exists"
    KEY_TAKEN = "the key belongs to another stream"
    ARCHIVED = "the stream is archived"
    CANNOT_START = "the first event cannot start the aggregate"
    NO_SUCH_KEY = "no stream has the key that was appended to"
    LOCKED = "another transaction holds the stream"


class State(NamedTuple):
    id: str
    version: int
    marks: list[int]
    key: str | None


def state_of(stream, events):
    if not events:
        return None
    numbers = [event.number for event in events if isinstance(event, Issued)]
    marks = [event.n for event in events if not isinstance(event, Archived | Ignored)]
    return State(stream, len(events), marks, numbers[-1].value if numbers and numbers[-1] else None)


@dataclass(eq=False)
class Transaction:
    locked: set = field(default_factory=set)
    """Streams that nobody else may write."""
    touched: set = field(default_factory=set)
    """Whatever it may hold a lock on."""


@dataclass(eq=False)
class Fact:
    """Something stored. Facts are compared by identity: an equal event at the same version is another event."""

    table: str
    key: object
    value: object
    uncommitted_in: Transaction | None = None
    begins_append: bool = False


class Store:
    def __init__(self):
        self.facts = []
        """In the order written."""

    def rows(self, table, transaction=None):
        return [f for f in self.facts if f.table == table and f.uncommitted_in in (None, transaction)]

    def stream(self, stream, transaction=None):
        return [fact for fact in self.rows("events", transaction) if fact.key == stream]

    def streams(self, transaction=None):
        streams = {}
        for fact in self.rows("events", transaction):
            streams.setdefault(fact.key, []).append(fact.value)
        return streams

    def keys(self, transaction=None):
        states = [state_of(*each) for each in self.streams(transaction).items()]
        return {state.key: state.id for state in states if state.key}

    def matching(self, query, transaction=None):
        types, has = Claimed if query.claims_only else Opened | Claimed, all if query.every else any
        facts = [fact for fact in self.rows("events", transaction) if isinstance(fact.value, types)]
        return [fact for fact in facts if has(seat in fact.value.seats for seat in query.seats)]

    def commit(self, transaction):
        for fact in self.rows_of(transaction):
            fact.uncommitted_in = None

    def roll_back(self, transaction, keep=()):
        self.facts = [fact for fact in self.facts if fact.uncommitted_in is not transaction or fact in keep]
        self.facts += [fact for fact in keep if fact not in self.facts]  # Deleted since the savepoint.

    def rows_of(self, transaction):
        return [fact for fact in self.facts if fact.uncommitted_in is transaction]


class Unit:
    """One attempt of a handler, or a session up to a save. `beside` is a transaction that is open meanwhile."""

    def __init__(self, store, transaction=None, beside=None):
        self.store = store
        self.transaction = transaction or Transaction()
        self.unsaved = []
        self.found = set()
        """The faults that have come to light. No read gets past one."""
        self.rereads_conflict = False
        """True in a handler, until it invokes a command or saves events through another session."""
        self.holds_transaction = False
        self._beside = beside or Transaction()
        self.takes_news = True
        """False in a handler: having been shown a rival's change does not let it write."""
        self._first_read = {}
        self._news = {}
        """By stream and by key, a later state that it has been shown or has brought about."""
        self._may_fail_early = set()
        self._keys_before = {}
        self._keys_read = {}
        self._boundaries = []
        self._held = set()
        """Fetched for writing, or started."""
        self._started = {}
        """The event that each stream was started with."""
        self._enforced = set()
        self._enforced_free = set()
        self._touched = set()
        self._unknown_keys = set()

    def find(self, key, writing, end=None):
        """Only the unsaved events before place `end` count."""
        if self.has_events():
            self._may_fail_early |= self.faults() & {Fault.STALE, Fault.EXISTS, Fault.NO_SUCH_KEY}
        given, former = self._unsaved_holders(key, end)
        if given:
            return given[-1]
        stream = self.store.keys(self.transaction).get(key)
        if former is not None and stream == former:
            self.read(stream, writing=True)
            return None
        if self._keys_read.setdefault(key, stream) != stream:
            if writing and self._news.get(("key", key), "none") == stream:
                self._keys_read[key] = stream
            elif writing or self.rereads_conflict:
                self.found.add(Fault.STALE)
            elif self.takes_news:
                self._news["key", key] = stream
        return stream

    def has_given(self, key):
        return bool(self._unsaved_holders(key, None)[0])

    def _unsaved_holders(self, key, end):
        given, former, current = [], None, {}
        for fact in self.unsaved[:end]:
            if fact.table != "events":
                continue
            stored = state_of(fact.key, self._base(fact.key))
            old = current.setdefault(fact.key, self._keys_before.setdefault(fact.key, stored and stored.key))
            if isinstance(fact.value, Issued):
                new = current[fact.key] = (fact.value.number and fact.value.number.value) or None
                if old == key != new and fact.key in given:
                    given.remove(fact.key)
                elif old == key != new:
                    former = fact.key
                elif old != key == new:
                    given.append(fact.key)
        return given, former

    @contextmanager
    def own_work(self):
        """What is committed meanwhile may be accepted. It need not be: it may have gone through another bus."""
        known = [s for s, first in self._first_read.items() if self._news.get(s, first) == self._stored(s)]
        yield
        self._news |= {stream: self._stored(stream) for stream in known}
        self._news |= {("key", key): self.store.keys(self.transaction).get(key) for key in self._keys_read}
        if self.overtaken() or any(self._news["key", key] != first for key, first in self._keys_read.items()):
            self._may_fail_early.add(Fault.STALE)

    def first_found(self, key):
        return self._keys_read[key]

    def fetch(self, stream, writing, by_key):
        """The state that `fetch_latest` or `fetch_for_writing` gives. Only the database can tell a stored key."""
        events = self.read(stream, writing) if by_key or stream not in self._held else self._base(stream)
        if writing:
            self._held.add(stream)
        return state_of(stream, events + self._appended(stream))

    def read(self, stream, writing=False):
        """The events that are stored now. A write is still checked against those that were read first."""
        stored = self._stored(stream)
        if stored and stream in self._started and stream not in self._first_read:
            self.found.add(Fault.EXISTS)
            return []
        self._first_read.setdefault(stream, stored)
        if self._has_changed(stream):
            is_free = stream not in self._held and not self._appended(stream)
            if writing and is_free and self._news.get(stream) == stored:
                self._first_read[stream] = stored
            elif writing or self.rereads_conflict or self._appended(stream):
                self.found.add(Fault.STALE)
            elif self.takes_news:
                self._news[stream] = stored
        return [fact.value for fact in stored]

    def look_up_keys(self):
        """An append is not awaited, so the key that it names is looked up at the next read, or at the save."""
        stream = None
        for place, fact in enumerate(self.unsaved):
            if fact.table == "events by key":
                if fact.begins_append:
                    stream = self.find(fact.key, writing=True, end=place)
                if stream is None:
                    self._unknown_keys.add(fact.key)
                fact.table, fact.key = "events", stream or fact.key
                self._touch(fact.key)
        if any(self._appended(stream)[0] is not first for stream, first in self._started.items()):
            self.found.add(Fault.EXISTS)

    def read_boundary(self, query):
        facts = self.store.matching(query, self.transaction)
        self._boundaries.append((query, facts))
        return [fact.value.n for fact in facts]

    def latest(self, stream):
        return state_of(stream, self._base(stream) + self._appended(stream))

    def expect(self, version, stream):
        """The stored version will do, and so will the one that counts this unit's unsaved events."""
        stored = len(self._base(stream))
        if version not in (None, stored, stored + len(self._appended(stream))):
            self.found.add(Fault.VERSION)

    def enforce(self, stream):
        self._enforced.add(stream)
        self._touch(stream)

    def enforce_free(self, key):
        if self._unsaved_holders(key, None)[1] not in self._first_read:
            self._enforced_free.add(key)
        self._touch("keys")

    def lock(self, stream):
        if stream in self._beside.locked:
            self.found.add(Fault.LOCKED)
        self.transaction.locked.add(stream)
        self._touch(stream)

    def start(self, stream, events):
        if self._appended(stream) or self._first_read.get(stream):
            self.found.add(Fault.EXISTS)
        self._started.setdefault(stream, events[0])
        self._held.add(stream)
        self.append(stream, events)

    def append(self, name, events, by_key=False):
        for place, event in enumerate(events):
            self.add("events by key" if by_key else "events", name, event)
            self.unsaved[-1].begins_append = place == 0
            self._touch(name, *getattr(event, "seats", ()), *["keys"] * isinstance(event, Issued))
            if isinstance(event, Painted):
                self.add("sent", None, event.n)

    def add(self, table, key, value):
        self.unsaved.append(Fact(table, key, value, self.transaction))

    def take_back(self, n):
        """Whether the scheduled message was there. One that is stored goes at once, whatever becomes of this unit."""
        for facts in (self.unsaved, self.store.facts):
            for fact in facts:
                if (fact.table, fact.value) == ("scheduled", n):
                    facts.remove(fact)
                    return True
        return False

    def cancel_scheduled(self):
        """The stored ones go only when this unit is saved."""
        self.unsaved = [fact for fact in self.unsaved if fact.table != "scheduled"]
        self.add("cancellations", None, None)

    def stop(self):
        """What was to be written is dropped. What was to be checked regardless still is, unless in a transaction."""
        if self.holds_transaction:
            self._enforced, self._enforced_free = set(), set()
        self._started = {stream: first for stream, first in self._started.items() if stream in self._enforced}
        self.unsaved, self.found, self._boundaries, self._unknown_keys = [], set(), [], set()
        self.store.roll_back(self.transaction)

    def save(self):
        if any(fact.table == "cancellations" for fact in self.unsaved):
            self.store.facts = [fact for fact in self.store.facts if fact.table != "scheduled"]
        self.store.facts += [fact for fact in self.unsaved if fact.table != "cancellations"]
        self.transaction.locked |= self._written()

    def faults(self):
        """Why it must fail, at the latest when it is saved."""
        faults, written = set(self.found), self._written()
        if any(self._has_changed(stream) for stream in written | self._enforced):
            faults.add(Fault.STALE)
        if any(self.store.matching(query, self.transaction) != facts for query, facts in self._boundaries):
            faults.add(Fault.STALE)
        if any(self._stored(stream) for stream in self._started.keys() - self._first_read.keys()):
            faults.add(Fault.EXISTS)
        if written & self._beside.locked:
            faults.add(Fault.LOCKED)
        if self._unknown_keys:
            faults.add(Fault.NO_SUCH_KEY)
        if self._enforced_free & self.store.keys(self.transaction).keys():
            faults.add(Fault.KEY_RACE)
        stored = self.store.keys(self.transaction)
        claims = {key: [stream] for key, stream in stored.items() if stream not in written}
        for stream in sorted(written):
            events = self._base(stream) + self._appended(stream)
            if isinstance(events[0], Noted | Amended | Painted):
                faults.add(Fault.CANNOT_START)
            if any(isinstance(event, Archived) for event in events[:-1]):
                faults.add(Fault.ARCHIVED)
            if key := state_of(stream, events).key:
                claims.setdefault(key, []).append(stream)
        for key, streams in claims.items():
            newcomers = [stream for stream in streams if stream != stored.get(key)]
            # Two are one too many whether it goes by the store or by what this unit has read.
            takers = [s for s in streams if s in written and getattr(state_of(s, self._base(s)), "key", None) != key]
            if len(newcomers) > 1 or len(takers) > 1:
                faults.add(Fault.KEY_TAKEN)
            if newcomers and stored.get(key) in streams:
                faults.add(Fault.KEY_RACE if self._keys_read.get(key, "unread") is None else Fault.KEY_TAKEN)
        return faults

    def excuses(self):
        """Why it may fail: the faults, and the locks on tags and keys, of which the manual promises nothing."""
        excuses = self.faults()
        if self._touched & self._beside.touched:
            excuses.add(Fault.LOCKED)
        return excuses

    def excuses_before_saving(self):
        """A read applies the unsaved events, and an exclusive one locks. All else waits for the save."""
        return self.found | self._may_fail_early | (self.excuses() & {Fault.CANNOT_START, Fault.LOCKED})

    def fail_early(self):
        self.found |= self._may_fail_early

    def has_events(self):
        return any(fact.table.startswith("events") for fact in self.unsaved)

    def overtaken(self):
        return any(self._has_changed(stream) for stream in self._first_read)

    def _touch(self, *names):
        self._touched.update(names)
        self.transaction.touched.update(names)

    def _stored(self, stream):
        return self.store.stream(stream, self.transaction)

    def _has_changed(self, stream):
        return stream in self._first_read and self._first_read[stream] != self._stored(stream)

    def _base(self, stream):
        facts = self._first_read.get(stream, [] if stream in self._started else self._stored(stream))
        return [fact.value for fact in facts]

    def _appended(self, stream):
        return [fact.value for fact in self.unsaved if fact.table == "events" and fact.key == stream]

    def _written(self):
        return {fact.key for fact in self.unsaved if fact.table == "events"}
