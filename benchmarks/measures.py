"""The trials, and the rows that each measure makes of their medians."""

import operator
from functools import partial
from typing import NamedTuple

from benchmarks import calling, copying, draining, finding, growth, large, latency, loading, projecting, shapes, storing

# Each gives a dict of figures. The counts make each last some seconds, so slower contenders get fewer.
TRIALS = {
    "bus": draining.drain,
    "faststream": partial(draining.drain, contender="faststream", commands=5000),
    "relay": partial(draining.drain, contender="objects"),
    "underlay": partial(draining.drain, contender="underlay"),
    **shapes.TRIALS,
    "hot": draining.hot_stream,
    "traced": draining.traced,
    "quorum": partial(draining.drain, kind="quorum"),
    "tables": draining.table_queues,
    "unordered": partial(draining.shared, listen={"order": "none"}),
    "one worker": draining.shared,
    "two workers": partial(draining.shared, workers=2),
    "one computing": partial(draining.shared, commands=4000, handlers="computing"),
    "two computing": partial(draining.shared, commands=8000, handlers="computing", workers=2),
    "backlog": partial(draining.drain, commands=10 * draining.COMMANDS),
    "invoke": partial(calling.invoke, commands=3000, callers=1),
    "eventsourcing": partial(calling.eventsourcing, commands=1500, callers=1),
    "round trips": partial(calling.two_round_trips, commands=3000),
    "invoke 100": partial(calling.invoke, commands=12_000, callers=100),
    "eventsourcing 100": partial(calling.eventsourcing, commands=2000, callers=100),
    "latency": partial(latency.latency, contender="bus"),
    "faststream latency": partial(latency.latency, contender="faststream"),
    "cached": partial(growth.long_stream, snapshotted=False),
    "snapshotted": partial(growth.long_stream, snapshotted=True),
    "copying": copying.commands,
    "stores": growth.store_size,
    "pages": finding.pages,
    "projection": projecting.catch_up,
    "loads": loading.loads,
    "large": large.trial,
    "bytes": storing.stored_bytes,
    "buffers": storing.buffers,
}
ONCE = {"backlog", "loads", "large", "bytes", "buffers"}
"""Each is slow, and gives a size or a count, which does not vary with the machine's mood as a time does."""

_TESTS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}
_RATE, _TIMES, _MS, _MICROSECONDS = "{:,.0f}/s", "{:.2f}×", "{:.2f} ms", "{:,.0f} µs"


class Row(NamedTuple):
    label: str
    value: float | None
    result: str
    target: str = ""
    met: bool | None = None
    bar: str = ""
    """Its name in the chart, if it is there."""


def row(label, value, form, test=None, limit=None, *, bar=""):
    if test is None:
        return Row(label, value, form.format(value), bar=bar)
    return Row(label, value, form.format(value), f"{test} {form.format(limit)}", _TESTS[test](value, limit))


def throughput(bus, faststream, relay, underlay):
    yield row("Throughput, one worker", bus.rate, _RATE, bar="durable-bus")
    yield row("(a) FastStream, inbox and outbox", faststream.rate, _RATE, bar="FastStream, inbox and outbox")
    yield row("(c) aio-pika, no database", relay.rate, _RATE, bar="aio-pika, no database")
    yield row("(c) on the underlay channel", underlay.rate, _RATE, bar="aio-pika underlay, no database")
    yield row("Throughput against (a)", bus.rate / faststream.rate, _TIMES, "at least", 10)
    yield row("Throughput against (c)", bus.rate / relay.rate, "{:.0%}", "at least", 0.65)
    yield row("Throughput against (c) on the underlay channel", bus.rate / underlay.rate, "{:.0%}")
    yield row("PostgreSQL CPU per command, (a)", faststream.postgres_us, _MICROSECONDS)


def shapes_measure(names):
    """The entry of `MEASURES` for these shapes."""
    trials = shapes.trials_for(names)

    def rows(*medians):
        figures = dict(zip(trials, medians, strict=True))
        if "peer" in figures:
            yield from _rate_and_cpu("(a) FastStream", figures["peer"])
        for name in [name for name in trials if name in shapes.SHAPES]:
            shape = shapes.SHAPES[name]
            yield from _rate_and_cpu(shape.label, figures[name])
            if name in names:
                other, form = ("(a)", _TIMES) if shape.against == "peer" else ("plain", "{:.0%}")
                ratio = figures[name].rate / figures[shape.against].rate
                yield row(f"{shape.label}, against {other}", ratio, form, "at least", shape.target)
            if name == "plain" and "baseline" in figures:
                yield from _against_baseline(figures[name], figures["baseline"])

    return rows, trials


