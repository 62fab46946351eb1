"""python -m tests.promises.model"""

import argparse
import contextlib
import itertools
import os
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import structlog

from tests.promises.model.explore import explore
from tests.promises.model.strategies import GROUPS
from tests.promises.model.world import World
from tests.support.servers_postgres import PostgresServer


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.promises.model",
        description="Check random reads and writes against a model, on BUS_TEST_POSTGRES_URL or a private server.",
        epilog="groups:\n" + "\n".join(f"  {name:18}{meaning}" for name, meaning in GROUPS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    groups = {"nargs": "+", "choices": GROUPS, "metavar": "GROUP"}
    parser.add_argument("--minutes", type=float, default=15, help="begin no round after this long (default: 15)")
    parser.add_argument("--seed", type=int, default=1, help="of the first round; the next has one more (default: 1)")
    parser.add_argument("--only", default=GROUPS, help="these groups, beside plain reads and writes", **groups)
    parser.add_argument("--without", default=(), help="leave these groups out", **groups)
    parser.add_argument("--shrink", type=float, default=60, help="seconds to spend shortening a failure (default: 60)")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the server is ended.
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())  # Failures and retries are expected.
    for name in ("BUS_POSTGRES_URL", "BUS_RABBITMQ_URL"):  # They would override the service's config file.
        os.environ.pop(name, None)

    counts, chosen = Counter(), frozenset(options.only) - set(options.without)
    with contextlib.ExitStack() as exits:
        url = os.environ.get("BUS_TEST_POSTGRES_URL") or exits.enter_context(PostgresServer()).url
        world = exits.enter_context(World(url, Path(exits.enter_context(tempfile.TemporaryDirectory()))))
        exits.callback(_print_counts, counts)
        end = time.monotonic() + options.minutes * 60
        for seed in itertools.count(options.seed):
            print(f"Seed {seed}", flush=True)
            explore(world, seed, counts, chosen, shrink_seconds=options.shrink)
            if time.monotonic() >= end:
                break
    print("\nThe service and the model agree.")


def _print_counts(counts):
    for heading, names in itertools.groupby(sorted(counts), lambda name: name.partition(": ")[0]):
        print(f"\n{heading}")
        for name in names:
            print(f"{counts[name]:8}  {name.partition(': ')[2]}")


main()
