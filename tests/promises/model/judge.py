"""Goes through a player's notes with the model: each value seen, each error and each retry must be right."""

import asyncio
import contextlib
import dataclasses
from functools import singledispatchmethod
from typing import NamedTuple
from unittest.mock import ANY

import bus
from tests.promises.model import scripts
from tests.promises.model.domain import STARTERS
from tests.promises.model.handlers import FORMS
from tests.promises.model.model import Fact, Fault, Transaction, Unit
from tests.promises.model.player import new_invoice
from tests.promises.model.scripts import Key

BOTH = "ConcurrencyException and DuplicateNaturalKeyException"
ERRORS = {
    Fault.STALE: {"ConcurrencyException"},
    Fault.KEY_RACE: {BOTH},
    Fault.VERSION: {"ConcurrencyException"},
    Fault.EXISTS: {"ConcurrencyException"},
    Fault.KEY_TAKEN: {"DuplicateNaturalKeyException"},
    Fault.ARCHIVED: {"StreamArchivedException"},
    Fault.CANNOT_START: {"BusException", "InvalidMessageException"},
    Fault.NO_SUCH_KEY: {"BusException", "InvalidMessageException"},
    Fault.LOCKED: {"StreamLockedException"},
}
MUST_RETRY = {Fault.STALE, Fault.KEY_RACE}
MAY_RETRY = MUST_RETRY | {Fault.VERSION, Fault.EXISTS}
OWN_STREAM = "own stream"


class Outcome(NamedTuple):
    """`error` is a class's name. A queued command tells nobody its response or problem, so those are ANY."""

    error: str | None = None
    response: object = None
    problem: object = None
    """The status and the detail."""


class Ended(Exception):
    """A step raised, and was right to."""


