"""From publishing a command to receiving its receipt, at a rate that leaves the worker mostly idle."""

import json
import statistics
import time

from benchmarks import job
from benchmarks.rig import require, wait_until

RATE = 100
_WARM_UP = 100


def latency(rig, contender):
    bodies = job.deposits(_WARM_UP + rig.scaled(1000, 100))
    arrivals = []
    with rig.schema() as schema, rig.queue() as source, rig.queue() as target:
        with job.start(rig, contender, schema, source, target) as worker, rig.channel.connection.channel() as channel:
            wait_until(lambda: worker.require_running() or rig.look_at(source).consumer_count, "the worker to start")
            channel.basic_consume(target, lambda *got: arrivals.append((time.perf_counter(), got[3])), auto_ack=True)
            began, published = time.perf_counter(), []
            for number, body in enumerate(bodies):
                # On a fixed schedule, so that a slow answer does not hold the next command back.
                while (left := began + number / RATE - time.perf_counter()) > 0:
                    channel.connection.process_data_events(left)
                if number == _WARM_UP:
                    postgres_cpu = rig.postgres_cpu()
                published.append(time.perf_counter())
                rig.publish(source, number, body, channel)
            while len(arrivals) < len(bodies) and time.perf_counter() < published[-1] + 60:
                channel.connection.process_data_events(1)
            postgres_cpu = rig.postgres_cpu() - postgres_cpu
        arrived = {json.loads(body)["amount"] - 1: at for at, body in arrivals}
        count = len(arrivals) + rig.look_at(target).message_count
        require(len(arrived) == count == len(bodies), "The number of outgoing messages is wrong")
        job.check_balances(rig, schema, bodies)
    waits = [1000 * (arrived[number] - published[number]) for number in range(_WARM_UP, len(bodies))]
    percentiles = statistics.quantiles(waits, n=100, method="inclusive")
    return {"p50": percentiles[49], "p99": percentiles[98], "postgres_us": 1e6 * postgres_cpu / len(waits)}
