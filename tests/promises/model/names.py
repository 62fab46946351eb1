"""From a script's values to real ids, keys and events."""

from uuid import UUID, uuid5

from msgspec import Struct

from bus import Archived
from tests.promises.model.domain import FOLLOWERS, STARTERS, Claimed, Ignored, InvoiceId, InvoiceNumber, TallyId
from tests.promises.model.scripts import Claim, Key


class Wrapper(Struct, frozen=True):
    value: object


class Names:
    """Each sequence has ids of its own, so nothing that the buses remember of an earlier one can matter."""

    def __init__(self, sequence):
        self._sequence = sequence

    def text(self, target):
        """As it must be stored."""
        if isinstance(target, Key):
            return f"INV-{self._sequence}-{target.number}"
        if target.kind == "tally":
            return str(self._sequence * 1000 + target.number)
        text = str(uuid5(UUID(int=self._sequence), f"{target.kind} {target.number}"))
        return text.upper() if target.kind == "room" else text

    def spelt(self, target):
        text = self.text(target)
        if isinstance(target, Key):
            return InvoiceNumber(text) if target.spelling == "wrapper" else text
        plain = {"tally": int, "room": str}.get(target.kind, UUID)(text)
        match target.spelling, target.kind:
            case "own type", "invoice":
                return InvoiceId(plain)
            case "own type", "tally":
                return TallyId(plain)
            case (("own type" | "plain"), _):
                return plain
            case "wrapper", _:
                return Wrapper(plain)
            case "upper case", ("account" | "invoice"):
                return text.upper()
            case "no hyphens", ("account" | "invoice"):
                return plain.hex
            case "leading zero", "tally":
                return f"0{text}"
        return text

    def events(self, kind, changes, serial):
        """A step's serial number leaves room for those of its events."""
        events = []
        for n, change in enumerate(changes, serial):
            if isinstance(change, Claim):
                account = change.account and UUID(self.text(change.account))
                events.append(Claimed(n=n, seats=list(change.seats), account=account))
                continue
            if change.what in ("only archive", "ignored"):
                events.append(Ignored(n=n) if change.what == "ignored" else Archived("done"))
                continue
            event = (FOLLOWERS if change.what == "follow" else STARTERS)[kind](n=n)
            if hasattr(event, "seats"):
                event.seats = list(change.seats)
            if hasattr(event, "number") and change.key is not None:
                event.number = self.spelt(Key(change.key))
            events += [event, Archived("done")] if change.what == "archive" else [event]
        return events
