"""Stored events and waiting messages that today's classes read without an error, but wrongly."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from itertools import islice
from typing import Any, get_origin

from msgspec import UNSET, Struct

from bus.codec.comparing import Difference, Field, compare
from bus.codec.defaults import Default, defaults_of
from bus.codec.generics import field_types, has_fields, is_named_tuple, is_typed_dict, types_in, unwrapped
from bus.codec.lenient import respelled
from bus.codec.records import describe, is_model, model_aliases
from bus.codec.strict import attributes_by_key, decode, encode
from bus.errors import InvalidMessageException
from bus.text.unicode import excerpt

Findings = dict[Field, str]

_MOST_SHAPES = 1000
_MOST_ITEMS = 1000
"""Of each list in a message. Going through millions would cost several times as much as decoding them."""
_RENAMED = (
    "is absent and {}, while the key {} is ignored. If it was renamed, read it from the old key or add an upcaster; "
    "if not, declare the old field again, {}"
)
_VARIES = (
    "is absent from stored events and its default is not constant, so their value changes from load to load. "
    "Give it a constant default such as None, or add an upcaster"
)


def find_drift(name: str, text: str, read: Callable[[], Any], stored_as: Any) -> Findings:
    """A warning for each field that is misread. `read` decodes the event as `stored_as` and upcasts it, afresh."""
    value = read()
    found = dict(_misread(decode(stored_as, text), decode(object, text), stored_as))
    try:
        compare(value, read(), {})
    except Difference as difference:
        if difference.field is not None:
            found.setdefault(
                difference.field,
                "gets another value each time a stored event is read. Let no default, `__post_init__`, validator "
                "or upcaster make up a value: leave it None, or derive it from what is stored",
            )
    return {
        (cls, field): f"{cls.__name__}.{field} {problem} (seen in a stored {name})."
        for (cls, field), problem in found.items()
    }


def _misread(value: Any, tree: Any, event: Any, most: int | None = None) -> Iterator[tuple[Field, str]]:
    """Walk a decoded value beside its JSON. The value says which member of a union each part is."""
    cls: Any = type(value)
    pairs: Any = ()
    if getattr(cls, "__pydantic_root_model__", False):
        pairs = [(value.root, tree)]
    elif has_fields(cls) and isinstance(tree, dict | list):
        names = _names(cls)
        if isinstance(tree, list):
            is_tagged = isinstance(value, Struct) and value.__struct_config__.tag is not None
            tree = dict(zip(names, tree[is_tagged:], strict=False))
        yield from _absent_fields(value, tree, names)
        pairs = [(getattr(value, names[key], None), branch) for key, branch in tree.items() if key in names]
    elif isinstance(value, Mapping) and isinstance(tree, dict):
        if all(key in tree for key in value):
            yield from _absent_keys(value, tree, event)
            pairs = [(member, tree[key]) for key, member in value.items()]
        else:
            pairs = zip(value.values(), tree.values(), strict=False)
    elif isinstance(tree, list) and isinstance(value, list | tuple | deque):
        pairs = zip(value, tree, strict=False)
    elif isinstance(tree, list) and isinstance(value, Set) and len(set(map(type, value))) == 1:
        pairs = zip(value, tree, strict=False)  # In any order: items of one class were written with the same keys.
    for member, branch in islice(pairs, most):
        if isinstance(branch, dict | list):
            yield from _misread(member, branch, event, most)


def _names(cls: Any) -> dict[str, str]:
    """The field that each JSON key is read into."""
    if is_named_tuple(cls) or is_typed_dict(cls):
        return {name: name for name in getattr(cls, "_fields", None) or cls.__annotations__}
    fields = cls.model_fields if is_model(cls) else {}
    return {alias: name for name, field in fields.items() for alias in model_aliases(field)} | attributes_by_key(cls)


def _absent_fields(value: Any, tree: dict[str, Any], names: dict[str, str]) -> Iterator[tuple[Field, str]]:
    cls, options = value.__class__, getattr(value, "__struct_config__", None)
    present = {names[key] for key in tree if key in names}
    kept = {getattr(options, "tag_field", None), *(getattr(value, "__pydantic_extra__", None) or ())}
    ignored = [key for key in tree if key not in names and key not in kept]
    for name, default in defaults_of(cls).items():
        if name in present:
            continue
        # Such a field is absent from today's events too, so only a key that could be its value is suspect.
        is_omitted = default.value is UNSET or getattr(options, "omit_defaults", False)
        suspects = [key for key in ignored if not is_omitted or _fits(cls, name, tree[key])]
        if default.varies():
            yield (cls, name), _VARIES
        elif suspects and _has_default(value, name, default):
            yield (cls, name), _RENAMED.format("reads as its default", excerpt(suspects[0]), "with a default")


def _absent_keys(value: Mapping[Any, Any], tree: dict[str, Any], event: Any) -> Iterator[tuple[Field, str]]:
    """A TypedDict is read as a plain dict, so only its keys say which of the event's it was."""
    ignored = [key for key in tree if key not in value]
    for each in types_in(event, through_fields=True) if ignored else ():
        if is_typed_dict(cls := get_origin(each) or each):
            keys = field_types(each).keys()
            if value.keys() == keys & tree.keys() and keys - value.keys() <= _optional_keys(cls):
                for name in sorted(keys - value.keys()):
                    if suspects := [key for key in ignored if _fits(each, name, tree[key])]:
                        yield (cls, name), _RENAMED.format("stays unset", excerpt(suspects[0]), "as NotRequired")


