"""Deciding whether a queued call may start now."""

from typing import Protocol, TypeVar

from bus.handling.lanes import Job

J_contra = TypeVar("J_contra", bound=Job, contravariant=True)


class Gate(Protocol[J_contra]):
    """A worker asks each gate once a call is first in its lanes. The rest of a batch follows that call in."""

    def runs_alone(self, job: J_contra) -> bool:
        """Whether the call must pass the gate itself, and so can be in no batch."""

    async def enter(self, job: J_contra) -> None:
        """Wait until it may start. An exception makes it a dead letter, with no attempt."""

    async def leave(self, job: J_contra, error: BaseException | None) -> None:
        """Called for each call that entered, with the error that its retries in place ended in."""
