"""The public surface as lines of text. `python -m tests.surface` adds new lines to surface.txt, and removes none."""

import asyncio
import enum
import importlib
import inspect
import re
from pathlib import Path

import asyncpg
import click
import msgspec
from opentelemetry.sdk.metrics import MeterProvider

from bus.cli import main
from bus.config.settings import Config
from bus.postgres.schema import migration_script
from bus.store.session import EventStore
from bus.telemetry import metrics
from bus.testing import plugin
from tests.support.servers_postgres import PostgresServer
from tests.support.service import ROOT

RECORD = Path(__file__).with_name("surface.txt")
MODULES = ("bus", "bus.http", "bus.sync", "bus.testing")
MADE_BY_THE_BUS = (
    "Bus",
    "Session",
    "EventStore",
    "DocumentStore",
    "EventStream",
    "EventBoundary",
    "EventTagQuery",
    "ScheduledMessage",
)


def _arguments(name, function):
    try:
        parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    except ValueError:  # Built in: an exception or a list.
        return
    for place, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name}({'*' if p.kind is p.VAR_POSITIONAL else '**'})"
            continue
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}({place}: {p.name})"
        if p.kind is not p.POSITIONAL_ONLY:
            yield f"{name}({p.name}=)"
        if p.default is not p.empty:
            yield f"{name}({p.name} is optional)"


def _class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member}" for member in cls.__members__)
        return
    if issubclass(cls, BaseException):
        yield from (f"{name} is a {parent.__name__}" for parent in cls.__mro__[1:-3])
    if cls.__name__ not in MADE_BY_THE_BUS:
        yield from _arguments(name, cls)
    for owner in (owner for owner in cls.__mro__ if owner.__module__.partition(".")[0] == "bus"):
        methods = [
            m
            for m in vars(owner).values()
            if inspect.isfunction(m) and inspect.unwrap(m).__code__.co_filename[0] != "<"
        ]
        assigned = re.findall(r"self\.([a-z]\w*)(?::[^=\n]+)? = ", "".join(map(inspect.getsource, methods)))
        for member in {*vars(owner), *inspect.get_annotations(owner), *assigned}:
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(getattr(cls, member, None)):
                    yield from _arguments(f"{name}.{member}", getattr(cls, member))


def _python():
    for module in map(importlib.import_module, MODULES):
        for export in module.__all__:
            name, value = f"{module.__name__}.{export}", getattr(module, export)
            yield name
            yield from _class(name, value) if inspect.isclass(value) else _arguments(name, value)
    yield from _class("bus.Session.events", EventStore)
    yield from (f"fixture {name}" for name in vars(plugin) if name.startswith("bus_"))


def _config():
    for section in msgspec.structs.fields(Config)[1:]:
        table = getattr(section.type, "__args__", [section.type])[0]
        yield from (f"config {section.name}.{key}" for key in table.__struct_fields__)


def _commands(name="bus", command=main):
    yield f"command {name}"
    for parameter in command.params:
        if not getattr(parameter, "hidden", False):
            yield from (f"command {name} {flag}" for flag in parameter.opts + parameter.secondary_opts)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for child in command.list_commands(context):
            yield from _commands(f"{name} {child}", command.get_command(context, child))


def _routes():
    from bus.http.endpoints import OPENAPI_PATH

    yield f"route http {OPENAPI_PATH}"
    for file in (ROOT / "bus" / "console").glob("*.py"):
        yield from (f"route ops {path}" for path in re.findall(r'Route\("([^"]+)"', file.read_text()))


def _metrics():
    meter = MeterProvider(shutdown_on_exit=False).get_meter("surface")
    names = [value.name for value in vars(metrics).values() if isinstance(value, metrics.Durations)]
    meter.create_observable_counter = meter.create_observable_gauge = lambda name, *_: names.append(name)
    metrics.observe(meter)
    return [f"metric {name}" for name in names]


async def surface(url, schema):
    connection = await asyncpg.connect(url)
    try:
        await connection.execute(migration_script(schema))
        query = "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = $1"
        columns = [f"column {table}.{column}" for table, column in await connection.fetch(query, schema)]
    finally:
        await connection.close()
    return {*_python(), *_config(), *_commands(), *_routes(), *_metrics(), *columns}


if __name__ == "__main__":
    with PostgresServer() as server:
        lines = asyncio.run(surface(server.url, "surface")) | set(RECORD.read_text().splitlines())
    RECORD.write_text("".join(f"{line}\n" for line in sorted(lines)))
