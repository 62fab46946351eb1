"""How scripts are drawn, and the groups of rules and moves that can be left out."""

from hypothesis import strategies as st
from msgspec.structs import replace

from tests.promises.model import scripts
from tests.promises.model.handlers import FORMS
from tests.promises.model.scripts import Change, Id, Key
from tests.promises.model.world import BUSES

GROUPS = {
    "sessions": "sessions of the bus's own",
    "handlers": "scripted handlers, invoked and queued",
    "pure": "pure handlers, invoked and queued",
    "transactions": "the caller's own transaction, with savepoints, and a connection with none",
    "duplicates": "an earlier command again, under its message id",
    "backlogs": "several commands that wait for one stream",
    "pauses": "a backlog whose handler is paused, and then resumed",
    "races": "writers of one stream, all at once",
    "documents": "saving, deleting and finding documents, with rivals",
    "restores": "putting the database back to an earlier state",
    "cancels": "cancelling a call at an await",
    "sagas": "messages for a saga, in turn and all at once",
    "rivals": "another writer between two steps",
    "rereads": "a read after a rival, or fetch_stream before one",
    "key-races": "a rival in a script that looks up a natural key",
    "loose-ids": "an id in upper case, without hyphens or with a leading zero, in append and fetch_stream",
    "keys-as-ids": "a natural key in append and fetch_stream",
    "stray-events": "appending Archived, or an event that nothing applies, by any spelling of the id",
    "own-writes": "a handler that invokes a command, or saves through another session, between two steps",
    "reminders": "scheduling messages and taking them back",
    "bad-starts": "a plain append of an event that cannot start its aggregate",
    "joined-sessions": "a handler that opens a session on its own connection",
    "connection-races": "racing appends on connections with no transaction",
}
STREAMS = [Id("account"), Id("invoice"), Id("tally"), Id("room"), Id("account", 1), Id("invoice", 1)]
_TEXTS = ["text", "upper case", "no hyphens", "leading zero"]
_OBJECTS = ["own type", "plain", "wrapper"]

buses = st.sampled_from(BUSES)
_seats = st.lists(st.sampled_from("abc"), min_size=1, max_size=2, unique=True).map(tuple)
_aheads = st.sampled_from([None] * 24 + [0, 0, 0, 0, -1, 1])


def _has(draw, group):
    return group in draw(st.runner()).groups


def _one(draw, *choices):
    """A choice that is listed several times is that much likelier. Failures shrink towards the first."""
    return draw(st.sampled_from(choices))


def _some(draw, strategy, most, least=0):
    return tuple(draw(st.lists(strategy, min_size=least, max_size=most)))


def _mostly_one(draw, choices, name):
    """Faults need steps that meet, so each sequence has a favourite."""
    strategy = st.sampled_from(choices)
    return draw(_one(draw, *[st.shared(strategy, key=name)] * 5, strategy))


@st.composite
def ids(draw, spellings=(*_TEXTS, *_OBJECTS)):
    stream = _mostly_one(draw, STREAMS, "stream")
    return Id(stream.kind, stream.number, _one(draw, *spellings))


def _untyped_id(draw, keys):
    """For a call that does not name the aggregate."""
    if keys and _has(draw, "keys-as-ids") and _one(draw, *[False] * 5, True):
        return Key(_key_number(draw))
    return draw(ids() if _has(draw, "loose-ids") else ids(["text", *_OBJECTS]))


def _key_number(draw):
    return _mostly_one(draw, range(3), "key")


def _target(draw, keys):
    if keys and _one(draw, False, False, False, False, True):
        return Key(_key_number(draw), _one(draw, "wrapper", "text"))
    return draw(ids())


@st.composite
def _change(draw, kind, follow):
    what = _one(draw, *["start"] * 60, *["follow"] * 15 * follow, "archive")
    if what == "follow" or kind not in ("invoice", "account") or not draw(st.booleans()):
        return Change(what)
    return Change(what, key=_key_number(draw)) if kind == "invoice" else Change(what, seats=draw(_seats))