def _rate_and_cpu(label, figures):
    yield row(label, figures.rate, _RATE)
    yield row(f"{label}, worker CPU per command", figures.worker_us, _MICROSECONDS)
    yield row(f"{label}, PostgreSQL CPU per command", figures.postgres_us, _MICROSECONDS)


def _against_baseline(plain, baseline):
    label = f"Plain, worker CPU against commit {shapes.BASELINE}"
    if vars(baseline):
        yield from _rate_and_cpu(f"Plain at commit {shapes.BASELINE}", baseline)
        yield row(label, plain.worker_us / baseline.worker_us, "{:.0%}", "at most", 0.75)
    else:
        yield Row(label, None, "not run", "that commit is not in this clone")


def hot(bus, hot):
    yield row("One hot stream", hot.rate, _RATE)
    yield row("One hot stream against many streams", hot.rate / bus.rate, "{:.0%}", "at least", 1 / 3)
    yield row("One hot stream, events and receipts out of order", hot.misplaced, "{:.0f}", "at most", 0)
    yield row("One hot stream, conflicts", hot.conflicts, "{:.0f}", "at most", 0)


def invoke(one, peer, floor, many, threaded_peer):
    yield row("`invoke`, one caller", one.rate, _RATE, bar="durable-bus, one caller")
    yield row("(b) eventsourcing, one caller", peer.rate, _RATE, bar="eventsourcing, one caller")
    yield row("Two bare asyncpg round trips", floor.rate, _RATE, bar="two bare round trips, one caller")
    yield row("`invoke`, 100 callers", many.rate, _RATE, bar="durable-bus, 100 callers")
    yield row("(b) eventsourcing, 100 threads", threaded_peer.rate, _RATE, bar="eventsourcing, 100 threads")
    yield row("`invoke`, one caller, against (b)", one.rate / peer.rate, _TIMES, "at least", 2)
    best = max(peer.rate, threaded_peer.rate)
    yield row("`invoke`, 100 callers, against (b)'s better rate", many.rate / best, _TIMES, "at least", 10)


def waiting(bus, peer):
    for name in ("p50", "p99"):
        ours, theirs = getattr(bus, name), getattr(peer, name)
        yield row(f"Latency at 100 commands/s, {name}", ours, _MS, bar=f"durable-bus, {name}")
        yield row(f"Latency of (a), {name}", theirs, _MS, bar=f"FastStream, {name}")
        yield row(f"Latency against (a), {name}", ours / theirs, _TIMES, "at most", 1.25)
    yield row("PostgreSQL CPU per command at 100 commands/s", bus.postgres_us, _MICROSECONDS)


def long_stream(cached, snapshotted):
    for name, times in (("cached", cached), ("snapshotted", snapshotted)):
        yield row(f"A command on 10,000 events, {name}", times.long, _MS)
        yield row(f"10,000 events against 10, {name}", times.long / times.short, _TIMES, "at most", 1.5)


def many_items(cpu):
    for kind in ("mutable", "frozen"):
        for size in (10, 200):
            yield row(f"CPU for a command on {size} {kind} items", getattr(cpu, f"{kind}_{size}"), _MS)
    yield row("CPU for a command on 10,000 mutable items", cpu.mutable_10000, _MS, "at most", 10)
    yield row("CPU for a command on 10,000 frozen items", cpu.frozen_10000, _MS)
    yield row("10,000 frozen items against 10", cpu.frozen_10000 / cpu.frozen_10, _TIMES, "under", 2)


def big_store(times):
    for way, words in (("stream", "stream id"), ("key", "natural key"), ("boundary", "boundary")):
        small, large = getattr(times, f"{way}_small"), getattr(times, f"{way}_large")
        yield row(f"A command among 2 million events, by {words}", large, _MS)
        yield row(f"2 million events against 200,000, by {words}", large / small - 1, "{:+.0%}", "at most", 0.15)


def documents(times):
    yield row("A page of 50 among 200,000 documents", times.large, _MS)
    yield row("A page among 200,000 documents against 20,000", times.large / times.small, _TIMES, "under", 2)


def memory(bus, backlog):
    yield row("Worker memory, backlog of 200,000", backlog.megabytes, "{:.0f} MB", "under", 200)
    yield row(
        "Worker memory against a backlog of 20,000", backlog.megabytes / bus.megabytes - 1, "{:+.0%}", "at most", 0.2
    )


