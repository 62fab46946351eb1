"""The rules. Each does something to the real service and has the model judge it; then the tables are checked."""

import asyncio
import contextlib
import dataclasses
import functools

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from msgspec.structs import replace

from tests.promises.model import documents, sagas, tables
from tests.promises.model import strategies as some
from tests.promises.model.cancelling import cancelled_at
from tests.promises.model.domain import AGGREGATES
from tests.promises.model.judge import CommandJudge, Judge
from tests.promises.model.player import Player
from tests.promises.model.scripts import (
    Append,
    Change,
    Id,
    InSession,
    Key,
    Pure,
    Read,
    Rival,
    Save,
    Scripted,
    TakeBack,
    Write,
)
from tests.promises.model.sequence import Sequence, queued_outcome
from tests.support.waiting import eventually


def rule_of(*groups, **strategies):
    """An async rule that is on while all of these groups are."""

    def declare(method):
        @functools.wraps(method)
        def run(self, **arguments):
            self.sequence.count(f"rule: {method.__name__}")
            self.rules_run.append((method.__name__, arguments))
            self.run(method(self, **arguments))

        return precondition(lambda self: self.groups.issuperset(groups))(rule(**strategies)(run))

    return declare


class Machine(RuleBasedStateMachine):
    def __init__(self, world, groups, counts, on_failure):
        super().__init__()
        self.world, self.groups = world, groups
        self.rules_run = []
        self._on_failure = on_failure
        self.sequence = Sequence(world, counts)
        world.run(self.sequence.begin())

    def run(self, coroutine):
        try:
            self.world.run(coroutine)
        except Exception as error:
            self._on_failure(error, self.rules_run)
            raise

    @invariant()
    def tables_agree(self):
        self.run(self.sequence.check())
        if "restores" in self.groups:
            self.run(self.sequence.back_up())

    @rule_of(bus=some.buses, stream=some.ids())
    async def read(self, bus, stream):
        await self.sequence.play(bus, InSession((Read(stream),)))

    @rule_of(bus=some.buses, stream=some.marked_ids, events=st.integers(1, 3))
    async def write(self, bus, stream, events):
        await self.sequence.play(bus, InSession((Write(stream, (Change(),) * events), Save())))

    @rule_of(bus=some.buses, stream=some.marked_ids, events=st.integers(1, 2))
    async def write_and_read_everywhere(self, bus, stream, events):
        """It warms every cache, and shows up one that holds other events at the same versions."""
        await self.sequence.play(
            bus, InSession((Append(replace(stream, spelling="text"), (Change(),) * events), Save()))
        )
        for reader in self.world.buses:
            await self.sequence.play(reader, InSession((Read(stream),)))

    @rule_of("sessions", bus=some.buses, script=some.sessions())
    async def session(self, bus, script):
        await self.sequence.play(bus, script)

    @rule_of("transactions", bus=some.buses, script=some.transactions() | some.sessions_with_no_transaction())
    async def on_own_connection(self, bus, script):
        await self.sequence.play(bus, script, self.world.connections[0])

    @rule_of("handlers", bus=some.buses, script=some.scripted(), with_id=st.booleans())
    async def invoke(self, bus, script, with_id):
        await self.sequence.deliver(bus, self.sequence.delivery(script, with_id=with_id))

    @rule_of("handlers", bus=some.buses, script=some.scripted())
    async def send(self, bus, script):
        await self.sequence.deliver(bus, self.sequence.delivery(script, queued=True))

    @rule_of("handlers", bus=some.buses, script=some.scripted(forms=["connection"]))
    async def invoke_with_connection(self, bus, script):
        await self.sequence.deliver(bus, self.sequence.delivery(script))

    @rule_of("pure", bus=some.buses, script=some.pure(True), way=st.sampled_from(["no id", "no id", "id", "queue"]))
    async def pure_command(self, bus, script, way):
        await self.sequence.deliver(bus, self.sequence.delivery(script, queued=way == "queue", with_id=way == "id"))

    @rule_of("duplicates", bus=some.buses, back=st.integers(0, 3), queued=st.booleans())
    async def repeat(self, bus, back, queued):
        if earlier := self.sequence.repeatable[-1 - back :]:
            await self.sequence.deliver(bus, dataclasses.replace(earlier[0], queued=queued, is_repeat=True))

    @rule_of("key-races", bus=some.buses, rival=some.buses, marked=st.booleans(), queued=st.booleans())
    async def race_to_create(self, bus, rival, marked, queued):
        key = Key(self.sequence.serial())
        get_or_create = Write(key, (Change("follow"),))
        winner = Rival(rival, (get_or_create, Save()))
        script = Scripted("session", in_handle=(get_or_create, winner))
        if marked:
            script = Scripted("optional", (key,), in_handle=(winner,), changes=get_or_create.changes)
        await self.sequence.deliver(bus, self.sequence.delivery(script, queued=queued))

    @rule_of("rereads", bus=some.buses, script=some.rereads())
    async def reread(self, bus, script):
        await self._play_or_invoke(bus, script)

    @rule_of("joined-sessions", bus=some.buses, other=some.buses, stream=some.marked_ids, keep=st.booleans())
    async def read_back_own_write(self, bus, other, stream, keep):
        """If it is rolled back, the next event takes the version of one that the bus has read."""
        write = InSession((Write(stream, (Change(),)), Save()))
        ending = "nothing" if keep else "problem"
        await self._play_or_invoke(bus, Scripted("connection", in_handle=(write, Read(stream)), ending=ending))
        await self.sequence.play(other, write)
        await self.sequence.play(bus, InSession((Read(stream),)))

    @rule_of("key-races", bus=some.buses, script=some.key_moves())
    async def move_key(self, bus, script):
        await self._play_or_invoke(bus, script)

    @rule_of("stray-events", bus=some.buses, script=some.stray_events())
    async def append_stray_event(self, bus, script):
        await self._play_or_invoke(bus, script)

    @rule_of("reminders", bus=some.buses, script=some.reminders(), then_take_back=st.booleans())
    async def schedule(self, bus, script, then_take_back):
        await self._play_or_invoke(bus, script)
        if then_take_back:
            await self.sequence.play(bus, InSession((TakeBack(),)))

    @rule_of(
        "documents",
        bus=some.buses,
        way=st.sampled_from(documents.WAYS),
        rounds=st.lists(st.tuples(documents.edits, st.none() | st.tuples(some.buses, documents.edits)), max_size=3),
        search=st.tuples(documents.slots, st.booleans(), st.integers(1, 3)),
    )
    async def edit_and_find_documents(self, bus, way, rounds, search):
        for edits, rival in rounds:
            await documents.play(self.sequence, bus, way, edits, rival)
        await documents.find(self.sequence, bus, *search)

    @rule_of("documents", id=st.sampled_from("abc"))
    async def race_for_document(self, id):
        await documents.race(self.sequence, id)

    @rule_of("backlogs", bus=some.buses, scripts=st.lists(some.pure(True), min_size=2, max_size=6), twice=st.booleans())
    async def backlog(self, bus, scripts, twice):
        await self._backlog(bus, scripts, twice, paused=False)

    @rule_of("pauses", bus=some.buses, scripts=st.lists(some.pure(), min_size=1, max_size=6), twice=st.booleans())
    async def paused_backlog(self, bus, scripts, twice):
        """One spelling of the id, and so one handler: only its own messages keep their order."""
        await self._backlog(bus, [replace(each, target=scripts[0].target) for each in scripts], twice, paused=True)

    async def _backlog(self, bus, scripts, twice, *, paused):
        """With `twice`, the first command is also the last, under the same id."""
        sequence, stream = self.sequence, scripts[0].target
        spelt = [replace(script, target=replace(stream, spelling=script.target.spelling)) for script in scripts]
        deliveries = [sequence.delivery(script, queued=True) for script in spelt]
        # A dead letter is known by its id, so it must be clear which of the two it came from.
        if twice and scripts[0].ending == "write" and scripts[0].ahead is None:
            deliveries.append(deliveries[0])
        handler = f"{type(sequence.prepare(bus, deliveries[0])[0]).__name__}Handler"
        pause = self.world.paused(handler, len(deliveries)) if paused else contextlib.nullcontext()
        async with pause, self.world.buses[bus].session() as session:
            for delivery in deliveries:
                session.send(sequence.prepare(bus, delivery)[0], message_id=delivery.message_id)
            await session.save_changes()
        dead_letters = await self.world.queue_emptied()
        for delivery in deliveries:
            CommandJudge(sequence, delivery).judge(queued_outcome(delivery, dead_letters))
        sent = [n for n in await tables.sent_in_order(self.world.db) if n >= deliveries[0].serial]
        assert sent == sorted(sent), "The messages of one stream's commands left out of order"

    @rule_of("races", stream=some.ids(["text"]), racers=some.racers())
    async def race(self, stream, racers):
        """Any order is right, so the model is told the order that was stored."""
        sequence = self.sequence

        async def write(bus, way, connection):
            if way == "invoke":
                delivery = sequence.delivery(Pure(stream))
                outcome = await sequence.invoke(bus, sequence.prepare(bus, delivery)[0], delivery)
                return delivery.serial, lambda: CommandJudge(sequence, delivery).judge(outcome)
            step = Write(stream, (Change(),), way) if way == "exclusive" else Append(stream, (Change(),))
            player, notes = Player(sequence, self.world.buses[bus], connection if way == "connection" else None), []
            await player.play([InSession((step, Save()))], notes)
            return notes[0].inner[0].serial, lambda: Judge(sequence).steps(notes)

        writing = (write(*racer, connection) for racer, connection in zip(racers, self.world.connections, strict=False))
        judges = dict(await asyncio.gather(*writing))
        stored = [n for (n,) in await self.world.db.fetch("SELECT (data->>'n')::int FROM events ORDER BY version")]
        for serial in sorted(judges, key=lambda serial: stored.index(serial) if serial in stored else len(stored)):
            judges[serial]()

    @rule_of(
        "sagas",
        bus=some.buses,
        errand=st.sampled_from("ab"),
        moves=st.lists(st.sampled_from(sagas.MOVES), min_size=1, max_size=3),
        begin=st.booleans(),
        queued=st.booleans(),
        twice=st.booleans(),
    )
    async def saga_messages(self, bus, errand, moves, begin, queued, twice):
        for move in ["begin"] * begin + moves:
            await sagas.deliver(self.sequence, bus, errand, move, queued=queued, twice=twice)

    @rule_of("sagas", errand=st.sampled_from("ab"), moves=st.permutations(["mark", "wait", "finish"]))
    async def saga_race(self, errand, moves):
        await sagas.race(self.sequence, errand, moves)

    @rule_of("restores", rules=st.integers(1, 4))
    async def restore(self, rules):
        store, had = self.sequence.store, len(self.sequence.store.rows("events"))
        store.facts = list(await self.sequence.restore(rules))
        self.sequence.count("restore: lost events", len(store.rows("events")) < had)

    @rule_of(
        "cancels",
        bus=some.buses,
        script=some.scripted(rivals=False) | some.swallowing() | some.pure() | some.single_saves(),
        suspension=st.sampled_from([1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8, 10, 12]),
        late=st.booleans(),
        with_id=st.booleans(),
    )
    async def cancel(self, bus, script, suspension, late, with_id):
        sequence, notes, progress = self.sequence, [], []
        if isinstance(script, InSession):
            call = Player(sequence, self.world.buses[bus]).play([script], notes)
        else:
            delivery = sequence.delivery(script, with_id=with_id)
            command, notes = sequence.prepare(bus, delivery)
            call = sequence.invoke(bus, command, delivery)
        task = await cancelled_at(call, suspension, late, lambda: progress.append(len(notes)))
        if not progress:
            sequence.count("cancel: the call had ended")
            if isinstance(script, InSession):
                return Judge(sequence).steps(notes)
            return CommandJudge(sequence, delivery).judge(task.result(), notes)

        assert task.cancelled(), f"The cancelled call ended as {task.exception() or task.result() or notes}"
        assert progress == [len(notes)], "The cancelled call was run again"
        await self._settle(bus)
        before = list(sequence.store.facts)
        unchanged = tables.modelled(sequence.store)
        if isinstance(script, InSession):
            Judge(sequence).cancelled_session(notes[0].inner)
        else:
            CommandJudge(sequence, delivery).judge_cancelled(notes)
        committed = await tables.stored(self.world.db) != unchanged
        sequence.count(f"cancel: {'had committed' if committed else 'left nothing'}")
        if not isinstance(script, InSession) and with_id and tables.modelled(sequence.store) != unchanged:
            sequence.repeatable.append(delivery)
        if not committed:
            sequence.store.facts = before
        return None

    @rule_of("cancels", bus=some.buses, holder=some.buses, stream=some.marked_ids)
    async def cancel_while_locked_out(self, bus, holder, stream):
        delivery = self.sequence.delivery(Scripted("exclusive", (stream,), changes=(Change(),)))
        command, attempts = self.sequence.prepare(bus, delivery)
        async with self.world.buses[holder].session() as session:
            await session.events.fetch_for_exclusive_writing(AGGREGATES[stream.kind], self.sequence.names.spelt(stream))
            task = asyncio.create_task(self.sequence.invoke(bus, command, delivery))
            await eventually(self.world.somebody_waits)
            task.cancel()
        await asyncio.wait([task])
        assert task.cancelled(), f"The cancelled call ended as {task.result()}"
        assert not attempts, "The cancelled call was run"
        await self._settle(bus)

    async def _play_or_invoke(self, bus, script):
        if isinstance(script, Scripted):
            await self.sequence.deliver(bus, self.sequence.delivery(script))
        else:
            await self.sequence.play(bus, script, None if isinstance(script, InSession) else self.world.connections[0])

    async def _settle(self, bus):
        """A commit that was sent may still be on its way. A read through the same bus gives it time to arrive."""
        await self.sequence.play(bus, InSession((Read(Id("room", 9)),)))
        commits = self.world.buses[bus]._node._storage._committer._groups
        await eventually(lambda: all(task.done() for task in commits._tasks))  # The first waits for a connection.
        await eventually(self.world.is_quiet)
