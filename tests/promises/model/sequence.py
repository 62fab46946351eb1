"""One sequence of rules: its names, its model and its backups, and the commands that it has delivered."""

import itertools
from dataclasses import dataclass
from unittest.mock import ANY

from bus import ProblemException
from tests.promises.model import tables
from tests.promises.model.domain import AGGREGATES
from tests.promises.model.handlers import COMMANDS, players
from tests.promises.model.judge import CommandJudge, Judge, Outcome, error_name
from tests.promises.model.model import Store
from tests.promises.model.names import Names
from tests.promises.model.player import HandlerPlayer, Player, seen
from tests.promises.model.scripts import Key, Pure


@dataclass(frozen=True)
class Delivery:
    script: object
    serial: int
    version: int | None
    message_id: str | None
    queued: bool
    is_repeat: bool = False


class Sequence:
    def __init__(self, world, counts):
        self.world = world
        self.names = Names(next(world.sequence_numbers))
        self.store = Store()
        self.repeatable = []
        self.scheduled = []
        """The number and the ScheduledMessage of each that a step has scheduled."""
        self._counts = counts
        self._serials = itertools.count(10, 10)
        self._backups = []
        self._last_error = None

    def serial(self):
        return next(self._serials)

    def count(self, branch, taken=True):
        self._counts[branch] += taken

    def version(self, target, ahead):
        if ahead is None:
            return None
        text = self.names.text(target)
        return max(0, len(self.store.stream(self.store.keys().get(text) if isinstance(target, Key) else text)) + ahead)

    async def begin(self):
        players.clear()
        await self.world.backups.restore(self.world.empty)

    async def check(self):
        """By SQL alone, since a read through a bus would mend a cache that has gone wrong."""
        wrong = tables.differences(await tables.stored(self.world.db), tables.modelled(self.store))
        assert not wrong, "The tables differ from the model:\n" + "\n".join(wrong)

    async def back_up(self):
        self._backups.append((await self.world.backups.take(), list(self.store.facts)))

    async def restore(self, rules):
        """Put the database back by so many rules, and give the model's facts as they were then."""
        del self._backups[max(1, len(self._backups) - rules) :]
        backup, facts = self._backups[-1]
        await self.world.backups.restore(backup)
        return facts

    async def play(self, bus, step, connection=None):
        notes = []
        await Player(self, self.world.buses[bus], connection).play([step], notes)
        Judge(self).steps(notes)

    def delivery(self, script, *, queued=False, with_id=False):
        serial, targets = self.serial(), _targets(script)
        version = self.version(targets[0], script.ahead) if targets else None
        return Delivery(script, serial, version, f"m-{serial}" if with_id or queued else None, queued)

    def prepare(self, bus, delivery):
        """The command, and the list in which its attempts will be noted."""
        script, targets = delivery.script, _targets(delivery.script)
        ids = [self.names.spelt(target) for target in targets]
        kind = id_type = None
        if targets:
            kind = targets[0].kind
            id_type = "key" if isinstance(targets[0], Key) else "text" if isinstance(ids[0], str) else "own type"
        if isinstance(script, Pure):
            form = "locking" if script.locks else "pure"
            return COMMANDS[form, kind, id_type](*ids, delivery.serial, script.ending, delivery.version), []
        handled_by = self.world.buses["worker" if delivery.queued else bus]
        player = players[delivery.serial] = HandlerPlayer(self, handled_by, script, queued=delivery.queued)
        return COMMANDS[script.form, kind, id_type](*ids, delivery.serial, delivery.version), player.attempts

    async def invoke(self, bus, command, delivery):
        script = delivery.script
        # A repeat is answered from JSON, and so has to name the class.
        asks = script.ending == "asked for" or (delivery.is_repeat and script.ending in ("updated", "write", "look"))
        response_type = AGGREGATES[_targets(script)[0].kind] if asks else None
        try:
            response = await self.world.buses[bus].invoke(command, response_type, message_id=delivery.message_id)
        except ProblemException as refusal:
            return Outcome(problem=(refusal.problem.status, refusal.problem.detail))
        except Exception as error:
            self._last_error = error
            return Outcome(error_name(error))
        return Outcome(response=seen(response))

    async def deliver(self, bus, delivery):
        command, attempts = self.prepare(bus, delivery)
        self._last_error = None
        if delivery.queued:
            await self.world.buses[bus].send(command, message_id=delivery.message_id)
            outcome = queued_outcome(delivery, await self.world.queue_emptied())
        else:
            outcome = await self.invoke(bus, command, delivery)
        try:
            CommandJudge(self, delivery).judge(outcome, attempts)
        except AssertionError as failure:
            raise failure from failure.__cause__ or self._last_error
        if delivery.message_id and not delivery.is_repeat:
            self.repeatable.append(delivery)


def queued_outcome(delivery, dead_letters):
    return Outcome(dead_letters.get(delivery.message_id), ANY, ANY)


def _targets(script):
    return (script.target,) if isinstance(script, Pure) else script.targets
