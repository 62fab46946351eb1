"""python -m tests.chaos"""

import argparse
import asyncio
import functools
import logging
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.chaos.run import Run
from tests.chaos.sabotage import CAUGHT_BY
from tests.support.servers_postgres import PostgresServer
from tests.support.servers_rabbitmq import RabbitServer

_LEAST_PER_FAULT = 100
say = functools.partial(print, flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="See tests/chaos/README.md.")
    parser.add_argument("--seed", type=int, default=1, help="decides the commands and the faults (default: 1)")
    parser.add_argument("--commands", type=int, default=100_000, help="default: 100000")
    parser.add_argument("--faults", type=int, default=54, help="default: 54, which is six of each kind")
    parser.add_argument("--sabotage", choices=CAUGHT_BY, help="break this promise, to see the checker fail")
    options = parser.parse_args()
    if options.faults < 0 or options.commands < _LEAST_PER_FAULT * max(1, options.faults):
        parser.error(f"give 0 or more faults, and at least {_LEAST_PER_FAULT} commands for each")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are ended.
    logging.getLogger("aiormq").setLevel(logging.CRITICAL)  # The producer's reconnections are expected.

    folder = Path(tempfile.mkdtemp(prefix="bus-chaos-"))
    say(f"Seed {options.seed}: {options.commands} commands, {options.faults} faults. Logs are in {folder}")
    with PostgresServer() as postgres, RabbitServer() as rabbitmq:
        try:
            outcome = asyncio.run(Run(postgres, rabbitmq, folder, **vars(options), say=say).run())
        finally:
            shutil.copy(postgres.log, folder / "postgres.log")
            shutil.copy(rabbitmq.log, folder / "rabbitmq.log")

    say()
    for name, value in {"faults under load": outcome.faults.total(), **outcome.faults, **outcome.figures}.items():
        say(f"{value:8}  {name}")
    say()
    for name, found in outcome.findings.items():
        say(f"{'FAILED' if found else 'ok':>8}  {name}" + (f" ({len(found)} findings)" if found else ""))
        for finding in found[:5]:
            say(f"{'':10}{finding[:300]}")
    if outcome.failed:
        return f"The logs are kept in {folder}"
    if outcome.faults.total() < options.faults:
        return f"Only {outcome.faults.total()} faults struck under load. Give more commands for each fault."
    shutil.rmtree(folder)
    return 0


sys.exit(main())
