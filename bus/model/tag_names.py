"""The part of a tag index's name that says which tags it holds, and from where.

An index with a new name is incomplete until `bus rebuild`. The first release named a tag by its attributes alone, and
found its values by following those through lists. A class for which that gave exactly the right tags keeps that
name. Any other gets its full routes as its name, so that the events stored with wrong tags are noticed.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, get_args

from bus.codec.annotations import split
from bus.codec.records import fields_of, is_record
from bus.model.markers import Tag
from bus.model.tag_places import Place, places_of


@cache
def tag_listing(event: type) -> str:
    root = places_of(event)
    routes = list(root.routes())
    wanted = {(tag.name, place) for _, place, _ in routes for tag in place.tags}
    circles = [steps for steps, place, circles in routes if circles and any(end.tags for _, end, _ in place.routes())]
    short = list(_short_paths(event, ()))
    if not circles and wanted == {(name, place) for name, path in short for place in _reached(root, path)}:
        return ", ".join(sorted(f"{name}={'.'.join(path)}" for name, path in short))
    named = [(tag.name, steps) for steps, place, _ in routes for tag in place.tags]
    named += [("...", steps) for steps in circles]
    return ", ".join(sorted({f"{name}=${''.join(map(str, steps)).replace('<>', '')}" for name, steps in named}))


def _short_paths(annotation: Any, within: tuple[Any, ...]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Stored names depend on every detail of this, repeats included."""
    parts = split(annotation)
    yield from ((marker.name, ()) for marker in parts.markers if isinstance(marker, Tag))
    for member in parts.types:
        if member in within:
            continue
        if hasattr(member, "__supertype__"):
            yield from _short_paths(member.__supertype__, within)
        elif not is_record(member):
            for argument in get_args(member):
                yield from _short_paths(argument, (*within, member))
        else:
            for name, field in fields_of(member).items():
                for tag, path in _short_paths(field, (*within, member)):
                    yield tag, (name, *path)


def _reached(root: Place, path: tuple[str, ...]) -> list[Place]:
    """The places whose values a short path leads to."""
    places = [root]
    for name in path:
        held = [inner for place in places for step, inner in place.inside if step == ("field", name)]
        places = _opened(held, wrappers=False)
    return _opened(places, wrappers=True)


def _opened(places: list[Place], *, wrappers: bool) -> list[Place]:
    """Replace unions, lists, sets and tuples by what they hold."""
    ends = []
    for place in places:
        kinds, cls = {step.kind for step, _ in place.inside}, next(iter(place.classes), object)
        is_list = issubclass(cls, list | tuple | set | frozenset) or cls.__module__ == "collections.abc"
        is_wrapper = wrappers and is_record(cls) and len(place.inside) == 1
        if kinds and (kinds == {"member"} or is_wrapper or (is_list and "keys" not in kinds)):
            places += [inner for _, inner in place.inside if inner not in places]
        elif place.classes:
            ends.append(place)
    return ends
