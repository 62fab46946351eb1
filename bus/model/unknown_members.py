"""What another release has stored in a document, and today's classes have no field for. A save must not drop it."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, get_origin

import msgspec
from msgspec import Raw

from bus.codec.defaults import defaults_of
from bus.codec.generics import field_types, has_fields, types_in
from bus.codec.strict import attributes_by_key, decode, encode
from bus.errors import InvalidMessageException

members_of = msgspec.json.Decoder(dict[str, Raw]).decode
_parse = msgspec.json.Decoder(float_hook=Raw).decode
_checked: set[tuple[type, str]] = set()


class _Inner(NamedTuple):
    """A record inside a document, which was stored with members that its class does not know."""

    record: object
    likeness: tuple[str, type, bytes]
    """The document's key that it was under, its class, and the JSON of its known members."""
    members: dict[str, Any]


class Unknown(NamedTuple):
    members: dict[str, Raw]
    inner: list[_Inner]

    def restore(self, instance: Any, members: dict[str, Raw]) -> dict[str, Raw]:
        """Add them to the JSON of `instance`.

        An inner record's go with that very object, or else with an equal one. Its place in a list would not do,
        since after a removal one item would get another's.
        """
        if self.inner:
            keys = {each.likeness[0] for each in self.inner} & members.keys()
            trees = {key: _parse(members[key]) for key in keys}
            records = list(_inner_records(instance, trees))
            present = {id(record) for _, record, _ in records}
            same, alike = {}, defaultdict[object, deque[dict[str, Any]]](deque)
            for each in self.inner:
                if id(each.record) in present:
                    same[id(each.record)] = each.members
                else:
                    alike[each.likeness].append(each.members)
            for key, record, tree in records:
                found = same.get(id(record))
                if found is None and alike and (equal := alike.get((key, type(record), _json(record)))):
                    found = equal.popleft()
                tree.update((found or {}) | tree)
            members = members | {key: Raw(msgspec.json.encode(tree)) for key, tree in trees.items()}
        return self.members | members


def unknown_in(cls: type, instance: Any, body: str, warn: Callable[[str], object]) -> Unknown | None:
    """`instance` has just been read from `body`, or is None if it cannot be."""
    stored, inner = members_of(body), []
    _check_defaults(cls, stored, warn)
    if instance is not None and (keys := _keys_with_records(cls)):
        ours = members_of(_json(instance) or b"{}")
        trees = {key: _parse(stored[key]) for key in keys & stored.keys() if stored[key] != ours.get(key)}
        for key, record, tree in _inner_records(instance, trees):
            _check_defaults(type(record), tree, warn)
            if unknown := _unknown_keys(type(record), tree):
                with suppress(InvalidMessageException):
                    # A set, or a validator that sorts a list, pairs a record with another's JSON.
                    alone = decode(type(record), msgspec.json.encode(tree))
                    known = _json(alone)
                    owner = record if known == _json(record) else alone
                    inner.append(_Inner(owner, (key, type(record), known), {each: tree[each] for each in unknown}))
    members = {key: stored[key].copy() for key in _unknown_keys(cls, stored)}
    return Unknown(members, inner) if members or inner else None


def _unknown_keys(cls: Any, stored: Mapping[str, object]) -> list[str]:
    if getattr(cls, "model_config", {}).get("extra") == "allow":
        return []  # The instance holds them itself, and may drop them.
    known, tag = attributes_by_key(cls), getattr(getattr(cls, "__struct_config__", None), "tag_field", None)
    return [key for key in stored if key not in known and key != tag]


def _check_defaults(cls: type, stored: Mapping[str, object], warn: Callable[[str], object]) -> None:
    for key, name in attributes_by_key(cls).items():
        if key not in stored and (cls, name) not in _checked:
            _checked.add((cls, name))
            if (default := defaults_of(cls).get(name)) and default.varies():
                warn(
                    f"{cls.__name__}.{name} is absent from a stored document and its default is not constant, so its "
                    "value changes from load to load. Give it a constant default such as None, or fill it in by SQL."
                )


@cache
def _keys_with_records(cls: type) -> set[str]:
    types = field_types(cls)
    return {
        key
        for key, name in attributes_by_key(cls).items()
        if any(has_fields(get_origin(each) or each) for each in types_in(types.get(name), through_fields=False))
    }


def _inner_records(instance: Any, trees: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    names = attributes_by_key(instance.__class__)
    for key, branch in trees.items():
        yield from ((key, record, tree) for record, tree in _records(getattr(instance, names[key]), branch))


def _records(value: Any, tree: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each record in a value, beside its JSON object."""
    pairs: Any = ()
    if getattr(value, "__pydantic_root_model__", False):
        pairs = [(value.root, tree)]
    elif isinstance(tree, list) and isinstance(value, list | tuple | deque | Set):
        pairs = zip(value, tree, strict=False)
    elif isinstance(tree, dict) and isinstance(value, Mapping):
        is_keyed_by_text = all(key in tree for key in value)
        pairs = zip(value.values(), [tree[key] for key in value] if is_keyed_by_text else tree.values(), strict=False)
    elif isinstance(tree, dict) and (names := attributes_by_key(value.__class__)):
        yield value, tree
        pairs = [(getattr(value, name, None), tree[key]) for key, name in names.items() if key in tree]
    for member, branch in pairs:
        if isinstance(branch, dict | list):
            yield from _records(member, branch)


def _json(value: object) -> bytes:
    try:
        return encode(value)
    except InvalidMessageException:  # It is only being compared.
        return b""
