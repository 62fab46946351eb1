"""Reads config.toml and the BUS_* variables into a Config, and reports all their mistakes together."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msgspec import inspect

from bus.config.checks import CHECKS, is_loopback
from bus.config.settings import Config, Ops
from bus.config.values import expectation, read_value, shown, without_none
from bus.errors import ConfigurationException, InvalidMessageException
from bus.text.spelling import nearest
from bus.text.unicode import decode_text

_SECRET_KEYS = ("url", "token")
# Kubernetes sets BUS_OPS_PORT=tcp://10.0.0.1:9464 in every pod beside a Service named bus-ops.
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://")


def _sections() -> Iterator[tuple[str, inspect.StructType, bool]]:
    """Each section's name and keys, and whether it repeats."""
    config = inspect.type_info(Config)
    assert isinstance(config, inspect.StructType)
    for field in config.fields:
        match without_none(field.type):
            case inspect.StructType() as section:
                yield field.name, section, False
            case inspect.VarTupleType(item_type=inspect.StructType() as section):
                yield field.name, section, True


_KEYS = {name: {field.name: field for field in section.fields} for name, section, _ in _sections()}
_CLASSES = {name: section.cls for name, section, _ in _sections()}
_HEADINGS = {name: f"[[{name}]]" if repeats else f"[{name}]" for name, _, repeats in _sections()}


def load_config(path: str | Path) -> Config:
    """Read the file, with BUS_<SECTION>_<KEY> overriding it. Raises ConfigurationException."""
    path = Path(path)
    document = _parse(path)
    mistakes = [_unknown_section(name, value) for name, value in document.items() if name not in _KEYS]
    sections: dict[str, Any] = {}
    for name, heading in _HEADINGS.items():
        given = document.get(name)
        if heading.startswith("[["):
            sections[name] = _read_repeated(name, [] if given is None else given, mistakes)
            continue
        if given is not None and not isinstance(given, dict):
            mistakes.append(f"{name} must be one section, headed {heading} with single brackets.")
            given = None
        variables = _variables(name)
        if given is not None or variables:
            sections[name] = _read_section(name, heading, given or {}, variables, mistakes)
    mistakes += _listen_mistakes(sections["listen"])
    mistakes += _route_mistakes(sections["route"])
    mistakes += _exchange_mistakes(sections["route"])
    mistakes += _ops_mistakes(sections.get("ops", {}))
    if mistakes:
        raise ConfigurationException(m if m.startswith("BUS_") else f"{path}: {m}" for m in mistakes)
    sections["route"] = [each for route in sections["route"] for each in _for_each_message(route)]
    for name, read in sections.items():
        cls = _CLASSES[name]
        sections[name] = tuple(cls(**each) for each in read) if isinstance(read, list) else cls(**read)
    return Config(folder=path.absolute().parent, **sections)


def misspelt_variables() -> list[str]:
    """A warning for each BUS_* variable that is nearly a setting. Not an error, since other programs set BUS_* too."""
    known = [f"bus_{name}_{key}" for name, keys in _KEYS.items() if _HEADINGS[name][1] != "[" for key in keys]
    return [
        f"The variable {shown(name)} is not a setting, and is ignored. Did you mean {meant.upper()}?"
        for name in sorted(os.environ)
        if name.startswith("BUS_") and name.lower() not in known
        if (meant := nearest(name.lower(), known, 0.88)) and not os.environ.get(meant.upper())
    ]


def _parse(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes(), is_file=True)
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text).rstrip("\x1a"))
    except FileNotFoundError:
        mistake = f"There is no {path.absolute()}. {_missing_advice(path)}"
    except OSError as error:
        fix = f"Name the file, as in {path / 'config.toml'}." if path.is_dir() else "Check its permissions."
        mistake = f"{path} cannot be read: {error.strerror}. {fix}"
    except InvalidMessageException as error:
        mistake = f"{path}: {error}"
    except (ValueError, RecursionError) as error:
        # The line is not quoted, since it may hold a password.
        mistake = f"{path} is not valid TOML: {error}.{_syntax_hint(str(error))}"
    raise ConfigurationException(mistake)


def _missing_advice(path: Path) -> str:
    folders = Path.cwd().parents if path.parent == Path() else ()  # Look upwards only for a bare file name.
    for above in (folder / path for folder in folders):
        if os.path.isfile(above):  # Path.is_file raises where a folder is closed to this user.
            return f"There is one above it: run this in {above.parent}, or add --config {above}."
    return (
        "Run this in the service's folder, name the file with --config PATH, "
        "or start a new service with `bus init DIR`."
    )


def _syntax_hint(error: str) -> str:
    if "Unescaped" in error or "hex value" in error:
        return " Put text that holds a backslash in 'single quotes'."
    if "Invalid value" in error or "Expected newline" in error:
        return ' Text and durations need straight quotes, as in "5s"; true and false are lower case.'
    if "twice" in error or "overwrite" in error:
        return " Give each key and section once; [[listen]], [[route]] and [[on_error]] may repeat."
    return ""


def _variables(section: str) -> dict[str, str]:
    variables = {}
    for key, field in _KEYS[section].items():
        value = os.environ.get(f"BUS_{section}_{key}".upper(), "").strip()
        is_link = key == "port" and _SERVICE_LINK.match(value)
        if value and not is_link and not isinstance(field.type, inspect.VarTupleType):
            variables[key] = value
    return variables


