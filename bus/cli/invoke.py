"""`bus invoke`: handle a message now, and print the response."""

import asyncio
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click
import msgspec

from bus.cli.connecting import discovered
from bus.cli.messages import InputMessage, find_type, message_options, read_messages, read_text
from bus.cli.options import configured
from bus.cli.printing import hint, print_json, say
from bus.codec.strict import encode
from bus.errors import BusException, InvalidMessageException, NoRouteException, ProblemException
from bus.model.declarations import names_of
from bus.planning.application import Application
from bus.runtime.client import Bus
from bus.telemetry.setup import telemetry
from bus.text.spelling import did_you_mean
from bus.text.tracebacks import describe, traceback_text
from bus.text.unicode import excerpt


@click.command()
@message_options
@click.option("--response", metavar="TYPE", help="Pick the response by its type, such as an aggregate's.")
def invoke(
    type_name: str,
    message_id: str | None,
    headers: dict[str, str],
    path: Path,
    as_json: bool,
    response: str | None,
    **source: Any,
) -> None:
    """Handle a message now and print the response.

    It needs no worker. A problem or an exception exits with 1. A file's messages run in order, up to the first
    that fails; --json prints one line for each.

    \b
    bus invoke MarkItemReady '{"order_id": "o-1", "item": "tea"}' --response Order
    """
    text = read_text(**source)
    config = configured(path)
    bus = discovered(config)
    kind = find_type(bus._application, type_name)
    if kind.cls is None:
        raise NoRouteException(
            f"{kind.name} has a route but no class here. Use `bus send`, or define its class under service.handlers."
        )
    response_type = _response_type(bus._application, response) if response else None
    given = read_messages(bus._application, kind, text, message_id, headers)
    with telemetry(config):
        asyncio.run(_invoke_all(bus, given, response_type, headers, as_json))


def _response_type(application: Application, name: str) -> type:
    if (cls := application.class_named(name)) is None:
        known = [names_of(each)[0] for each in (*application.catalog.aggregates, *application.catalog.events)]
        raise InvalidMessageException(f"No class here is called {excerpt(name)}.{did_you_mean(name, known)}")
    return cls


async def _invoke_all(
    bus: Bus, given: list[InputMessage], response_type: Any, headers: dict[str, str], as_json: bool
) -> None:
    stdout = sys.stdout
    with redirect_stdout(sys.stderr):  # What a handler prints is not the response.
        async with bus:
            for done, each in enumerate(given):
                try:
                    result = await bus.invoke(each.message, response_type, message_id=each.message_id, headers=headers)
                except Exception as error:
                    if len(given) > 1:
                        hint(f"Stopped at line {each.line}, after {done:,} of {len(given):,} messages.")
                    if as_json and isinstance(error, ProblemException):
                        with redirect_stdout(stdout):
                            _print(error.problem, as_json)
                    raise BusException(_failure(error)) from None
                with redirect_stdout(stdout):
                    _print(result, as_json)


def _print(result: object, as_json: bool) -> None:
    if result is None and not as_json:
        say("Done, with no response")
        return
    try:
        print_json(msgspec.Raw(encode(result)), indent=0 if as_json else 2)
    except InvalidMessageException:
        print_json(repr(result))  # The handler has committed, so this must not fail the command.


def _failure(error: Exception) -> str:
    if isinstance(error, ProblemException):
        return f"Rejected with status {error.problem.status}: {error}"
    if isinstance(error, BusException | TimeoutError):
        return describe(error)
    return f"The handler failed.\n{traceback_text(error).rstrip()}"
