"""`bus rebuild`: make derived data again from the events."""

import asyncio
import sys
from contextlib import redirect_stdout
from pathlib import Path
from time import monotonic

import click
from msgspec import Struct
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from bus.cli.connecting import discovered
from bus.cli.options import config_option, configured, json_option
from bus.cli.printing import print_json, say, show, table
from bus.errors import BusException, UnavailableException
from bus.features.projections import rebuild as rebuilding
from bus.planning.application import Application
from bus.runtime.client import Bus
from bus.text.display import safe
from bus.text.spelling import did_you_mean
from bus.text.unicode import excerpt


class Rebuilt(Struct):
    name: str
    kind: str
    seconds: float | None = None
    error: str | None = None


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--dry-run", is_flag=True, help="Only list what would be rebuilt.")
@config_option
@json_option
def rebuild(names: tuple[str, ...], dry_run: bool, path: Path, as_json: bool) -> None:
    """Rebuild snapshots, projections, natural keys and tags.

    NAME is an aggregate, a tagged event or a projection; the default is all of them. Workers may keep running.
    A subscription is rebuilt only when it is named, because it sends everything again.
    """
    bus = discovered(configured(path))
    targets = _chosen(bus._application, names)
    if dry_run or not targets:
        results = [Rebuilt(target.name, target.kind) for target in targets]
    else:
        with redirect_stdout(sys.stderr):
            results = asyncio.run(_rebuild_all(bus, targets))
    if as_json:
        print_json(results)
    elif results:
        rows = [(r.name, r.kind, "failed" if r.error else f"rebuilt in {r.seconds} s" * (not dry_run)) for r in results]
        show(table(["Name", "Kind", ""], rows))
    else:
        say("Nothing to rebuild: the service has no snapshots, projections, natural keys or tags")
    if errors := [each.error for each in results if each.error]:
        raise BusException("\n".join(errors))


def _chosen(application: Application, names: tuple[str, ...]) -> list[rebuilding.Rebuildable]:
    targets = rebuilding.targets(application, subscriptions=bool(names))
    known = [target.name for target in targets]
    for name in names:
        if name not in known:
            advice = did_you_mean(name, known) or " `bus rebuild --dry-run` lists what is."
            raise BusException(f"{excerpt(name)} is not something to rebuild.{advice}")
    return [target for target in targets if target.name in names or not names]


async def _rebuild_all(bus: Bus, targets: list[rebuilding.Rebuildable]) -> list[Rebuilt]:
    """One that fails does not keep the others from being rebuilt."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    results = []
    async with bus:
        with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
            for target in targets:
                results.append(await _rebuild_one(bus, target, bar))
    return results


async def _rebuild_one(bus: Bus, target: rebuilding.Rebuildable, bar: Progress) -> Rebuilt:
    task, began = bar.add_task(safe(f"{target.name} ({target.kind})"), total=None), monotonic()
    try:
        await rebuilding.rebuild(bus._node, target, lambda done, total: bar.update(task, completed=done, total=total))
    except UnavailableException:
        raise
    except BusException as error:
        return Rebuilt(target.name, target.kind, error=str(error))
    return Rebuilt(target.name, target.kind, round(monotonic() - began, 2))
