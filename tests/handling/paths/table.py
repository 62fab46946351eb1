"""The cases. To cover a new feature on every path, add a row, and a handler if none of those there will do."""

from dataclasses import replace

import asyncpg

from bus import (
    Archived,
    BusException,
    ConcurrencyException,
    DuplicateNaturalKeyException,
    NoRouteException,
    RequiredDataMissingException,
    StreamArchivedException,
)
from bus.handling.decide import StreamNotStarted
from bus.http import CreationResponse
from tests.handling.paths import handlers as do
from tests.handling.paths.case import NEEDS_HARNESS, STOPPED, Again, Case, Problem, Raises
from tests.handling.paths.documents import Build, BuyBook, Jostle, Relabel, Scrap, Shelf, Shelve
from tests.handling.paths.domain import (
    Account,
    Announced,
    Booked,
    Filled,
    Flagged,
    Labelled,
    Moved,
    Notice,
    Numbered,
    Opened,
    Paid,
    Receipt,
    Scored,
    Stays,
    Tank,
    Unrouted,
    Voted,
)
from tests.handling.paths.sagas import Disembark, Embark, Lapsed, Travel

A, B = "~a", "~b"
TEN = {A: [Opened(), Moved(10)]}
"""A balance of 10 at version 2. The stale cache has 0 at version 1."""

SCENARIO = ("scenario",)
HARNESS = ("harness_send", "harness_invoke")
BATCHED = ("batched", "batched_requests")
QUEUED = ("alone", "lent", *BATCHED, "harness_send")
WITHOUT_IDS = ("cached", "stale", "scenario")

CONFLICT = Raises(ConcurrencyException, 409)
FAILED = Raises(LookupError)
NOT_FOUND = Problem(404, "Account ~a was not found")
STEPS = ["before", "load", "validate", "handle", "after", "after_commit", "finally_"]


def moved(*amounts):
    return {A: list(map(Moved, amounts))}


def notices(*texts):
    return [Notice(A, text) for text in texts]


def called(*names):
    return [(A, name) for name in names]


def needs_harness(commands=1):
    return {SCENARIO: {"answers": [NEEDS_HARNESS] * commands, "events": {}, "sent": []}}


def amid(command):
    """Between two others, so that it is in the middle of a batch. The last one announces the balance."""
    return [do.Plain(A, 5), command, do.Move(A, -5)]


def returning(form, *, adds=(), answer=None, sent=(), command=do.Return, **rest):
    """A row in which a handler returns one of `handlers.FORMS`, on a balance of 15."""
    balance = 10 + sum(event.amount for event in adds if isinstance(event, Moved))
    rest["events"] = {A: [Moved(5), *adds, Moved(-5)]} | rest.get("events", {})
    commands, sent = amid(command(A, form)), [*sent, Notice(A, balance)]
    return Case(f"returns {form}", TEN, commands, answers=[None, answer, None], sent=sent, **rest)


BACKLOG = Case("a backlog", TEN, [do.Move(A, 1)] * 6, events=moved(*[1] * 6), sent=notices(11, 12, 13, 14, 15, 16))
ONE_MOVE = Case("only the latest state allows it", TEN, [do.Move(A, -10)], events=moved(-10), sent=notices(0))

