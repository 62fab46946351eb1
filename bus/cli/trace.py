"""`bus trace`: the tree of what a message caused."""

from pathlib import Path

import click
from rich.text import Text
from rich.tree import Tree

from bus.cli.connecting import run_on_database
from bus.cli.options import common_options, configured
from bus.cli.printing import destination_text, plain, print_json, say, show, utc_text
from bus.errors import BusException
from bus.postgres.tables import trace as inspection_trace
from bus.postgres.tables.trace import Fate, TracedMessage
from bus.text.unicode import excerpt

_STYLES = {"handled": "green", "dead-lettered": "red"}


@click.command()
@click.argument("message_id", metavar="ID")
@click.option("--limit", type=click.IntRange(1, 100_000), default=200, show_default=True, help="Messages to show.")
@common_options
def trace(message_id: str, limit: int, path: Path, as_json: bool) -> None:
    """Show the tree of what a message caused.

    ID is a message id, as `bus send`, `bus stream` and the logs print it.
    """
    root = run_on_database(configured(path), lambda database: inspection_trace.trace(database, message_id, limit=limit))
    if root is None:
        raise BusException(
            f"Nothing is known of the message {excerpt(message_id)}. It may still be in a queue, "
            "or be older than service.deduplication_window."
        )
    if as_json:
        print_json(root)
        return
    if root.cause:
        say(f"Caused by {root.cause}")
    show(_tree(root))
    if trace_id := next((fate.trace_id for fate in root.fates if fate.trace_id), None):
        say(f"Trace {trace_id}")


def _tree(message: TracedMessage) -> Tree:
    label = Text.assemble(plain(message.message_type, "bold", limit=255), " ", plain(message.message_id))
    tree = Tree(label, guide_style="dim")
    for fate in message.fates:
        branch = tree.add(_label(fate))
        for each in fate.streams:
            first, last = each.first_version, each.last_version
            versions = f"version {first}" if first == last else f"versions {first} to {last}"
            branch.add(plain(f"appended {versions} of {each.stream_id}"))
    if not message.fates:
        tree.add(plain("sent: still in a queue, or handled elsewhere", "dim"))
    tree.children += [_tree(child) for child in message.caused]
    if message.omitted:
        tree.add(plain(f"and {message.omitted:,} more; raise --limit, or trace this message", "dim"))
    return tree


def _label(fate: Fate) -> Text:
    number = f" as {fate.dead_letter}" if fate.dead_letter else ""
    when = f"for {utc_text(fate.at)}" if fate.outcome == "scheduled" else f"at {utc_text(fate.at)}"
    detail = f"to {destination_text(fate.detail)}" if fate.outcome == "scheduled" and fate.detail else fate.detail
    rest = f"{number} {when}" + f", {fate.handler}" * bool(fate.handler) + f": {detail}" * bool(detail)
    return Text.assemble(plain(fate.outcome, _STYLES.get(fate.outcome, "yellow")), plain(rest, limit=500))