def _changes(draw, target, least=1, follow=True):
    return tuple(draw(_change(target.kind, follow)) for _ in range(_one(draw, 1, 1, 2, least)))


def _seldom_used(draw, target):
    """For a step that needs a missing stream, since the favourite soon exists."""
    return Id(target.kind, draw(st.integers(2, 5)), target.spelling)


@st.composite
def _start(draw):
    target = draw(ids())
    if draw(st.booleans()):
        target = _seldom_used(draw, target)
    return scripts.Start(target, _changes(draw, target))


@st.composite
def _step(draw, kinds, keys=True, hows=("plain", "plain", "enforced", "exclusive", "callback")):
    match _one(draw, *kinds):
        case "read":
            return scripts.Read(_target(draw, keys))
        case "history":
            return scripts.History(_untyped_id(draw, keys))
        case "write":
            target = _target(draw, keys)
            return scripts.Write(target, _changes(draw, target, least=0), _one(draw, *hows), draw(_aheads))
        case "append":
            target = _untyped_id(draw, keys)
            follow = _has(draw, "bad-starts")
            if follow and isinstance(target, Id) and _one(draw, False, False, False, False, True):
                return scripts.Append(_seldom_used(draw, target), (Change("follow"),))
            return scripts.Append(target, _changes(draw, target, follow=follow))
        case "start":
            return draw(_start())
        case "send":
            return scripts.Send(_one(draw, "send", "publish", "schedule", "broadcast"))
    return scripts.Save()


_WRITES = ("append", "write", "append", "write", "start")
_STEPS = ("read", *_WRITES, "read", "write", "history", "send", "save")


@st.composite
def _rival(draw):
    restore = _one(draw, 0, 0, 0, 1, 2) if _has(draw, "restores") else 0
    steps = [draw(_step(_WRITES)) for _ in range(_one(draw, 1, 1, 1, 2))]
    return scripts.Rival(draw(buses), (*steps, scripts.Save()), restore)


def _interruption(draw):
    way = _one(draw, *["rival"] * 4, "session", "invoke") if _has(draw, "own-writes") else "rival"
    if way == "invoke":
        return scripts.Invoke(draw(buses), draw(marked_ids))
    return replace(draw(_rival()), own=way == "session")


def _wants_rivals(draw):
    return _has(draw, "rivals") and draw(st.booleans())


def _steps(draw, rivals, kinds=_STEPS, **options):
    if not rivals:
        return _some(draw, _step(kinds, **options), 4)
    options["keys"] = _has(draw, "key-races")
    before = after = kinds
    if not _has(draw, "rereads"):
        before = [kind for kind in kinds if kind != "history"]
        after = [kind for kind in before if kind not in ("read", "write")]
    reads = [kind for kind in before if kind in ("read", "write", "history")]
    steps = (*_some(draw, _step(before, **options), 1), draw(_step(_one(draw, reads, reads, before), **options)))
    for _ in range(_one(draw, 1, 1, 2)):
        steps += (_interruption(draw), *(draw(_step(after, **options)) for _ in range(_one(draw, 1, 1, 2, 0))))
    return steps


@st.composite
def sessions(draw, rivals=True, **options):
    steps = _steps(draw, rivals and _wants_rivals(draw), **options)
    return scripts.InSession(steps + _one(draw, *[(scripts.Save(),)] * 7, ()))


def sessions_with_no_transaction():
    return sessions(hows=("plain", "enforced", "callback"))


@st.composite
def single_saves(draw):
    steps = _some(draw, _step(_STEPS[:-1], hows=("plain", "enforced", "exclusive")), 3, 1)
    return scripts.InSession((*steps, scripts.Save()))


