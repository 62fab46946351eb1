"""Scripts: what a session, a handler or a transaction is to do, as plain values that print well."""

from msgspec import Struct


class Value(Struct, frozen=True, repr_omit_defaults=True):
    pass


class Id(Value):
    kind: str
    number: int = 0
    spelling: str = "text"


class Key(Value):
    """An invoice, by its natural key."""

    number: int
    spelling: str = "wrapper"
    kind: str = "invoice"


class Change(Value):
    """One event. "start" fits anywhere, "follow" cannot be a stream's first, and "archive" also closes it.

    "only archive" and "ignored" are events that do not tell which aggregate they are for.
    """

    what: str = "start"
    key: int | None = None
    seats: tuple[str, ...] = ()


class Read(Value):
    target: Id | Key


class History(Value):
    target: Id | Key


class Write(Value):
    """Fetch for writing and append. If no invoice has the key and there are changes, start one that has."""

    target: Id | Key
    changes: tuple[Change, ...] = ()
    how: str = "plain"
    ahead: int | None = None
    """Expect the version that the stream had as the script began, plus this."""


class Append(Value):
    target: Id | Key
    changes: tuple[Change, ...]


class Start(Value):
    target: Id
    changes: tuple[Change, ...]


class Send(Value):
    how: str = "send"


class TakeBack(Value):
    """Cancel a message that this sequence has scheduled: the last one, or one that many before it."""

    back: int = 0


class Cancel(Value):
    """Cancel by class and id, in the commit. All scheduled messages have one id."""


class Save(Value):
    pass


class Sql(Value):
    """Insert a row of the user's own."""


class Statement(Value):
    """Return an Execute that inserts such a row."""


class InSession(Value):
    """A session. Among the steps of a handler or a transaction, it joins their connection."""

    steps: tuple


class Savepoint(Value):
    steps: tuple
    keep: bool


class Rival(Value):
    """Somebody else's session, run to its end at this point, in the first attempt that gets here."""

    bus: str
    steps: tuple
    restore: int = 0
    """First put the database back by this many rules."""
    own: bool = False
    """It is not somebody else's after all: the running handler opens it."""


class Invoke(Value):
    """A pure command that writes, invoked at this point in the first attempt that gets here."""

    bus: str
    target: Id


class Query(Value):
    seats: tuple[str, ...]
    every: bool = False
    """An event needs all of the seats, rather than one."""
    claims_only: bool = False


class Claim(Value):
    seats: tuple[str, ...]
    account: Id | None = None


class Scripted(Value):
    """A command for the handler whose parameters `form` names; see handlers.FORMS."""

    form: str
    targets: tuple[Id | Key, ...] = ()
    query: Query | None = None
    ahead: int | None = None
    in_load: tuple = ()
    in_handle: tuple = ()
    changes: tuple[Change | Claim, ...] = ()
    """For each stream or boundary that it takes for writing."""
    events_as: str = "Events"
    returns: tuple[Start | Send | Statement, ...] = ()
    ending: str = "nothing"
    denial: int | None = None
    """The status of its problem, if that is not 409."""
    in_after: tuple = ()
    if_cancelled: str = "propagate"
    """Or its steps "swallow" the CancelledError, or "replace" it with an error."""


class Pure(Value):
    """A command for a pure handler, which the bus may run on cached or uncommitted state."""

    target: Id
    ending: str = "write"
    ahead: int | None = None
    locks: bool = False
    """The handler is exclusive instead, and so runs under a lock that it shares a transaction for."""