class Judge:
    def __init__(self, sequence, transaction=None, beside=None, opened_by=None):
        """`opened_by` is the unit whose own code opened this session."""
        self._sequence, self._names, self._store = sequence, sequence.names, sequence.store
        self._count = sequence.count
        self._joined, self._beside, self._opened_by = transaction, beside, opened_by
        self._unit = Unit(self._store, transaction, beside)
        self._in_handler = False

    def steps(self, notes):
        for note in notes:
            if isinstance(note.error, asyncio.CancelledError) and not isinstance(note.step, scripts.InSession):
                raise Ended
            self._step(note.step, note)

    def cancelled_session(self, notes):
        """Leaves the model as it is if the session committed, which it can have only if it was saving."""
        with contextlib.suppress(Ended):
            self.steps(notes)
        self._unit.look_up_keys()
        if notes and isinstance(notes[-1].step, scripts.Save) and not self._unit.faults():
            self._commit(notes[-1].step)

    @singledispatchmethod
    def _step(self, step, note):
        raise NotImplementedError(step)

    @_step.register
    def _(self, step: scripts.Read, note):
        _, state = self._open(step.target, writing=False)
        self._check_read(note, state)

    @_step.register
    def _(self, step: scripts.History, note):
        stream = self._find(step.target, writing=False)
        events = self._unit.read(stream) if stream else []
        self._check_read(note, [(stream, *each) for each in enumerate(events, 1)])

    @_step.register
    def _(self, step: scripts.Write, note):
        stream, state = self._open(step.target, step.how, note.expected_version)
        loaded = [state.version if state else 0, state]
        is_saved = step.how == "callback" and note.saw and not self._in_handler
        self._check_read(dataclasses.replace(note, error=None) if is_saved else note, loaded)
        if stream is not None:
            self._unit.append(stream, self._events(step, note))
        elif step.changes:
            self._start(new_invoice(step.target, note.serial), note)
        if is_saved:
            self._save(note)
            if note.error:
                raise Ended

    @_step.register
    def _(self, step: scripts.Append, note):
        self._unit.append(self._name(step.target), self._events(step, note), by_key=isinstance(step.target, Key))
        self._check(note)

    @_step.register
    def _(self, step: scripts.Start, note):
        self._start(step, note)
        self._check(note)

    @_step.register
    def _(self, step: scripts.Send, note):
        if step.how == "schedule through the bus" and not self._in_handler:
            self._store.facts.append(Fact("scheduled", None, note.serial))
        else:
            self._unit.add("scheduled" if step.how.startswith("schedule") else "sent", None, note.serial)
        self._check(note)

    @_step.register
    def _(self, step: scripts.TakeBack, note):
        n = note.saw and note.saw[0]
        stored = [fact for fact in self._store.facts if (fact.table, fact.value) == ("scheduled", n)]
        taken = self._unit.take_back(n)
        where = (
            "gone"
            if not taken
            else "unsaved"
            if not stored
            else "uncommitted"
            if stored[0].uncommitted_in
            else "stored"
        )
        self._count(f"taken back: {where}, in a {'handler' if self._in_handler else 'session'}", bool(n))
        self._check(note, n and (n, taken))

    @_step.register
    def _(self, step: scripts.Cancel, note):
        self._count("cancelled by id: with some stored", bool(self._store.rows("scheduled")))
        self._unit.cancel_scheduled()
        self._check(note)

    @_step.register
    def _(self, step: scripts.Save, note):
        if self._in_handler:
            self._check(note)
        else:
            self._save(note)

    @_step.register
    def _(self, step: scripts.Statement, note):
        self._unit.add("own rows", None, note.serial)

    @_step.register
    def _(self, step: scripts.Sql, note):
        self._store.facts.append(Fact("own rows", None, note.serial, self._joined))
        self._check(note)

    @_step.register
    def _(self, step: scripts.InSession, note):
        assert note.error is None or isinstance(note.error, asyncio.CancelledError), f"{step} raised {note.error!r}"
        with self._unit.own_work(), contextlib.suppress(Ended):
            opened_by = self._unit if self._in_handler else self._opened_by
            Judge(self._sequence, self._joined, self._beside, opened_by).steps(note.inner)
        if note.error:
            raise Ended

    @_step.register
    def _(self, step: scripts.Savepoint, note):
        """On a connection with no transaction, it is the transaction."""
        transaction = self._joined or Transaction()
        earlier, locked = self._store.rows_of(transaction), set(transaction.locked)
        Judge(self._sequence, transaction).steps(note.inner)
        assert note.error is None, f"{step} raised {note.error!r}"
        what, fate = "savepoint" if self._joined else "transaction", "kept" if step.keep else "rolled back"
        self._count(f"{what}: {fate}, with writes", self._store.rows_of(transaction) != earlier)
        if not step.keep:
            self._store.roll_back(transaction, keep=earlier)
            transaction.locked = locked
        elif not self._joined:
            self._store.commit(transaction)

    @_step.register
    def _(self, step: scripts.Rival, note):
        assert note.error is None, f"{step} raised {note.error!r}"
        if note.saw is not None:
            self._store.facts = list(note.saw)
            self._count("restore: in the middle of a unit")
        opened_by = self._unit if step.own else None
        with self._unit.own_work() if step.own else contextlib.nullcontext():
            Judge(self._sequence, beside=self._unit.transaction, opened_by=opened_by).steps(note.inner)

    @_step.register
    def _(self, step: scripts.Invoke, note):
        assert note.error is None, f"{step} raised {note.error!r}"
        if note.saw is not None:
            delivery, outcome = note.saw
            with self._unit.own_work():
                CommandJudge(self._sequence, delivery).judge(outcome)
            self._unit.rereads_conflict = False

    def _name(self, target):
        self._count(f"name: {type(target).__name__.lower()} as {target.spelling}")
        return self._names.text(target)

    def _find(self, target, writing):
        self._unit.look_up_keys()
        return self._unit.find(self._name(target), writing) if isinstance(target, Key) else self._name(target)

    def _open(self, target, how="plain", expected_version=None, writing=True):
        unit, stream, state = self._unit, self._find(target, writing), None
        unit.holds_transaction |= how == "exclusive"
        if stream is not None:
            if how == "exclusive":
                unit.lock(stream)
            if how == "enforced":
                unit.enforce(stream)
            by_key = isinstance(target, Key) and not unit.has_given(self._names.text(target))
            state = unit.fetch(stream, writing, by_key)
        elif how == "enforced":
            unit.enforce_free(self._names.text(target))
        unit.expect(expected_version, stream)
        return stream, state

    def _events(self, step, note):
        return self._names.events(step.target and step.target.kind, step.changes, note.serial)

    def _start(self, step, note):
        self._unit.start(self._names.text(step.target), self._events(step, note))

    def _check(self, note, expected=None):
        if note.error is not None:
            self._excuse(note.step, error_name(note.error), self._unit.excuses_before_saving(), note.error)
            self._unit.fail_early()
            raise Ended
        assert note.saw == expected, f"{note.step} saw {note.saw}, not {expected}{_why(self._unit.faults())}"

    def _check_read(self, note, expected):
        assert note.error or not self._unit.found, f"{note.step} saw {note.saw}{_why(self._unit.found)}"
        self._count(
            f"read: past a change, in a {'handler' if self._in_handler else 'session'}",
            self._unit.overtaken() and not note.error,
        )
        self._check(note, expected)

    def _excuse(self, what, error, excuses, cause=None):
        fitting = sorted(fault.value for fault in excuses if error in ERRORS[fault])
        if not fitting:
            raise AssertionError(f"{what} raised {error}{_why(self._unit.faults()) or ' for no reason'}") from cause
        self._count(f"failed: {fitting[0]}")

    def _save(self, note):
        self._unit.look_up_keys()
        if self._opened_by and self._unit.has_events():
            self._opened_by.rereads_conflict = False
        if note.error is not None:
            self._excuse(note.step, error_name(note.error), self._unit.excuses(), note.error)
        else:
            self._commit(note.step, self._joined is None)
        self._unit = Unit(self._store, self._joined, self._beside)

    def _commit(self, what, for_good=True):
        unit = self._unit
        assert not unit.faults(), f"{what} succeeded{_why(unit.faults())}"
        self._count("saved: with writes", bool(unit.unsaved))
        self._count("saved: though a stream that was only read had changed", unit.overtaken())
        unit.save()
        if for_good:
            self._store.commit(unit.transaction)