def _read_repeated(name: str, tables: Any, mistakes: list[str]) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        mistakes.append(f"{name} may repeat, so head each one {_HEADINGS[name]}, with double brackets.")
        return []
    return [
        _read_section(name, f"{_HEADINGS[name]} #{number}", table, {}, mistakes)
        for number, table in enumerate(tables, 1)
    ]


def _read_section(
    name: str, heading: str, table: dict[str, Any], variables: dict[str, str], mistakes: list[str]
) -> dict[str, Any]:
    """Returns the keys given. One with a wrong value maps to None, so that it is not also reported as missing."""
    fields = _KEYS[name]
    values: dict[str, Any] = {}
    for key, given in (table | variables).items():
        if key not in fields:
            mistakes.append(f"{heading} has no key {shown(key)}. {_key_advice(name, key)}")
            if (meant := nearest(key.lower(), list(fields))) is not None:
                values.setdefault(meant, None)
            continue
        info = without_none(fields[key].type)
        value = read_value(info, given)
        if value is None:
            received = "of the wrong type" if key in _SECRET_KEYS else shown(given)
            mistake: str | None = f"is {received}; expected {expectation(info)}."
        else:
            mistake = CHECKS[name, key](value) if (name, key) in CHECKS else None
        if mistake:
            source = f"BUS_{name}_{key}".upper() if key in variables else f"{heading} {key}"
            mistakes.append(f"{source} {mistake}")
        values[key] = None if mistake else value
    for key, field in fields.items():
        if field.required and key not in values:
            mistakes.append(f"{heading} needs {key}, which is {expectation(field.type)}.")
    return values


def _sections_with(key: str) -> str:
    return " or ".join(_HEADINGS[name] for name, keys in _KEYS.items() if key in keys)


def _key_advice(section: str, key: str) -> str:
    homes = _sections_with(key)
    if meant := nearest(key.lower(), list(_KEYS[section]), 0.8 if homes else 0.6):
        return f"Did you mean {meant}?"
    return f"It belongs under {homes}." if homes else f"Its keys are {', '.join(_KEYS[section])}."


def _unknown_section(name: str, value: Any) -> str:
    if not isinstance(value, dict) and (homes := _sections_with(name)):
        return f"The key {name} is outside any section. It belongs under {homes}."
    meant = nearest(name.lower(), list(_HEADINGS))
    advice = f"Did you mean {_HEADINGS[meant]}?" if meant else f"There are {', '.join(_HEADINGS.values())}."
    return f"There is no section {shown(name)}. {advice}"


def _listen_mistakes(listens: list[dict[str, Any]]) -> Iterator[str]:
    first: dict[str, int] = {}
    for number, listen in enumerate(listens, 1):
        if (queue := listen.get("queue")) and first.setdefault(queue, number) != number:
            yield f"[[listen]] #{first[queue]} and #{number} both have the queue {shown(queue)}. Remove one."
        if "routing_keys" in listen and "exchange" not in listen:
            yield f"[[listen]] #{number} has routing_keys, but no exchange to bind to. Give `exchange`."


def _route_mistakes(routes: list[dict[str, Any]]) -> Iterator[str]:
    for number, route in enumerate(routes, 1):
        if "message" not in route and "messages" not in route:
            yield f"[[route]] #{number} needs message, which is text in quotes, or messages, a list of them."
        if ("queue" in route) == ("exchange" in route):
            has = "both queue and exchange" if "queue" in route else "neither queue nor exchange"
            yield f"[[route]] #{number} has {has}. Give exactly one."
        elif "queue" in route and route.get("routing_key"):
            yield f"[[route]] #{number} has a routing_key, which only an exchange uses. Remove it."
        elif "queue" in route and (route.get("exchange_type") or route.get("mandatory") is False):
            key = "exchange_type" if route.get("exchange_type") else "mandatory = false"
            yield f"[[route]] #{number} has {key}, which only an exchange uses. Remove it."


def _exchange_mistakes(routes: list[dict[str, Any]]) -> Iterator[str]:
    """The outbox knows a message only by its exchange and key, so routes that share those must agree."""
    first: dict[tuple[str, ...], tuple[int, object]] = {}
    for number, route in enumerate(routes, 1):
        for key, value, within in (
            ("exchange_type", route.get("exchange_type"), ()),
            ("mandatory", route.get("mandatory", True), (route.get("routing_key") or "",)),
        ):
            if (exchange := route.get("exchange")) and value is not None:
                earlier, other = first.setdefault((key, exchange, *within), (number, value))
                if other != value:
                    shared = f"the exchange {shown(exchange)}{' and a routing key' * len(within)}"
                    yield f"[[route]] #{earlier} and #{number} share {shared}, but differ in {key}. Make them agree."


def _for_each_message(route: dict[str, Any]) -> list[dict[str, Any]]:
    names = filter(None, [route.get("message"), *route.get("messages", ())])
    return [route | {"message": name, "messages": ()} for name in dict.fromkeys(names)]


def _ops_mistakes(ops: dict[str, Any]) -> Iterator[str]:
    host = ops.get("host") or Ops().host
    if ops.get("console") and "token" not in ops and not is_loopback(host):
        yield (
            f"[ops] console on host {shown(host)} would let anyone read and discard messages. "
            'Set token (or BUS_OPS_TOKEN), or use host = "127.0.0.1".'
        )
