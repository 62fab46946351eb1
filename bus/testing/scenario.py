"""Given events, when a message, then an outcome: a handler's real steps, with no server."""

import asyncio
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import PathLike
from typing import Any, Self

from bus.codec.clone import clone
from bus.errors import BusException
from bus.features.projections.declare import Projection
from bus.handling.call import Call
from bus.handling.pipeline import Pipeline
from bus.model.declarations import names_of, noted
from bus.model.envelope import Envelope, new_id
from bus.model.saga_headers import headers_for
from bus.model.unit import UnitOfWork
from bus.planning.plan import CALLER, Plan
from bus.runtime.client import Bus
from bus.runtime.wiring import Node, pipeline_on
from bus.store.cancellations import Cancellation
from bus.store.router import checked_headers
from bus.store.store import Store
from bus.testing.documents import give_documents, written_in
from bus.testing.isolation import checked_caller, decoded, isolated_buses, sent_in, unrouted_in
from bus.testing.memory_storage import MemoryStorage
from bus.testing.outcome import Outcome
from bus.testing.sagas import GivenSaga, note_sagas


class _ScenarioBus(Bus):
    """What a step gets as its Bus: it can send and open sessions, on the scenario's storage."""

    pipeline: Pipeline

    @property
    def _store(self) -> Store:
        return self.pipeline.store

    @property
    def _node(self) -> Node:
        raise BusException("A scenario runs one handler, which cannot invoke another. Test it with bus_harness.")


class Scenario:
    """`services` replaces what `options.provide` declared, by type."""

    def __init__(
        self, config: str | PathLike[str] = "config.toml", *, services: Mapping[Any, object] | None = None
    ) -> None:
        [self._bus] = isolated_buses(_ScenarioBus, [config], services or {}, None, "scenario")
        self._documents: dict[object, object] = {}
        self._given: list[tuple[object, tuple[object, ...]]] = []
        self._sagas: dict[tuple[str, str], GivenSaga] = {}

    def given(self, stream_id: object, *events: object) -> Self:
        """Add to the past. A boundary sees the tagged events of every stream, in the order given."""
        if not events:
            raise TypeError('given() takes a stream id and then its events, as in given("a-1", AccountOpened(...)).')
        self._given.append((stream_id, events))
        return self

    def given_documents(self, *documents: object) -> Self:
        """Add these to the past, each in place of any with its id."""
        for document in documents:
            if noted(type(document), "saga"):
                raise TypeError(f"{type(document).__name__} is a saga. Give it to given_saga().")
            kind = self._bus._application.catalog.document(type(document))
            self._documents[kind.lane(getattr(document, kind.id_field or "id"))] = clone(document)
        return self

    def given_saga(self, state: object, *, completed: bool = False, id: object = None) -> Self:
        """Add a saga's instance to the past, in place of any with its id. If it is the only one, `saga-id` names it."""
        given = GivenSaga.of(self._bus._application.catalog, state, id, completed)
        self._sagas[given.kind.name, given.id] = given
        return self

    def when(
        self,
        message: object,
        response_type: type | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        caller: object = None,
    ) -> Outcome:
        """Run each handler of the message once, as `invoke` would. What a step raises is raised here.

        Its events are not added to the past, and its messages are not handled. Steps that take the caller get `caller`.
        """
        __tracebackhide__ = True
        application = self._bus._application
        name = names_of(type(message))[0]
        plans = application.plans_for(name)
        body = application.router.body_of(message)
        implied = headers_for({}, *next(iter(self._sagas))) if len(self._sagas) == 1 else {}
        headers = (implied if any(plan.around for plan in plans) else {}) | checked_headers(headers or {})
        envelope = Envelope(message_id=new_id(), message_type=name, body=body, headers=headers)
        work = self._run(plans, envelope, response_type, checked_caller(application, caller))
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            # With a factory, the runner leaves the thread's current loop as it found it.
            runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        else:
            with ThreadPoolExecutor(1) as thread:  # An async test's own loop is busy with this call.
                return thread.submit(asyncio.run, work).result()
        with runner:
            return runner.run(work)

    async def _project(self, storage: MemoryStorage, unit: UnitOfWork) -> None:
        """Projections into documents are all applied at once, whatever their lifecycle."""
        store = self._bus._store
        for projection in self._bus._application.each(Projection):
            if projection.documents is not None:
                names = store.catalog.stored_names(projection.event_classes)
                events = [(store.catalog.read(each), len(each.data)) for each, _ in unit.events if each.type in names]
                await projection.documents.project(store, storage, events)

    async def _run(self, plans: list[Plan], envelope: Envelope, response_type: type | None, caller: object) -> Outcome:
        application, outcome = self._bus._application, Outcome()
        pipeline = self._bus.pipeline = pipeline_on(storage := MemoryStorage(), application, {Bus: self._bus})
        storage.on_commit = partial(self._project, storage)
        size = application.config.limits.events_per_commit
        try:
            for stream_id, events in self._given:
                for start in range(0, len(events), size):
                    async with self._bus.session() as session:
                        session.events.append(stream_id, *events[start : start + size])
                        await session.save_changes()
            await give_documents(pipeline.store, storage, self._documents.values())
            for saga in self._sagas.values():
                await saga.store_in(pipeline.store)
            past, documents = len(storage.units), storage.documents
            for plan in plans:
                call = Call(
                    plan,
                    envelope,
                    application.decode,
                    invoked=True,
                    repeatable=False,
                    response_type=response_type,
                    arguments={CALLER: caller},
                )
                [attempt] = await pipeline.run([call])
                if attempt.error is not None:
                    raise attempt.error
                outcome.response = attempt.response if outcome.response is None else outcome.response
                outcome.problem = outcome.problem or attempt.problem
                outcome.stopped |= attempt.decision.stop is not None
        finally:
            await pipeline.host.services.close()
        outcome.saved, outcome.deleted = written_in(storage.units[past:], documents, application.catalog)
        for unit in storage.units[past:]:
            for error in unrouted_in(unit):
                raise error
            outcome.statements += unit.statements
            note_sagas(outcome, unit, application.catalog)
            for stored, _ in unit.events:
                outcome.events.append(event := application.catalog.read(stored).data)
                outcome.streams.setdefault(stored.stream_id, []).append(event)
            outcome.cancelled += [w.message_id.decode() for w in unit.writes.values() if isinstance(w, Cancellation)]
            for sent, is_scheduled in sent_in(unit):
                (outcome.scheduled if is_scheduled else outcome.sent).append(decoded([application], sent))
        return outcome
