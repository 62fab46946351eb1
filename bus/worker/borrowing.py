"""A helper's side of running commands for a queue's reader."""

from collections.abc import Callable
from dataclasses import dataclass
from uuid import UUID

from bus.loops import IDLE, Loop
from bus.postgres.tables import loans
from bus.postgres.tables.readers import Peer
from bus.runtime.wiring import Node
from bus.worker.in_flight import InFlight


@dataclass(eq=False)
class _Loan:
    reader: UUID
    number: int
    commands: list[InFlight]
    unfinished: int


class Borrower:
    def __init__(self, node: Node, dispatch: Callable[[InFlight], None]) -> None:
        self.loop = Loop("Running commands for other workers", self._turn)
        self.stopping = False
        self._node = node
        self._dispatch = dispatch
        self._after: dict[UUID, int] = {}
        """For each other worker, the number of its last loan that this one has taken."""
        self._in_hand: dict[InFlight, _Loan] = {}
        self._bytes = 0
        self._done: list[tuple[UUID, int, int]] = []

    def see(self, peers: list[Peer]) -> None:
        before, self._after = self._after, {peer.id: self._after.get(peer.id, 0) for peer in peers if peer.release}
        if before.keys() - self._after.keys():
            for held, loan in self._in_hand.items():
                held.is_dropped = held.is_dropped or loan.reader not in self._after  # Its successor runs them.
        if self._after.keys() - before.keys():
            self.loop.wake()

    def give_back(self, held: InFlight) -> None:
        """A command that this worker cannot run yet, with those that must follow it."""
        commands = self._in_hand[held].commands
        for each in commands[commands.index(held) :]:
            each.is_dropped = True

    def finished(self, held: InFlight) -> None:
        loan = self._in_hand.pop(held)
        self._bytes -= len(held.envelope.body)
        loan.unfinished -= 1
        if not loan.unfinished:
            self._report(loan)

    def _report(self, loan: _Loan) -> None:
        unsettled = (place for place, held in enumerate(loan.commands) if held.is_dropped or held in self._in_hand)
        handled = loans.EARLY if loan.commands[0].is_early else next(unsettled, len(loan.commands))
        self._done.append((loan.reader, loan.number, handled))
        self.loop.wake()

    async def release(self) -> None:
        """When stopping: say how far each loan has come."""
        for loan in set(self._in_hand.values()):
            self._report(loan)
        if self._after:
            await self._turn()
            await loans.give_back(self._node.database, self._node.id)

    async def _turn(self) -> float:
        node = self._node
        if done := list(self._done):
            await loans.finish(node.database, done)
            del self._done[: len(done)]
            await node.database.wake_workers({reader for reader, _, _ in done})
        if not self._after or self.stopping:
            return IDLE
        found = await loans.read(node.database, node.id, self._after, node.config.limits.memory - self._bytes)
        for reader, number, commands in found:
            if reader in self._after and not self.stopping:
                self._after[reader] = number
                self._take(_Loan(reader, number, [], len(commands)), commands)
        return 0 if found else 0.05 if node.database.pooled else 0.5

    def _take(self, loan: _Loan, commands: list[loans.Command]) -> None:
        for handler, envelope in commands:
            loan.commands.append(held := InFlight(envelope))
            held.subscriber, held.lender = handler, loan.reader
            self._in_hand[held] = loan
            self._bytes += len(envelope.body)
        for held in loan.commands:
            self._dispatch(held)
