"""python -m benchmarks.compare COMMIT: this checkout's speed as a ratio to an earlier commit's, in one run."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile

from benchmarks.history import extract
from tests.support.service import ROOT

TRIALS = ("bus", "hot", "invoke", "invoke 100")
# Run in each tree, so that each uses its own code and its own version of the trials.
_ROUND = """
import json, sys
from benchmarks.measures import TRIALS
from benchmarks.rig import Rig
from bus.telemetry.logs import configure_logging

configure_logging("warning", "auto")
with Rig(1.0) as rig:
    print(json.dumps({name: TRIALS[name](rig) for name in sys.argv[1:]}))
"""


def run_round(tree, trials):
    done = subprocess.run([sys.executable, "-c", _ROUND, *trials], cwd=tree, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("trials", nargs="*", default=TRIALS, help=f"default: {', '.join(TRIALS)}")
    parser.add_argument("--rounds", type=int, default=5, help="default: 5")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bus-compare-") as earlier:
        if not extract(options.commit, earlier):
            parser.error(f"git finds no commit {options.commit} here. In a shallow clone, run `git fetch --unshallow`")
        rounds = {earlier: [], ROOT: []}
        for number in range(options.rounds):
            # They take turns at going first, so that a machine which slows down favours neither.
            for tree in list(rounds)[:: -1 if number % 2 else 1]:
                rounds[tree].append(run_round(tree, options.trials))
    for trial in options.trials:
        for figure in [name for name in rounds[ROOT][0][trial] if name == "rate" or name.endswith("_us")]:
            then, now = (statistics.median(each[trial][figure] for each in tree) for tree in rounds.values())
            print(f"{trial:12}{figure:12}{then:9,.0f} then{now:9,.0f} now{now / then:7.0%}")


if __name__ == "__main__":
    main()
