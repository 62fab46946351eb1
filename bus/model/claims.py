"""Who may still read a large state. The last one who may is free to apply events to it, which saves a copy."""

from weakref import WeakSet

from bus.codec.clone import CopyNotes


class CopyCosts(CopyNotes):
    """It passes from each state of a stream to the next."""

    weight = 0
    """That of the state whose copy took `effort`."""


class Custody:
    """Of one state object."""

    def __init__(self, costs: CopyCosts) -> None:
        self.costs = costs
        self.claims: WeakSet[Claim] | None = None
        """None until the state is cached. Before that, only the batch that made it knows of it."""
        self.is_used_up = False
        """Whether events have been applied to it, so that it is no longer the state of its version."""


class Claim:
    """Whoever got a state from the cache keeps this for as long as they keep the state. It needs no release."""

    __slots__ = ("__weakref__", "custody")

    def __init__(self, custody: Custody) -> None:
        self.custody = custody
        if custody.claims is not None:
            custody.claims.add(self)