def _optional_keys(cls: Any) -> set[str]:
    """Not `__optional_keys__`, which is wrong where annotations are text."""
    fields = getattr(describe(cls), "fields", ()) if is_typed_dict(cls) else ()
    return {field.name for field in fields if not field.required}


def _fits(cls: type, name: str, stored: Any) -> bool:
    try:
        decode(unwrapped(field_types(cls)[name]), encode(stored))
    except InvalidMessageException:
        return False
    return True


def _has_default(value: Any, name: str, default: Default) -> bool:
    """False if a validator has filled the field, perhaps from the old key."""
    try:
        compare(default.make(), getattr(value, name), {})
    except (Difference, TypeError):
        return not is_model(type(value))
    return True


class Watch:
    """Picks, among the stored events of one name, the few that are worth a `find_drift`.

    Drift needs a field with a default to be absent, and searching the text for a key costs far less than parsing
    it. Of the events that lack a key, one is picked for each shape: how often it has each key, and keys in all.
    """

    def __init__(self, cls: Any) -> None:
        records = {get_origin(each) or each for each in types_in(cls, through_fields=True)}
        records = {each for each in records if has_fields(each)}
        keys = Counter(key for each in records for key in _names(each))
        optional = {k for each in records for k, name in attributes_by_key(each).items() if name in defaults_of(each)}
        optional.update(*map(_optional_keys, records))
        has_arrays = any(_is_array(each) and defaults_of(each) for each in records)
        self._keys = [encode(key).decode() + ":" for key in optional]
        self._counted = [*self._keys, "," if has_arrays else '":']
        # Finding a key proves nothing if another record in the event has it too.
        self._always_count = has_arrays or any(keys[key] > 1 for key in optional)
        self._shapes: set[tuple[int, ...]] = set()
        self.is_needed = bool(optional) or has_arrays

    def picks(self, text: str) -> bool:
        if not self._always_count:
            for key in self._keys:
                if key not in text:
                    break
            else:
                return False
        shape = tuple(map(text.count, self._counted))
        if shape in self._shapes or len(self._shapes) >= _MOST_SHAPES:
            return False
        self._shapes.add(shape)
        return True


class MessageWatch:
    """Warns, once for each class, of a message that seems to have been sent before a field was renamed."""

    def __init__(self) -> None:
        self._watches: dict[type, Watch | None] = {}

    def review(self, message: object, body: bytes, warn: Callable[[str], object]) -> None:
        cls = type(message)
        if cls in self._watches and self._watches[cls] is None:
            return
        with suppress(Exception):  # It runs the user's default factories, and advice must not fail a message.
            if (watch := self._watches.setdefault(cls, None)) is None:
                watch = Watch(cls)
                self._watches[cls] = watch if watch.is_needed else None
            if watch.picks(body.decode()):
                for (owner, name), problem in _misread(message, respelled(cls, body), cls, _MOST_ITEMS):
                    if problem is not _VARIES:  # A sender may well leave a fresh id to the default.
                        self._watches[cls] = None
                        warn(f"{owner.__name__}.{name} {problem} (seen in a received {cls.__name__}).")
                        return


def _is_array(cls: Any) -> bool:
    return is_named_tuple(cls) or (issubclass(cls, Struct) and cls.__struct_config__.array_like)
