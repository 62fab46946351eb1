"""Judges the evidence of a run. It imports nothing of the product's, so it shares no bug."""

from collections import Counter, defaultdict

from tests.chaos.checkouts import refunded_when_due, sagas_ended_once, stock_conserved

_JOURNALLED = ("JournalledDeposit", "OrmDeposit", "NotedDeposit")
_DEPOSITS = ("Deposit", "AsyncDeposit", "LockedDeposit", "TillDeposit", "CardDeposit", *_JOURNALLED)
_DEBITS = {
    "Transfer": "Debited",
    "LockedTransfer": "DebitedUnderLock",
    "CountedTransfer": "DebitedUnderLock",
    "BranchTransfer": "DebitedAtBranch",
}
_TAKEN_BY = {"inline projection": ["DebitedUnderLock"], "inline documents": ["DebitedAtBranch"]}


def exactly_once(evidence):
    effects = defaultdict(list)
    for entry in evidence.entries:
        effects[entry.command].append(entry)
    for command, (kind, body) in evidence.commands.items():
        entries = effects.pop(command, [])
        found = sorted((entry.type, entry.show or entry.stream) for entry in entries)
        wanted = _effects_of(kind, body)
        if found != wanted:
            yield f"{command} should have stored {wanted}, and stored {found}"
        elif len({entry.attempt for entry in entries}) > 1:
            yield f"{command} is made of parts of two attempts"
    for command in effects:
        yield f"{command} took effect and was never confirmed"


def money_conserved(evidence):
    balances = Counter()
    for entry in _movements(evidence):
        before = balances[entry.stream]
        balances[entry.stream] += entry.change
        if entry.balance != before + entry.change:
            yield f"{entry.command} saw {entry.balance - entry.change} in {entry.stream}, which held {before}"
        if entry.type != "Credited" and entry.command in evidence.commands:
            due = min(before, evidence.commands[entry.command][1]["amount"])
            if entry.amount != due:
                yield f"{entry.command} took {entry.amount} from {entry.stream}, not {due}"
    deposited = sum(body["amount"] for kind, body in evidence.commands.values() if kind in _DEPOSITS)
    if balances.total() != deposited:
        yield f"{deposited} was deposited, and the accounts hold {balances.total()}"


def own_sql_matches_events(evidence):
    journalled = {command for command, (kind, _) in evidence.commands.items() if kind in _JOURNALLED}
    due = Counter((e.command, e.attempt, e.stream, e.amount) for e in evidence.entries if e.command in journalled)
    written = Counter(evidence.journal)
    for row in due - written:
        yield f"The journal lacks {row}, whose event is stored"
    for row in written - due:
        yield f"The journal has {row} more often than the events do"


def documents_match_events(evidence):
    due = defaultdict(list)
    for entry in evidence.entries:
        if till := evidence.commands.get(entry.command, ("", {}))[1].get("till_id"):
            due[till].append([entry.command, entry.attempt])
    for till in sorted(due.keys() | evidence.tills.keys()):
        revision, takings = evidence.tills.get(till, (0, []))
        if (revision, sorted(takings)) != (len(due[till]), sorted(due[till])):
            yield f"{till} has {takings} at revision {revision}, and the events have {due[till]}"


def boundaries_held(evidence):
    given, seats = defaultdict(list), {}
    for entry in evidence.entries:
        if entry.type == "Booked" and entry.command in evidence.commands:
            given[entry.show].append(entry.seat)
            seats[entry.show] = evidence.commands[entry.command][1]["seats"]
    for show, numbers in given.items():
        if sorted(filter(None, numbers)) != list(range(1, min(seats[show], len(numbers)) + 1)):
            yield f"{show} has {seats[show]} seats, and its bookings got {sorted(numbers)}"


def versions_without_gaps(evidence):
    versions = defaultdict(list)
    for entry in evidence.entries:
        versions[entry.stream].append(entry.version)
    for stream in sorted(versions.keys() | evidence.versions.keys()):
        head = evidence.versions.get(stream, 0)
        if versions[stream] != list(range(1, head + 1)):
            yield f"{stream} is at version {head} and has the versions {versions[stream]}"


def in_the_queues_order(evidence):
    """A command whose first sending went unconfirmed may stand later in the queue, but never earlier."""
    latest, effects = {}, [(entry.stream, entry.command) for entry in evidence.entries]
    effects += [(till, command) for till, (_, takings) in evidence.tills.items() for command, _ in takings]
    for where, command in effects:
        if command in evidence.places:
            place, is_sure = evidence.places[command]
            furthest = latest[where] = max(latest.get(where, (-1, "")), (place, command))
            if is_sure and place < furthest[0]:
                yield f"{furthest[1]} overtook {command} in {where}"


def committed_messages_arrived(evidence):
    ids = defaultdict(set)
    for message_id, command, attempt in evidence.receipts:
        ids[command, attempt].add(message_id)
    for command, attempt in sorted(_committed_attempts(evidence)):
        if not ids[command, attempt]:
            yield f"The receipt of {command} never arrived"
        elif len(ids[command, attempt]) > 1:
            yield f"The receipt of {command} arrived under several ids, so a receiver cannot deduplicate it"


def no_other_message_arrived(evidence):
    committed = _committed_attempts(evidence)
    for _, command, attempt in evidence.receipts:
        if (command, attempt) not in committed:
            yield f"A receipt of {command} arrived from attempt {attempt}, which never committed"


def projections_equal_a_replay(evidence):
    for name, view in evidence.views.items():
        replay = {}
        for entry in _movements(evidence):
            if entry.type in _TAKEN_BY.get(name, [entry.type]):
                key = entry.stream[-1] if name == "inline documents" else entry.stream
                balance, count = replay.get(key, (0, 0))
                replay[key] = (balance + entry.change, count + 1)
        for stream in sorted(replay.keys() | view.keys()):
            if view.get(stream) != replay.get(stream):
                yield f"The {name} has {view.get(stream)} for {stream}, and a replay gives {replay.get(stream)}"


def every_tick_once(evidence):
    """One is due at each whole second."""
    runs = Counter(evidence.ticks)
    for second in sorted({*runs, *evidence.ticking}):
        if runs[second] != 1:
            yield f"The tick of {second} ran {runs[second]} times"
        elif second != int(second):
            yield f"A tick ran for {second}, when none was due"


def no_dead_letters(evidence):
    for message_id, error_type, error in evidence.dead_letters:
        yield f"{message_id} is a dead letter: {error_type}: {error}"


def backlog_drained(evidence):
    for place, count in evidence.backlog.items():
        if count:
            yield f"{count} left in {place}"


def _effects_of(kind, body):
    """The type of each event that a command must store, and its account or show, in sorted order."""
    if kind == "Book":
        return [("Booked", body["show"])]
    return [("Credited", body["to_id"]), *([(_DEBITS[kind], body["from_id"])] if kind in _DEBITS else [])]


def _movements(evidence):
    return (entry for entry in evidence.entries if entry.type != "Booked")


def _committed_attempts(evidence):
    return {(entry.command, entry.attempt) for entry in evidence.entries}


CHECKS = (
    exactly_once,
    money_conserved,
    own_sql_matches_events,
    documents_match_events,
    boundaries_held,
    versions_without_gaps,
    in_the_queues_order,
    committed_messages_arrived,
    no_other_message_arrived,
    projections_equal_a_replay,
    sagas_ended_once,
    refunded_when_due,
    stock_conserved,
    every_tick_once,
    no_dead_letters,
    backlog_drained,
)


def judge(evidence):
    """By the name of each check, what it found wrong."""
    return {check.__name__: list(check(evidence)) for check in CHECKS}
