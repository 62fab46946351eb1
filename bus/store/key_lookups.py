"""Where natural keys have led within one unit of work."""

from bus.errors import ConcurrencyException
from bus.model.aggregates import AggregateType
from bus.store.cache import StreamRef
from bus.store.unsaved_keys import UnsavedKeys
from bus.store.writes import KeyChange


class KeyLookups:
    def __init__(self) -> None:
        self.found: dict[StreamRef, str] = {}
        """The stream that each key led to when it was first looked up; empty if none."""
        self.news: dict[StreamRef, str] = {}
        """Where it leads since, as far as the user's code has been shown that or has itself brought it about."""
        self.unsaved: dict[AggregateType, UnsavedKeys] = {}
        self._aggregates: set[AggregateType] = set()

    def note(self, key: StreamRef, holder: str, *, for_writing: bool, must_agree: bool, takes_news: bool) -> None:
        if key.aggregate:
            self._aggregates.add(key.aggregate)
        if self.found.setdefault(key, holder) == holder:
            return
        is_known = self.news.get(key) == holder
        if takes_news:
            self.news[key] = holder
        if for_writing and is_known:
            self.found[key] = holder
        elif for_writing or must_agree:
            raise ConcurrencyException(f"The natural key {key.id!r} has been taken or given up since it was read")

    def note_own(self, change: KeyChange) -> None:
        """A change that the user's code has committed beside this unit."""
        for aggregate in self._aggregates:
            if aggregate.name == change.aggregate:
                old, new = (StreamRef(aggregate, key or "", True) for key in (change.old_key, change.new_key))
                if old in self.found and self.news.get(old, self.found[old]) == change.stream_id:
                    self.news[old] = ""
                if new in self.found:
                    self.news[new] = change.stream_id or ""