class CommandJudge(Judge):
    """Judges one delivery of a command."""

    def __init__(self, sequence, delivery):
        super().__init__(sequence)
        self._delivery, self._script, self._queued = delivery, delivery.script, delivery.queued
        self._in_handler = True

    def judge(self, outcome, attempts=()):
        delivery = self._delivery
        for first in self._store.rows("answers"):
            if first.key == delivery.message_id:
                assert not attempts, "A duplicate was run"
                assert outcome == first.value, f"A duplicate got {outcome}, not {first.value}"
                self._count("command: a duplicate")
                return
        for attempt in attempts[:-1]:
            self._require_retry(self._attempt(attempt))
        expected = self._attempt(attempts[-1] if attempts else None)
        if attempts and self._unit.excuses() & MAY_RETRY and self._is_turned_away(outcome):
            self._require_retry(expected)
            expected = self._attempt(None)
        if outcome.error and outcome.error != (expected and expected.error):
            self._excuse(self._script, outcome.error, self._unit.excuses() - MUST_RETRY)
        else:
            assert outcome == expected, f"The command ended as {outcome}, not {expected}{_why(self._unit.faults())}"
            self._count(f"command: {'raised' if outcome.error else 'refused' if expected.problem else 'answered'}")
        if outcome.error:
            self._store.roll_back(self._unit.transaction)
        else:
            self._finish(expected)

    def judge_cancelled(self, attempts):
        """Leaves the model as it is if the command committed, which it can have only if it ran to its end."""
        for attempt in attempts[:-1]:
            self._require_retry(self._attempt(attempt))
        if attempts or isinstance(self._script, scripts.Pure):
            expected = self._attempt(attempts[-1] if attempts else None)
            if expected and not expected.error and not self._unit.faults():
                self._finish(expected)
            self._store.roll_back(self._unit.transaction)

    def _finish(self, expected):
        is_turned_away = not self._queued and expected.problem and expected.problem[0] in (401, 403)
        if self._delivery.message_id and not is_turned_away:
            self._unit.add("answers", self._delivery.message_id, Outcome(None, ANY, ANY) if self._queued else expected)
        if self._queued and expected.problem:
            self._unit.add("rejections", self._delivery.message_id, expected.problem[0])
        self._commit(self._script)

    def _require_retry(self, expected):
        reasons = self._unit.excuses() & MAY_RETRY
        assert reasons and not (expected and expected.error), "The handler was run again for no reason"
        self._count(f"retried: {min(fault.value for fault in reasons)}")
        self._store.roll_back(self._unit.transaction)

    def _is_turned_away(self, outcome):
        """Whether one more attempt would end so at the load, where no step can take a note."""
        again = CommandJudge(self._sequence, self._delivery)
        form = FORMS[self._script.form]
        _, missing = again._load(form)
        if Fault.VERSION in again._unit.faults():
            return outcome.error == "ConcurrencyException"
        # A queued command that got through looks the same as one that was turned away.
        return outcome == missing and bool(outcome.error or not self._queued or self._unit.faults() & MUST_RETRY)

    def _load(self, form):
        """The streams with their states, and the outcome if one that is required is missing."""
        self._unit = Unit(self._store)
        self._unit.rereads_conflict, self._unit.holds_transaction = True, self._script.form == "connection"
        self._unit.takes_news = False
        self._joined = self._unit.transaction
        versions = [self._delivery.version if form.writes else None, None]
        loaded = [self._open(t, form.how, v, form.writes) for t, v in zip(self._script.targets, versions, strict=False)]
        missing = {"404": Outcome(problem=(404, ANY)), "raise": Outcome("RequiredDataMissingException")}
        return loaded, missing[form.if_missing] if form.if_missing and not loaded[0][1] else None

    def _attempt(self, attempt):
        """The outcome if the commit succeeds. None if the attempt does not get that far."""
        if isinstance(self._script, scripts.Pure):
            return self._pure()
        loaded, missing = self._load(FORMS[self._script.form])
        if Fault.VERSION in self._unit.faults() or missing:
            assert attempt is None, f"The handler ran{_why(self._unit.faults()) or ' without its stream'}"
            if Fault.VERSION in self._unit.faults():
                return None
            self._unit.stop()
            return missing
        assert attempt is not None, "The handler never ran"
        try:
            return self._scripted(attempt, loaded)
        except Ended:
            return None

    def _scripted(self, attempt, loaded):
        script, unit = self._script, self._unit
        self.steps(attempt.loading)
        if attempt.given is None:
            return None
        states = [unit.read_boundary(script.query)] if script.query else [state for _, state in loaded]
        assert attempt.given == states, f"The handler was given {attempt.given}, not {states}"
        self._count(f"form: {script.form}")
        self.steps(attempt.handling)
        if script.ending == "raise":
            return Outcome("Broken")
        if script.ending in ("stop", "problem"):
            self._take([note for note in attempt.returned if note.saw == "appended"])
            unit.stop()
            self._take([note for note in attempt.returned if isinstance(note.step, scripts.Send)])
            return Outcome(problem=(script.denial or 409, "Refused") if script.ending == "problem" else None)
        self._take(attempt.returned)
        self.steps(attempt.afterwards)
        if not attempt.finished:
            return None
        unit.look_up_keys()
        if script.ending in ("updated", "asked for"):
            return Outcome(response=unit.latest(loaded[0][0]) if loaded[0][0] else ANY)
        reply = attempt.handling[-1].serial if attempt.handling else 0
        return Outcome(response=reply if script.ending == "reply" else None)

    def _take(self, returned):
        """What was appended comes first. Of what was returned, a stream is started before it is added to."""
        for note in sorted(returned, key=lambda note: (note.saw != "appended", isinstance(note.step, scripts.Append))):
            step = note.step
            if not isinstance(step, scripts.Append):
                self._step(step, note)
            elif step.target is not None:
                self._unit.append(self._stream_of(step.target), self._events(step, note))
            else:
                for event in self._events(step, note):
                    self._unit.append(str(event.account or f"{OWN_STREAM} {event.n}"), [event])

    def _stream_of(self, target):
        text = self._names.text(target)
        return self._unit.first_found(text) if isinstance(target, Key) else text

    def _pure(self):
        script, n = self._script, self._delivery.serial
        stream, state = self._open(script.target, "plain", self._delivery.version)
        saw = state.marks if state else []
        if self._unit.faults():
            return None
        if script.ending == "raise":
            return Outcome("Broken")
        if script.ending != "look":
            self._unit.add("sent", None, n)
        if script.ending in ("stop", "problem"):
            return Outcome(problem=(409, str(saw)) if script.ending == "problem" else None)
        if script.ending == "write":
            self._unit.append(stream, [STARTERS[script.target.kind](n=n, saw=saw)])
        return Outcome(response=self._unit.latest(stream))


def error_name(error):
    """The name of the closest class that the bus exports, if there is one."""
    if isinstance(error, bus.ConcurrencyException) and isinstance(error, bus.DuplicateNaturalKeyException):
        return BOTH
    exported = (cls for cls in type(error).__mro__ if getattr(bus, cls.__name__, None) is cls)
    return next(exported, type(error)).__name__


def _why(faults):
    return ", although " + " and ".join(sorted(fault.value for fault in faults)) if faults else ""