@st.composite
def transactions(draw, depth=2):
    parts = [sessions(), sessions(), st.just(scripts.Sql())]
    parts += [transactions(depth - 1)] * bool(depth) + [_rival()] * _has(draw, "rivals")
    steps = tuple(draw(_one(draw, *parts)) for _ in range(_one(draw, 1, 2, 3)))
    return scripts.Savepoint(steps, draw(st.booleans()))


@st.composite
def _claim(draw):
    return scripts.Claim(draw(_seats), _one(draw, None, STREAMS[0], STREAMS[4]))


def _marked(draw, form, keys):
    """What the command names. Two ids of one command have one type."""
    if not form.streams:
        return ()
    if keys and form.streams == 1 and _one(draw, False, False, False, True):
        return (Key(_key_number(draw)),)
    spellings = _one(draw, _TEXTS, ["own type"])
    first = draw(ids(spellings))
    return (first, Id(first.kind, draw(st.integers(0, 1)), _one(draw, *spellings)))[: form.streams]


@st.composite
def scripted(draw, rivals=True, forms=tuple(FORMS)):
    name, rivals = _one(draw, *forms), rivals and _wants_rivals(draw)
    form, is_boundary = FORMS[name], name.startswith("boundary")
    targets = _marked(draw, form, keys=not rivals or _has(draw, "key-races"))
    steps = _steps(draw, rivals)
    if name == "connection":
        # First, since a stream that the handler had read and then changed itself would conflict on every attempt.
        joined = [scripts.InSession((draw(_step(_WRITES)), scripts.Save()))] * _has(draw, "joined-sessions")
        steps = (_one(draw, *joined * 3, scripts.Sql()), draw(_step(["read", "read", "send"])), *steps)
    ending = _one(
        draw,
        *["nothing", "reply"] * 2,
        *["updated", "asked for"] * 2 * (form.writes and form.streams > 0),
        *["problem", "stop", "raise"] * (2 if name == "connection" else 1),
    )
    stops = ending in ("problem", "stop")
    sends = ["send", "publish", "schedule"] + ["effect"] * (not stops) + ["plain"] * (not stops and not form.bare)
    sends += ["statement"]
    changes = ()
    if form.writes:
        changes = _some(draw, _claim(), 2) if is_boundary else _changes(draw, targets[0], least=0)
    split = 0 if is_boundary else draw(st.integers(0, len(steps)))
    return scripts.Scripted(
        form=name,
        targets=targets,
        query=scripts.Query(draw(_seats), draw(st.booleans()), draw(st.booleans())) if is_boundary else None,
        ahead=draw(_aheads) if targets else None,
        in_load=steps[:split],
        in_handle=steps[split:],
        changes=changes,
        events_as="append" if name == "pair" else _one(draw, "Events", "plain" if form.bare else "append"),
        returns=tuple(
            draw(_start()) if how == "start" else scripts.Statement() if how == "statement" else scripts.Send(how)
            for how in _some(draw, st.sampled_from([*sends, "start"]), 2)
        ),
        ending=ending,
        denial=_one(draw, None, 401, 403) if ending == "problem" else None,
        in_after=_some(draw, _rival(), 1) if rivals else (),
    )


@st.composite
def swallowing(draw):
    """Its step does not let a cancellation through, and has several awaits to be cancelled at."""
    script = draw(scripted(rivals=False))
    reads = _some(draw, _step(["history"], keys=False), 4, 3)
    where = _one(draw, "in_handle", "in_load") if script.form != "connection" else "in_handle"
    return replace(script, if_cancelled=_one(draw, "swallow", "replace"), **{where: getattr(script, where) + reads})