# fmt: off
CASES = [
    # Markers
    BACKLOG,
    ONE_MOVE,
    Case("only the latest state refuses it", {A: [Opened(), Moved(10), Moved(-8)]}, [do.Move(A, -5)],
         answers=[Problem(402, "Only 2 left")]),
    Case("each decides on what the last left", TEN, [do.Move(A, -6), do.Move(A, -6), do.Move(A, -4)],
         answers=[None, Problem(402, "Only 4 left"), None], events=moved(-6, -4), sent=notices(4, 0)),
    Case("read", TEN, [do.Plain(A, 1), do.Plain(A, 2), do.Look(A)],
         answers=[None, None, Receipt(13)], events=moved(1, 2), sent=notices(13)),
    Case("read first", TEN, [do.Look(A)], answers=[Receipt(10)], sent=notices(10)),
    Case("exclusive", TEN, amid(do.Lock(A)), events=moved(5, 15, -5), sent=notices(25)),
    Case("exclusive, in a shared transaction", TEN, [do.LockAndScore(A), do.LockAndScore(A, points=3)],
         answers=[Problem(422, "Nothing to add to 10"), None], events={A: [Moved(10), Scored(3)]},
         notes=[(A, "3 points at version 4")]),
    Case("consistent", TEN, [do.Confirm(A), do.Plain(A, 1), do.Confirm(A)], events=moved(1), sent=notices(10, 11)),
    Case("a write that loses a race runs again", TEN, [do.Race(A, 1)],
         events=moved(100, 1), sent=notices(110), by_design=needs_harness()),
    Case("with no events, a lost race is no conflict", TEN, [do.Race(A)],
         events=moved(100), sent=notices(10), by_design=needs_harness()),
    Case("with no events, a consistent handler still runs again", TEN, [do.RaceConsistently(A)],
         events=moved(100), sent=notices(110), by_design=needs_harness()),
    Case("expected versions", TEN, [do.Move(A, 1, 2), do.Move(A, 2, 2), do.Move(A, 3, 3), do.Move(A, 4, 9)],
         answers=[None, CONFLICT, None, CONFLICT], events=moved(1, 3), sent=notices(11, 14)),
    Case("an expected version that has passed", TEN, [do.Move(A, 1, 1)], answers=[CONFLICT]),
    Case("expected not to exist", TEN, [do.Move(A, 1, 0)], answers=[CONFLICT]),
    Case("missing", {}, [do.Move(A, 1), do.Complain(A), do.Insist(A), do.Lock(A), do.Look(A)],
         answers=[NOT_FOUND, Problem(400, "No ~a here"), Raises(RequiredDataMissingException), NOT_FOUND, NOT_FOUND]),
    Case("waited for in vain", {}, [do.Expect(A)], answers=[NOT_FOUND],
         by_design={("alone", "lent", "batched", "harness_send"): {"answers": [Raises(StreamNotStarted)]}}),
    Case("waited for, and there", TEN, [do.Expect(A)], events=moved(1)),
    Case("optional and missing", {}, [do.Move(A, 1), do.Upsert(A, 4), do.Upsert(A), do.Move(A, 1)],
         answers=[NOT_FOUND, None, None, None], events={A: [Opened(), Moved(4), Moved(4), Moved(1)]}, sent=notices(9)),
    Case("optional and just started", {A: [Opened()]}, [do.Upsert(A, 4)], events=moved(0)),
    Case("a stream of another aggregate", {A: [Filled(1), Filled(2)]}, [do.Plain(A, 1)],
         answers=[NOT_FOUND], snapshots=[(A, 2, Tank([1, 2]))]),
    Case("another aggregate's stream, for one that needs no create", TEN, [do.TopUp(A, 1)],
         answers=[Problem(404, "Tank ~a was not found")]),
    Case("aggregate_handler", TEN, [do.Implied(A), do.Implied(A)], events=moved(10, 20)),
    Case("EventStream", TEN, [do.Append(A, 1), do.Append(A, 2)],
         events=moved(1, 2), sent=notices("after version 2", "after version 3")),
    Case("two streams", TEN | {B: [Opened()]}, amid(do.Transfer(A, B, 7)),
         events=moved(5, -7, -5) | {B: [Moved(7)]}, sent=notices(3)),
    Case("two streams, one missing", TEN, [do.Transfer(A, B, 7)], answers=[Problem(404, "Account ~b was not found")]),
    Case("one stream twice", TEN, [do.Transfer(A, A, 7)], events=moved(-7, 7)),
    Case("by natural key", {A: [Numbered("~1"), Paid()]}, [do.Pay("~1"), do.Pay("~1")],
         answers=[1, 2], events={A: [Paid(), Paid()]}, keys=[("~1", A)]),
    Case("by a natural key that was given up", {A: [Numbered("~1"), Numbered("~2")]}, [do.Pay("~1")],
         answers=[Problem(404, "Invoice ~1 was not found")], keys=[("~2", A)]),
    Case("a natural key changes", {A: [Numbered("~1"), Paid()]}, [do.Renumber(A, "~2"), do.Renumber(A, "~3")],
         events={A: [Numbered("~2"), Numbered("~3")]}, keys=[("~3", A)]),
    Case("a natural key is taken", {A: [Numbered("~1")], B: [Numbered("~9")]},
         [do.Renumber(A, "~2"), do.Renumber(A, "~9"), do.Renumber(A, "~3")],
         answers=[None, Raises(DuplicateNaturalKeyException, 409), None],
         events={A: [Numbered("~2"), Numbered("~3")]}, keys=[("~3", A), ("~9", B)]),
    Case("boundary", {A: [Booked(A, "~g")]}, [do.Book(B, "~g"), do.Book(A, "~g")],
         answers=[None, Problem(409, "Two stays at most")], events={B: [Booked(B, "~g")]},
         tags=[("guest:~g", A, 1), ("room:~a", A, 1), ("guest:~g", B, 1), ("room:~b", B, 1)]),
    Case("a required EventBoundary", {}, [do.Rebook(A, "~g"), do.Book(A, "~g"), do.Rebook(A, "~g")],
         answers=[Problem(404, "A stranger"), None, 1], events={A: [Booked(A, "~g")] * 2},
         tags=[("guest:~g", A, 1), ("room:~a", A, 1), ("guest:~g", A, 2), ("room:~a", A, 2)]),
    Case("a boundary's state after the events that match", {A: [Booked(A, "~g")]}, [do.BookForTwo(A, "~g", "~h")],
         answers=[Stays(2)], events={A: [Booked(A, "~g"), Booked(A, "~h")]},
         tags=[("guest:~g", A, 1), ("room:~a", A, 1), ("guest:~g", A, 2), ("room:~a", A, 2),
               ("guest:~h", A, 3), ("room:~a", A, 3)]),
    Case("a step gets a new state where the handler gets None", {}, [do.BookForTwo(A, "~g", "~g")],
         answers=[Problem(409, "0 stays are too few")]),

    # What a handler returns
    Case("returns a plain event", TEN, [do.Plain(A, 1), do.Plain(A, 2)], events=moved(1, 2)),
    returning("None"),
    returning("Events", adds=[Moved(1), Moved(2)]),
    returning("tuple", adds=[Moved(1), Moved(2)]),
    returning("list", adds=[Moved(1), Moved(2)]),
    returning("Events and a plain message", adds=[Moved(1)], sent=notices("plain")),
    returning("+=", adds=[Moved(1), Moved(2)], sent=notices("added")),
    returning("OutgoingMessages", adds=[Moved(1)], sent=notices(1, 2)),
    returning("delay", adds=[Moved(1)], scheduled=notices("later"), hours=[(A, 2)]),
    returning("Reply", adds=[Moved(1)], answer=Receipt(7)),
    returning("UpdatedAggregate", adds=[Moved(1)], answer=Account(16, version=4)),
    returning("problem", answer=Problem(403, "No"), sent=notices("no")),
    returning("STOP", answer=STOPPED, sent=notices("stop")),
    returning("CONTINUE", adds=[Moved(1)]),
    returning("SideEffect", command=do.Surprise, adds=[Moved(1)], calls=called("effect")),
    returning("StartStream", command=do.Surprise, adds=[Moved(1)], events={"~a2": [Opened(), Moved(2)]}),
    Case("an unannotated SideEffect comes first", TEN, [do.Surprise(A, "SideEffect"), do.Plain(A, 2)],
         events=moved(1, 2), calls=called("effect")),
    Case("an annotated SideEffect", TEN, [do.Affect(A), do.Affect(A)],
         events=moved(10, 20), calls=called("effect", "effect")),
    Case("a SideEffect with SQL", TEN, [do.Surprise(A, "SideEffect with SQL")] * 2,
         events=moved(1, 1), notes=[(A, "effect")] * 2, by_design=needs_harness(2)),
    Case("UpdatedAggregate with no events", TEN, [do.Return(A, "only UpdatedAggregate")],
         answers=[Account(10, version=2)]),
    Case("a generator", TEN, [do.Generate(A), do.Generate(A, 1), do.Generate(A)],
         answers=[None, FAILED, None], events=moved(10, 1, 21, 1), sent=notices(10, 21)),
    Case("an async generator", TEN, [do.GenerateSlowly(A)] * 2, events=moved(10, 1, 21, 1)),
    Case("StartStream, and then again", {}, [do.Open(A, 3), do.Move(A, 1), do.Open(A, 9), do.Move(A, 1)],
         answers=[None, None, CONFLICT, None], events={A: [Opened(), Moved(3), Moved(1), Moved(1)]},
         sent=notices("opened", 4, 5)),
    Case("a message with nowhere to go", TEN, [do.Return(A, "unrouted")], events=moved(1), unrouted=[Unrouted(A)],
         # The test kit raises, so that a test cannot miss it.
         by_design={HARNESS: {"answers": [Raises(NoRouteException)]},
                    SCENARIO: {"answers": [Raises(NoRouteException)], "events": {}}}),

    # What follows from an event
    Case("an inline snapshot", {A: [Filled(1), Filled(2)]}, [do.Fill(A, 3), do.Fill(A, 4)],
         answers=[Tank([1, 2, 3]), Tank([1, 2, 3, 4])], events={A: [Filled(3), Filled(4)]},
         snapshots=[(A, 4, Tank([1, 2, 3, 4]))]),
    Case("a new stream's inline snapshot", {}, [do.Fill(A, 1), do.Fill(A, 2)],
         answers=[Tank([1]), Tank([1, 2])], events={A: [Filled(1), Filled(2)]}, snapshots=[(A, 2, Tank([1, 2]))]),
    returning("tagged", adds=[Labelled(A)], tags=[("label:~a", A, 4)]),
    returning("forwarded", adds=[Flagged(A)], sent=[Flagged(A)], forwarded=[(A, 4)]),
    returning("broadcast", adds=[Moved(1)], sent=[Announced(A)]),
    returning("projected", adds=[Scored(3)], notes=[(A, "3 points at version 4")]),
    Case("an inline projection comes first", TEN, [do.Return(A, "projected")] * 2,
         events={A: [Scored(3)] * 2}, notes=[(A, "3 points at version 3"), (A, "3 points at version 4")]),
    returning("badly projected", answer=Raises(OverflowError),
              # A scenario runs no projections.
              by_design={SCENARIO: {"answers": [None] * 3, "sent": notices("scored", 11),
                                    "events": {A: [Moved(5), Moved(1), Scored(-1), Moved(-5)]}}}),
    Case("Archived", TEN, [do.Plain(A, 1), do.Return(A, "Archived"), do.Move(A, 1), do.Confirm(A), do.Look(A)],
         answers=[None, None, Raises(StreamArchivedException, 409), None, Receipt(11)],
         events={A: [Moved(1), Archived("closed")]}, sent=notices(11, 11)),
    Case("already archived", {A: [Opened(), Archived("closed")]}, [do.Move(A, 1)],
         answers=[Raises(StreamArchivedException, 409)]),

    # Failures and duplicates
    Case("a handler raises amid a backlog", TEN, amid(do.Fail(A, 99)),
         answers=[None, FAILED, None], events=moved(5, -5), sent=notices(10)),
    Case("a handler raises first and last", TEN, [do.Fail(A, 99), do.Move(A, 1), do.Fail(A, 99)],
         answers=[FAILED, None, FAILED], events=moved(1), sent=notices(11)),
    Case("a handler would raise only on older state", TEN, [do.Fail(A, 10), do.Move(A, 1)],
         events=moved(1000, 1), sent=notices(1011)),
    returning("spoilt", answer=Raises(ArithmeticError)),
    Case("a retry keeps its place", TEN, amid(do.Stumble(A, 1)), events=moved(5, 2, -5), sent=notices(12),
         # A scenario runs no retries.
         by_design={SCENARIO: {"answers": [None, Raises(TimeoutError), None], "events": moved(5, -5),
                               "sent": notices(10)}}),
    Case("a pause keeps a handler's order", TEN, [do.Dial(A, n) for n in (1, 2, 3)],
         answers=[None, Raises(ConnectionError), None], events=moved(1, 3),
         # Only a queued message pauses its handler, and not in the test kit.
         by_design={("alone", "lent", *BATCHED): {"answers": [None] * 3, "events": moved(1, 2, 3)}}),
    Case("a compensation keeps its place", TEN, amid(do.Overreach(A, 3)),
         answers=[None, FAILED, None], events=moved(5, -5), sent=notices(10),
         # Only a queued message is compensated for, and its caller still hears of the error.
         by_design={("batched_requests",): {"events": moved(5, -3, -5), "sent": notices(7)},
                    QUEUED: {"answers": [None] * 3, "events": moved(5, -3, -5), "sent": notices(7)}}),
    Case("a policy whose condition does not hold", TEN, [do.Overreach(A, 1)], answers=[FAILED]),
    Case("throttled", TEN, amid(do.Trickle(A)), events=moved(5, 15, -5), sent=notices(25)),
    Case("duplicates", TEN, [do.Move(A, 1), Again(0), do.Move(A, 2), Again(0)],
         events=moved(1, 2), sent=notices(11, 13),
         by_design={WITHOUT_IDS: {"events": moved(1, 1, 2, 1), "sent": notices(11, 12, 14, 15)}}),
    Case("a duplicate gets the first response", TEN, [do.Return(A, "UpdatedAggregate"), do.Plain(A, 5), Again(0)],
         answers=[Account(11, 3), None, Account(11, 3)], events=moved(1, 5),
         by_design={WITHOUT_IDS: {"answers": [Account(11, 3), None, Account(17, 5)], "events": moved(1, 5, 1)}}),
    Case("a duplicate gets the first problem", TEN, [do.Move(A, -12), do.Plain(A, 5), Again(0)],
         answers=[Problem(402, "Only 10 left"), None, Problem(402, "Only 10 left")], events=moved(5),
         by_design={WITHOUT_IDS: {"answers": [Problem(402, "Only 10 left"), None, None], "events": moved(5, -12),
                                  "sent": notices(3)},
                    # It lists a rejection when that is committed, and a duplicate commits nothing.
                    ("harness_send",): {"answers": [Problem(402, "Only 10 left"), None, None]}}),
    Case("a duplicate runs no step", TEN, [do.Walk(A), Again(0)],
         events=moved(1), sent=notices("committed"), calls=called(*STEPS),
         by_design={WITHOUT_IDS: {"events": moved(1, 1), "sent": notices("committed") * 2,
                                  "calls": called(*STEPS) * 2}}),

    # Steps, middleware and services
    Case("pure steps", TEN, [do.Charge(A, 6), do.Charge(A, 6), do.Charge(A, 0), do.Charge(A, 4)],
         answers=[None, Problem(400, "Too dear"), Raises(RequiredDataMissingException), None],
         events=moved(-6, -4), sent=notices("before", "after") * 2),
    Case("a step that takes Account never gets None", {}, [do.Vet(A), do.Upsert(A, 4), do.Vet(A)],
         answers=[NOT_FOUND, None, None], events={A: [Opened(), Moved(4), Moved(1)]}, calls=called("finally_ 4")),
    Case("a complaint from validate", TEN, [do.Vet(A, 11), do.Vet(A, 10)], answers=[Raises(BusException), None],
         events=moved(1), calls=called("finally_ 10", "finally_ 10")),
    Case("a list of problems from before", TEN, [do.Vet(A, -1)],
         answers=[Problem(422, "Negative")], calls=called("finally_ 10")),
    Case("parameters typed by Protocols", TEN, [do.Fit(A, 2)], events=moved(60)),
    Case("every step", TEN, amid(do.Walk(A)),
         events=moved(5, 1, -5), sent=notices("committed", 11), calls=called(*STEPS)),
    *(Case(f"a stop in {step}", TEN, [do.Walk(A, stop_in=step)],
           answers=[STOPPED], calls=called(*STEPS[:n], "finally_")) for n, step in enumerate(STEPS[:5], 1)),
    *(Case(f"a failure in {step}", TEN, [do.Walk(A, fail_in=step)],
           answers=[FAILED], calls=called(*STEPS[:n], "finally_ LookupError")) for n, step in enumerate(STEPS[:5], 1)),
    Case("a failure in after_commit", TEN, [do.Walk(A, fail_in="after_commit")], events=moved(1), calls=called(*STEPS)),
    Case("a failure in finally_", TEN, [do.Walk(A, fail_in="finally_")],
         events=moved(1), sent=notices("committed"), calls=called(*STEPS)),
    Case("middleware", TEN, [do.Guarded(A, 1), do.Guarded(A, 101), do.Guarded(A, 2)],
         answers=[None, Problem(422, "Over the limit"), None], events=moved(1, 2),
         sent=notices("handler", "middleware saw 1", "handler", "middleware saw 2")),
    Case("a context variable stays with its message", TEN, [do.Sign(A, "ada"), do.Sign(A)],
         sent=notices("ada", "nobody")),
    Case("an absent member is no null, and a typed creation is no message", TEN,
         [do.Amend(A), do.Amend(A, None), do.Amend(A, "x")],
         answers=[CreationResponse("/notes", 10)] * 3, sent=notices("absent", "None", "x")),
    Case("services", TEN, [do.Convert(A, 1), do.Convert(A, -1), do.Convert(A, 2)],
         answers=[None, FAILED, None], events=moved(3, 6), sent=notices(1, 2), calls=called("audit closed") * 3),
    Case("async", TEN, amid(do.Await(A)), events=moved(5, 15, -5), sent=notices(25)),
    Case("blocking", TEN, amid(do.Block(A)), answers=[None, True, None], events=moved(5, 15, -5), sent=notices(25)),

    # Documents
    Case("a document is saved", {}, [Build(A), Shelve(A, 2), Shelve(A, -1), Shelve(A, 0), Shelve(A, 3)],
         answers=[None, Shelf(A, None, 2, 2), FAILED, STOPPED, Shelf(A, None, 5, 3)], sent=notices("built"),
         documents=[Shelf(A, None, 5, 3)]),
    Case("a document is deleted, and made again", {}, [Build(A, "~x"), Build(A), Scrap(A), Scrap(A), Build(A)],
         answers=[None, CONFLICT, None, Problem(404, "Shelf ~a was not found"), None], sent=notices("built") * 2,
         documents=[Shelf(A, revision=1)]),
    Case("a duplicate saves no document", {}, [Build(A), Shelve(A, 2), Again(1)],
         answers=[None, *[Shelf(A, None, 2, 2)] * 2], sent=notices("built"), documents=[Shelf(A, None, 2, 2)],
         by_design={WITHOUT_IDS: {"answers": [None, Shelf(A, None, 2, 2), Shelf(A, None, 4, 3)],
                                  "documents": [Shelf(A, None, 4, 3)]}}),
    Case("a document and a stream", TEN, [Build(A), BuyBook(A, 3), do.Plain(A, 1), BuyBook(A, 4)],
         events=moved(-3, 1, -4), sent=notices("built", 10, 8), documents=[Shelf(A, None, 2, 3)]),
    Case("a unique field, and a search by it", {},
         [Build(A, "~x"), Build(A, "~x", B), Relabel(A, "~x", "~y"), Relabel(A, "~x", "~z"), Build(A, "~x", B)],
         answers=[None, Raises(DuplicateNaturalKeyException, 409), 1, 0, None], sent=notices("built") * 2,
         documents=[Shelf(A, "~y", 0, 2), Shelf(B, "~x", 0, 1)]),
    Case("a document changes meanwhile", {}, [Build(A), Jostle(A)],
         sent=notices("built", 101), documents=[Shelf(A, None, 101, 3)],
         by_design={SCENARIO: {"answers": [None, NEEDS_HARNESS], "sent": notices("built"),
                               "documents": [Shelf(A, revision=1)]}}),

    # SQL and sessions
    Case("own SQL", TEN, [do.Note(A, "commit"), do.Note(A, "raise"), do.Note(A, "stop"), do.Note(A, "commit")],
         answers=[None, FAILED, STOPPED, None], events=moved(1, 1), notes=[(A, "commit at 10"), (A, "commit at 11")],
         by_design=needs_harness(4)),
    Case("a returned statement", TEN, [do.ReturnNote(A, "commit"), do.ReturnNote(A, "stop"), do.ReturnNote(A, "too")],
         answers=[None, STOPPED, None], events=moved(1, 1), notes=[(A, "commit at 10/1"), (A, "too at 11/1")]),
    Case("a returned statement fails", TEN, [do.ReturnNote(A, ending) for ending in ("commit", "fail", "too")],
         answers=[None, Raises(asyncpg.DivisionByZeroError), None], events=moved(1, 1),
         notes=[(A, "commit at 10/1"), (A, "too at 11/1")],
         by_design={SCENARIO: {"answers": [None] * 3, "events": moved(1, 1, 1)}}),
    Case("a projection into a document", {A: [Opened(), Moved(1)], B: [Opened(), Voted(A, 1)]},
         [do.Vote(A, 2), do.Vote(A, -1), do.Vote(A, 3), do.CountVotes(A, -1), do.CountVotes(A, 0)],
         answers=[None, Raises(OverflowError), None, Raises(BusException), [[1, 2, 3], 3]],
         events={A: [Voted(A, 2), Voted(A, 3)]}),
    Case("looking back", {A: [Opened(), Moved(10), Labelled(A), Moved(5)]}, [do.LookBack(A, 2), do.LookBack(A, 9)],
         answers=[[10, [3]], [None, [3]]], tags=[("label:~a", A, 3)]),
    Case("an AsyncSession", TEN, [do.NoteByOrm(A, ending) for ending in ("commit", "raise", "stop", "commit")],
         answers=[None, FAILED, STOPPED, None], events=moved(1, 1), notes=[(A, "commit at 10"), (A, "commit at 11")],
         by_design=needs_harness(4)),
    Case("a session", TEN, [do.UseSession(A, 1), do.UseSession(A, -1), do.Move(A, 2)],
         answers=[11, FAILED, None], events=moved(1, 2), sent=notices(1, 13), scheduled=notices("later"),
         hours=[(A, 1)]),
    Case("a session appends without reading", {A: [Filled(1), Filled(2)]}, [do.AppendBlindly(A, 3), do.Fill(A, 4)],
         answers=[None, Tank([1, 2, 3, 4])], events={A: [Filled(3), Filled(4)]},
         snapshots=[(A, 4, Tank([1, 2, 3, 4]))]),
    Case("a session cancels", TEN, [do.Postpone(A, 1), do.Postpone(A, 2), do.Postpone(A, -1), do.Postpone(A, 0)],
         answers=[None, None, FAILED, STOPPED], scheduled=notices(2), hours=[(A, 2)],
         # A scenario has no earlier command's messages to take back.
         by_design={SCENARIO: {"scheduled": notices(1, 2)}}),
    Case("a session locks", TEN, [do.LockInSession(A)] * 2, events=moved(10, 20)),

    # Sagas
    Case("a saga runs", {}, [Embark(A), Travel(A, 2), Travel(A, 0), Travel(A, -1), Travel(A, 3)],
         answers=[None, 2, Problem(422, "Still at 2"), FAILED, 5], sent=notices("begun", 2, 5),
         scheduled=[Lapsed(A)], hours=[(A, 2)]),
    Case("a second starter and a repeat", {}, [Embark(A), Travel(A, 2), Embark(A), Again(1)],
         answers=[None, 2, STOPPED, 2], sent=notices("begun", 2), scheduled=[Lapsed(A)], hours=[(A, 2)],
         by_design={WITHOUT_IDS: {"answers": [None, 2, STOPPED, 4], "sent": notices("begun", 2, 4)}}),
    Case("a saga completes", {}, [Embark(A), Travel(A, 2), Disembark(A), Embark(A), Disembark(A), Travel(A, 1)],
         answers=[None, 2, None, STOPPED, STOPPED, None], sent=notices("begun", 2, "late at 2"),
         # It shows what each message scheduled, and keeps no schedule to remove that from.
         by_design={SCENARIO: {"scheduled": [Lapsed(A)]}}),
    Case("a saga that never starts", {}, [Travel(A, 1)], answers=[Problem(404, "The saga Voyage ~a has not started")],
         by_design={("alone", "lent", "batched", "harness_send"): {"answers": [Raises(StreamNotStarted)]}}),
]
# fmt: on

_ALSO_LARGE = (
    "each decides on what the last left",
    "exclusive, in a shared transaction",
    "a write that loses a race runs again",
    "returns UpdatedAggregate",
    "returns spoilt",
    "returns badly projected",
)
LARGE = [
    replace(case, name=f"{case.name}, on a large state", given={A: [Opened(large=True), Moved(10)]})
    for case in CASES
    if case.name in _ALSO_LARGE and case.given == TEN
]
assert len(LARGE) == len(_ALSO_LARGE)
CASES += LARGE
