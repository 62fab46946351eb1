"""The results file, and the table and chart that are made from it."""

import json

from benchmarks.chart import chart
from tests.support.service import ROOT

FOLDER = ROOT / "benchmarks" / "results"
_RESULTS, _TABLE = FOLDER / "results.json", FOLDER / "table.md"
_PANELS = {
    "throughput": "Commands from a queue, one worker (more is better)",
    "invoke": "Load and save, with the caller waiting (more is better)",
    "latency": "From command to receipt at 100 commands/s (less is better)",
}


def verdict(row):
    return {None: "", True: "met", False: "MISSED"}[row["met"]]


def show(results):
    for name, result in results.items():
        print(f"\n{name}")
        for row in result["rows"]:
            print(f"  {row['label']:60}{row['result']:>11}   {row['target']:17}{verdict(row)}".rstrip())


def save(new, order):
    """Merge with the earlier results. Gives the paths written."""
    FOLDER.mkdir(exist_ok=True)
    results = (json.loads(_RESULTS.read_text()) if _RESULTS.exists() else {}) | new
    results = {name: results[name] for name in order if name in results}
    _RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    _TABLE.write_text(_table(results), encoding="utf-8")
    panels = {
        title: [row for row in results[name]["rows"] if row["bar"]]
        for name, title in _PANELS.items()
        if name in results
    }
    if not panels:
        return [_RESULTS, _TABLE]
    picture = FOLDER / "performance.svg"
    picture.write_text(chart(panels), encoding="utf-8")
    return [_RESULTS, _TABLE, picture]


def _table(results):
    lines = ["| Measure | Result | Target | |", "|---|--:|---|---|"]
    for result in results.values():
        note = "" if result["full"] else " (shrunken run)"
        for row in result["rows"]:
            lines.append(f"| {row['label']}{note} | {row['result']} | {row['target']} | {verdict(row).lower()} |")
    return "\n".join(lines) + "\n"
