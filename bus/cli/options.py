"""The options that several commands share."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import click
from msgspec import inspect

from bus.config.loading import load_config, misspelt_variables
from bus.config.settings import Config, Seconds
from bus.config.values import read_value
from bus.telemetry.logs import configure_logging, log
from bus.text.unicode import excerpt

F = TypeVar("F", bound=Callable[..., Any])


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """One decorator that does what these do when they are written one above the other."""

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


config_option = click.option(
    "--config",
    "path",
    type=click.Path(path_type=Path, readable=False),
    default="config.toml",
    show_default=True,
    help="The service's configuration.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
common_options = stacked(config_option, json_option)


def parse_time(_context: click.Context, _parameter: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    if text[-1:].isalpha() and (seconds := read_value(inspect.type_info(Seconds), text)) is not None:
        return datetime.now(UTC) - timedelta(seconds=seconds)
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    raise click.BadParameter(f"{excerpt(text)} is neither an age such as 2h nor a time such as 2030-01-31T09:00Z.")


def configured(path: Path, *, warn: bool = True) -> Config:
    """Read the configuration, and send the logs to stderr as it says."""
    config = load_config(path)
    configure_logging(config.log.level, config.log.format)
    for warning in misspelt_variables() if warn else ():
        log.warning(warning)
    return config
