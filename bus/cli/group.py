"""The list of commands, and how an error that one of them raises is printed."""

import importlib
import sys
from typing import Any

import click

from bus.errors import BusException
from bus.text.display import safe
from bus.text.redact import redact
from bus.text.spelling import did_you_mean

# In the order of --help. Each is a function in the module of the same name.
_COMMANDS = (
    *("init", "run", "send", "invoke", "describe", "check", "migrate", "status", "stream", "trace"),
    *("dead-letters", "rejections", "sagas", "scheduled", "pause", "resume", "rebuild"),
)


class LazyCommands(click.Group):
    """Imports a command only when it is asked for, so that `bus run` does not load the others' libraries."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith("--config") and not ctx.resilient_parsing:
            ctx.fail("Put --config after the command's name, as in `bus run --config PATH`.")
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            if ctx.resilient_parsing:
                return None
            ctx.fail(f"No such command {cmd_name!r}.{did_you_mean(cmd_name, _COMMANDS)}")
        module = cmd_name.replace("-", "_")
        command: click.Command = getattr(importlib.import_module(f"bus.cli.{module}"), module)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BusException as error:
            lines = [str(error), *getattr(error, "__notes__", ())]
            raise click.ClickException(safe(redact("\n".join(lines)), keep="\n")) from None


@click.group(cls=LazyCommands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="durable-bus", prog_name="bus")
def main() -> None:
    """A durable message bus and event store.

    Start with `bus init DIR`. Every other command reads config.toml, or the file that --config names.

    The exit code is 0 for success, 1 for a failure and 2 for a mistake in the command line.
    """
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A terminal that is not UTF-8 should not end the command.
