"""How fast a new async projection catches up with a store."""

from benchmarks.draining import watch
from benchmarks.growth import Store
from benchmarks.rig import require


def catch_up(rig):
    with rig.schema() as schema:
        store = Store(rig, schema, rig.scaled(40_000, 10_000))
        # As after a deployment that adds the first projection: no reader has yet given the events positions.
        rig.db.execute(f"TRUNCATE {schema}.event_log, {schema}.event_log_start")
        with rig.process("bus", "run", "--config", rig.config(schema, "cards", "totals")) as worker:
            position = f"SELECT coalesce(max(position), 0) FROM {schema}.checkpoints"
            figures = watch(rig, [worker], lambda: rig.value(position), 20 * len(store.cards))
        totals = dict(rig.db.execute(f"SELECT card_id, total FROM {schema}.totals").fetchall())
        require(totals == dict.fromkeys(store.cards, 19), "A projected total is wrong")
    return figures
