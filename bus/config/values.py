"""Reads one value of config.toml or of the environment as the type that its setting has."""

import json
import math
import re
from decimal import Decimal
from typing import Any

from msgspec import inspect

from bus.text.redact import redact

_QUANTITY = re.compile(r"(\d{1,18}(?:\.\d{1,18})?) *([a-zA-Z]*)", re.ASCII)
_UNITS: dict[str, dict[str, int | Decimal]] = {
    "seconds": {"": 1, "ms": Decimal("0.001"), "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400},
    "bytes": {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30},
}
_EXAMPLES = {
    "seconds": 'a duration such as "10ms", "5s", "1m", "2h" or "7d", or a number of seconds, up to 100 years',
    "bytes": 'a size such as "512KiB" or "8MiB", or a number of bytes',
}
_CENTURY = 36525 * 86400  # much more would overflow the dates that it is added to
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


def without_none(info: inspect.Type) -> inspect.Type:
    """TOML has no null: a setting that may be None is one that may be left out."""
    if isinstance(info, inspect.UnionType):
        return next(member for member in info.types if not isinstance(member, inspect.NoneType))
    return info


def _with_unit(info: inspect.Type) -> tuple[inspect.Type, str | None]:
    if isinstance(info, inspect.Metadata):
        return info.type, (info.extra or {}).get("unit")
    return info, None


def read_value(info: inspect.Type, value: Any) -> Any:
    """The setting's value, or None if `value` is not one. Text is read as well, since a variable is text."""
    info, unit = _with_unit(info)
    match info:
        case _ if unit == "condition":
            return (value.strip() or None) if isinstance(value, str) else _attributes(value)
        case inspect.VarTupleType() if isinstance(value, list):
            items = tuple(read_value(info.item_type, item) for item in value)
            return None if None in items else items
        case inspect.StrType() if isinstance(value, str):
            return value
        case inspect.LiteralType() if isinstance(value, str) and value.lower() in info.values:
            return value.lower()
        case inspect.BoolType() if isinstance(value, bool | str):
            return _BOOLEANS.get(str(value).lower())
        case inspect.IntType() | inspect.FloatType():
            number = _number(value, unit)
            if number is None or not _in_range(number, info):
                return None
            if unit == "seconds" and number > _CENTURY:
                return None
            if isinstance(info, inspect.FloatType):
                return float(number)
            return int(number) if number == int(number) else None
    return None


def _attributes(table: Any) -> dict[str, tuple[object, ...]] | None:
    """Each attribute's dotted path, with the values that it may have."""
    if not isinstance(table, dict) or not table:
        return None
    found: dict[str, tuple[object, ...]] = {}
    for name, value in table.items():
        values = tuple(value) if isinstance(value, list) else (value,)
        if not all(part.isidentifier() for part in name.split(".")):
            return None
        if inner := _attributes(value):
            found |= {f"{name}.{path}": each for path, each in inner.items()}
        elif values and all(isinstance(each, str | int | float) for each in values):
            found[name] = values
        else:
            return None
    return found


def _number(value: Any, unit: str | None) -> Decimal | None:
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return Decimal(value)
    if not isinstance(value, str) or not (found := _QUANTITY.fullmatch(value.strip())):
        return None
    # Durations are case-sensitive, so that "1M", which many read as a month, is not taken for a minute.
    suffix = found[2].lower() if unit == "bytes" else found[2]
    factor = (_UNITS[unit] if unit else {"": 1}).get(suffix)
    if factor is None or (unit is None and re.search(r"\.000$", found[1])):
        return None
    return Decimal(found[1]) * factor


def _in_range(number: Decimal, info: inspect.IntType | inspect.FloatType) -> bool:
    return (
        abs(number) < 2**63
        and (info.gt is None or number > info.gt)
        and (info.ge is None or number >= info.ge)
        and (info.lt is None or number < info.lt)
        and (info.le is None or number <= info.le)
    )


def expectation(info: inspect.Type) -> str:
    info, unit = _with_unit(info)
    match info:
        case _ if unit == "condition":
            return "part of the error's text in quotes, or its attributes, as in { status = [502, 503] }"
        case inspect.VarTupleType():
            return f"a list in square brackets, each item {expectation(info.item_type)}"
        case inspect.LiteralType():
            return "one of " + ", ".join(f'"{value}"' for value in info.values)
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType() | inspect.FloatType():
            bounds = {"above": info.gt, "at least": info.ge, "below": info.lt, "at most": info.le}
            limits = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
            plain = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            return (_EXAMPLES[unit] if unit else plain) + (f" ({limits})" if limits else "")
    return "text in quotes"


def shown(value: Any) -> str:
    """A value as an error quotes it. A table is not shown, since a token may be in it."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value[:10]))}{', …' * (len(value) > 10)}]"
    if not isinstance(value, str):
        return str(value).lower()[:80]
    text = redact(value)
    return json.dumps(text if len(text) <= 80 else text[:80] + "…", ensure_ascii=not text.isprintable())
