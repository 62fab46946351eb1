"""python -m tests.chaos"""

import argparse
import asyncio
import functools
import logging
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path

from tests.chaos.faults import KINDS
from tests.chaos.run import Run
from tests.chaos.sabotage import CAUGHT_BY
from tests.chaos.topology import Topology

_LEAST_PER_FAULT = 100
say = functools.partial(print, flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="See tests/chaos/README.md.")
    parser.add_argument("--seed", type=int, default=1, help="decides the commands and the faults (default: 1)")
    parser.add_argument("--commands", type=int, default=300_000, help="default: 300000")
    parser.add_argument("--faults", type=int, default=150, help="default: 150")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS, metavar="FAULT", help="deal only these")
    parser.add_argument("--order", choices=("stream", "none"), default="stream", help="none makes the workers race")
    parser.add_argument("--workers-from", type=Path, metavar="PATH", help="run the workers of this other checkout")
    parser.add_argument("--sabotage", choices=CAUGHT_BY, help="break this promise, to see the checker fail")
    options = parser.parse_args()
    if options.faults < 0 or options.commands < _LEAST_PER_FAULT * max(1, options.faults):
        parser.error(f"give 0 or more faults, and at least {_LEAST_PER_FAULT} commands for each")
    if options.workers_from and not (options.workers_from / "bus" / "__main__.py").is_file():
        parser.error(f"{options.workers_from} is not a checkout: it has no bus/__main__.py")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are ended.
    logging.getLogger("aiormq").setLevel(logging.CRITICAL)  # The producer's reconnections are expected.
    warnings.filterwarnings("ignore", "coroutine 'Connection.close' was never awaited")  # Left by a refused one.

    folder = Path(tempfile.mkdtemp(prefix="bus-chaos-"))
    say(f"Seed {options.seed}: {options.commands} commands, {options.faults} faults. Logs are in {folder}")
    with Topology() as topology:
        try:
            outcome = asyncio.run(Run(topology, folder, **vars(options), say=say).run())
        finally:
            topology.copy_logs(folder)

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
