"""The named statements of sql/*.sql, written for one schema."""

import re
from functools import cache
from importlib.resources import files

_NAME = re.compile(r"^-- name: (\w+)\n", re.MULTILINE)


@cache
def _templates() -> dict[str, str]:
    templates: dict[str, str] = {}
    for file in (files("bus.postgres") / "sql").iterdir():
        _, *pieces = _NAME.split(file.read_text(encoding="utf-8"))
        templates.update(zip(pieces[::2], pieces[1::2], strict=True))
    letter_filter = templates.pop("letter_filter").strip()
    return {name: text.replace("{letter_filter}", letter_filter) for name, text in templates.items()}


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def statements_for(schema: str) -> dict[str, str]:
    """Names are qualified because search_path is session state, which PgBouncer does not keep."""
    return {name: text.replace("{schema}", quoted(schema)).strip() for name, text in _templates().items()}