def loads(figures):
    for case, (words, _) in loading.CASES.items():
        usual, large = (
            {name: getattr(figures, f"{case}_{size}_{name}") for name in ("peak", "added", "cpu", "seconds", "pause")}
            for size in loading.SIZES
        )
        yield row(f"{words}, memory added", large["added"], "{:.0f} MB")
        yield row(f"{words}, longest pause", large["pause"], _MS, "under", 1000)
        for name, what in (("peak", "peak memory"), ("cpu", "CPU"), ("seconds", "time")):
            yield row(f"{words}, {what} against a tenth", large[name] / usual[name], _TIMES)


def tracing(bus, traced):
    yield row("Throughput with tracing at 10%", traced.rate, _RATE)
    yield row("Cost of tracing at 10%", 1 - traced.rate / bus.rate, "{:.0%}", "under", 0.15)


def cost(bus):
    yield row("Worker CPU per command", bus.worker_us, _MICROSECONDS)
    yield row("PostgreSQL CPU per command", bus.postgres_us, _MICROSECONDS)
    yield row("PostgreSQL round trips per command", bus.transactions, "{:.3f}")
    yield row("Workers that would fill one PostgreSQL core", 1e6 / bus.postgres_us / bus.rate, "{:.1f}")


def two_workers(unordered, one, two, one_computing, two_computing):
    yield row('One worker against one with order = "none"', one.rate / unordered.rate, _TIMES, "at least", 0.95)
    yield row("Two workers against one", two.rate / one.rate, _TIMES, "at least", 0.9)
    yield row("A handler that computes for 2 ms, one worker", one_computing.rate, _RATE)
    yield row("That handler, two workers against one", two_computing.rate / one_computing.rate, _TIMES, "at least", 1.5)
    yield row("Two workers, conflicts", two.conflicts + two_computing.conflicts, "{:.0f}", "at most", 0)
    yield row("Two workers, events out of order", two.misplaced + two_computing.misplaced, "{:.0f}", "at most", 0)


def large_things(figures):
    for case, (label, usual) in large.CASES.items():
        for size in (usual, 10 * usual):
            name = label.format(size)
            yield row(f"{name}: CPU", getattr(figures, f"{case}_{size}_cpu"), "{:.2f} s")
            if (stall := getattr(figures, f"{case}_{size}_stall", None)) is not None:
                yield row(f"{name}: longest stall of the loop", stall, "{:.2f} s", "under", 1)
            yield row(f"{name}: peak memory", getattr(figures, f"{case}_{size}_megabytes"), "{:,.0f} MB")


def disk(sizes):
    for table, size in vars(sizes).items():
        yield row(f"Stored per command, {table}", size, "{:.0f} B")
    yield row("Stored per command, with UUIDs as ids", sum(vars(sizes).values()), "{:.0f} B", "under", 550)


def vacuum(buffers):
    yield row("Buffers per command", buffers.free, "{:.0f}")
    yield row("Buffers per command, vacuum held back", buffers.held, "{:.0f}")
    yield row("Buffers with vacuum held back against free", buffers.held / buffers.free, _TIMES)


def _rate(label):
    return lambda figures: [row(label, figures.rate, _RATE)]


MEASURES = {
    "throughput": (throughput, ["bus", "faststream", "relay", "underlay"]),
    "shapes": shapes_measure(shapes.SHAPES),
    "hot": (hot, ["bus", "hot"]),
    "invoke": (invoke, ["invoke", "eventsourcing", "round trips", "invoke 100", "eventsourcing 100"]),
    "latency": (waiting, ["latency", "faststream latency"]),
    "long-stream": (long_stream, ["cached", "snapshotted"]),
    "copying": (many_items, ["copying"]),
    "big-store": (big_store, ["stores"]),
    "documents": (documents, ["pages"]),
    "memory": (memory, ["bus", "backlog"]),
    "loads": (loads, ["loads"]),
    "tracing": (tracing, ["bus", "traced"]),
    "quorum": (_rate("Throughput, quorum queues"), ["quorum"]),
    "postgres-queues": (_rate("Throughput, queues in PostgreSQL"), ["tables"]),
    "two-workers": (two_workers, ["unordered", "one worker", "two workers", "one computing", "two computing"]),
    "projection": (_rate("Projection catch-up, events"), ["projection"]),
    "cost": (cost, ["bus"]),
    "large": (large_things, ["large"]),
    "disk": (disk, ["bytes"]),
    "vacuum": (vacuum, ["buffers"]),
}
"""By name, the function that makes the rows and the trials that it takes. Measures run together share trials."""