@st.composite
def reminders(draw):
    """A script that schedules in one of the places where that can be done. Any of its parts may take back."""
    schedule, save = scripts.Send("schedule"), scripts.Save()
    take_back = st.builds(scripts.TakeBack, st.sampled_from([0, 0, 0, 1, 2]))
    either = st.sampled_from([schedule, scripts.Send("schedule through the bus")])
    steps = (*_some(draw, take_back, 1), draw(either), *_some(draw, take_back | either | st.just(save), 3))
    joined = scripts.InSession((schedule, save, *_some(draw, take_back, 1)))
    match _one(draw, "session", "handler", "handler's connection", "transaction", "by id"):
        case "by id":
            steps = (*steps, scripts.Cancel(), *_some(draw, take_back | either, 2))
            return _in_session_or_handler(draw, steps, ("nothing", "nothing", "stop", "raise"))
        case "session":
            return scripts.InSession((*steps, *_one(draw, (save,), ())))
        case "transaction":
            inner = scripts.Savepoint((scripts.InSession(steps),), draw(st.booleans()))
            return scripts.Savepoint((joined, inner, scripts.InSession(_some(draw, take_back, 1))), draw(st.booleans()))
        case place:
            form, steps = ("session", steps) if place == "handler" else ("connection", (joined, *steps))
            return scripts.Scripted(form, in_handle=steps, ending=_one(draw, "nothing", "nothing", "stop", "raise"))


def _in_session_or_handler(draw, steps, endings=("nothing",)):
    if draw(st.booleans()):
        return scripts.Scripted("session", in_handle=steps, ending=_one(draw, *endings))
    return scripts.InSession((*steps, scripts.Save()))


@st.composite
def rereads(draw):
    """Between two uses of a stream, it is written to."""
    first, second = (
        draw(_step(["read", "history", "write"], keys=False)),
        draw(_step(["write", "read", "history", "append"], keys=False)),
    )
    return _in_session_or_handler(draw, (first, _interruption(draw), second))


@st.composite
def key_moves(draw):
    """Between two uses of a natural key, a rival frees it, takes it, or gives it to another invoice."""
    key, invoices = Key(_key_number(draw)), [Id("invoice"), Id("invoice", 1)]
    follow = (Change("follow"),)

    def give():
        holder = _one(draw, *invoices, None)
        steps = [scripts.Append(each, (Change(key=key.number if each == holder else None),)) for each in invoices]
        return scripts.Rival(draw(buses), (*steps, scripts.Save()))

    uses = [scripts.Read(key), scripts.Write(key, follow), scripts.Write(key, (), "enforced")]
    uses += [scripts.History(key), scripts.Append(key, follow)] * _has(draw, "keys-as-ids")
    others = [scripts.Append(_one(draw, *invoices), (Change(key=_one(draw, None, 0, 1)),)), scripts.Send()]
    steps = (give(), _one(draw, *uses), give(), _one(draw, *uses, *others * 2))
    return _in_session_or_handler(draw, steps, ("nothing", "nothing", "stop"))


@st.composite
def stray_events(draw):
    """The stream exists, or this unit begins it. Otherwise nothing could tell which spelling is meant."""
    target = draw(ids())
    if draw(st.booleans()):
        target = _seldom_used(draw, target)
    begin = _one(draw, scripts.Append, scripts.Write)(replace(target, spelling=_one(draw, *_TEXTS)), (Change(),))
    between = _some(draw, st.sampled_from([scripts.Save(), scripts.Read(target), scripts.History(target)]), 2)
    stray = scripts.Append(target, (Change(_one(draw, "ignored", "ignored", "only archive")),))
    return _in_session_or_handler(draw, (begin, *between, stray, *_one(draw, (), (scripts.Read(target),))))


marked_ids = ids([*_TEXTS, "own type"])


@st.composite
def pure(draw, may_lock=False):
    ending = _one(draw, *["write"] * 5, "look", "problem", "stop", "raise")
    return scripts.Pure(draw(marked_ids), ending, draw(_aheads), may_lock and _one(draw, False, False, True))


@st.composite
def racers(draw):
    """For each writer, its bus and its way of writing."""
    ways = ["append", "invoke", "exclusive"] + ["connection"] * 2 * _has(draw, "connection-races")
    return [(draw(buses), _one(draw, *ways)) for _ in range(_one(draw, 2, 3))]
