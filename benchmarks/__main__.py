"""python -m benchmarks"""

import argparse
import os
import signal
import statistics
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

try:
    from benchmarks.measures import MEASURES, ONCE, TRIALS, shapes_measure
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Run `make bench`, which installs benchmarks/requirements.txt.")
from benchmarks import report
from benchmarks.rig import Rig, WrongResult
from benchmarks.shapes import SHAPES
from bus.telemetry.logs import configure_logging

ROUNDS = 3
_FAULT_COUNTS = {"misplaced", "conflicts"}
"""A median would hide a round in which one of these was not zero."""


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="See docs/performance.md.")
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=f"default: all of {', '.join(MEASURES)}")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help=f"default: {ROUNDS}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every count (default: 1)")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SHAPES,
        metavar="SHAPE",
        help="for `shapes`: only these, and what they are compared with; results are not saved. "
        f"Any of {', '.join(SHAPES)}",
    )
    parser.add_argument(
        "--profile",
        type=Path,
        metavar="FILE",
        help="run one shape, plain unless --only names another, under py-spy: .svg for a flame graph, "
        ".json for speedscope, else collapsed stacks",
    )
    parser.add_argument("--shared-buffers", metavar="SIZE", help="for PostgreSQL, such as 2GB; results are not saved")
    options = parser.parse_args()
    if unknown := [name for name in options.measures if name not in MEASURES]:
        parser.error(f"there is no measure {unknown[0]!r}. Choose from {', '.join(MEASURES)}")
    if options.rounds < 1 or not 0 < options.scale <= 10:
        parser.error("--rounds must be 1 or more, and --scale above 0 and at most 10")
    if (options.only or options.profile) and options.measures not in ([], ["shapes"]):
        parser.error("--only and --profile are for `shapes`, so name no other measure")
    if options.profile and len(options.only or []) > 1:
        parser.error("--profile runs one shape, so give --only one")
    if options.profile and not options.profile.parent.is_dir():
        parser.error(f"--profile: there is no folder {options.profile.parent}")
    return options


def run_trials(rig, names, rounds):
    """Each trial's figures, round by round. One that fails its check has none, and the others go on."""
    samples = {name: [] for name in TRIALS if name in names}
    for number in range(rounds):
        for name in [name for name in samples if not (number and name in ONCE)]:
            began = time.monotonic()
            rig.db.execute("CHECKPOINT")  # So that no trial writes out the pages of the one before.
            try:
                samples[name].append(TRIALS[name](rig))
                outcome = "  ".join(f"{key} {value:.5g}" for key, value in samples[name][-1].items())
            except WrongResult as error:
                del samples[name]
                outcome = f"FAILED: {error}"
            print(f"round {number + 1}  {name:19}{time.monotonic() - began:4.0f} s  {outcome}", flush=True)
    return samples


def medians(rounds):
    summaries = {key: max if key in _FAULT_COUNTS else statistics.median for key in rounds[0]}
    return SimpleNamespace(**{key: summary(each[key] for each in rounds) for key, summary in summaries.items()})


def main():
    options = parse()
    for name in [name for name in os.environ if name.startswith(("BUS_", "OTEL_"))]:
        del os.environ[name]  # They would override the private servers and the default settings.
    configure_logging("warning", "auto")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are ended.
    began = time.monotonic()
    if options.only:
        chosen = {"shapes": shapes_measure(options.only)}
    else:
        chosen = {name: MEASURES[name] for name in options.measures or MEASURES}
    with Rig(options.scale, options.profile, options.shared_buffers) as rig:
        if options.profile:
            return 0 if run_trials(rig, options.only or ["plain"], 1) else 1
        samples = run_trials(rig, {trial for _, trials in chosen.values() for trial in trials}, options.rounds)
        machine = rig.describe()

    results = {}
    for name, (make_rows, trials) in chosen.items():
        if all(trial in samples for trial in trials):
            results[name] = {
                "rows": [row._asdict() for row in make_rows(*(medians(samples[trial]) for trial in trials))],
                "rounds": {trial: samples[trial] for trial in trials},
                "scale": options.scale,
                "full": options.scale == 1 and options.rounds >= ROUNDS,
                "machine": machine,
                "at": datetime.now(UTC).isoformat(timespec="seconds"),
            }
    written = [] if options.shared_buffers or options.only else report.save(results, MEASURES)
    report.show(results)
    print(f"\n{machine}; {time.monotonic() - began:.0f} s in all")
    if options.scale != 1:
        print(f"Every count was multiplied by {options.scale}, whatever the labels say.")
    for path in written:
        print(f"Wrote {os.path.relpath(path)}")
    failed = [name for name in chosen if name not in results]
    return f"No result for {', '.join(failed)}: see FAILED above." if failed else 0


sys.exit(main())
