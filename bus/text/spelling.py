"""Suggests the nearest spelling in an error message."""

import difflib
from collections.abc import Iterable


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(word[:200], list(choices), 1, cutoff)), None)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to an error. Empty if no choice is close."""
    return f" Did you mean {found!r}?" if (found := nearest(word, choices)) else ""


def with_article(name: str) -> str:
    """U is left out, since most names that begin with it sound like "a User" and "a UUID"."""
    return f"an {name}" if name.lower().startswith(("a", "e", "i", "o")) else f"a {name}"
