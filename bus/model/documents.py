"""A document class, read once: its name, its id, its fields and its JSON."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import force_setattr

from bus.codec.annotations import location, name_of, split
from bus.codec.records import encoding_problem, fields_of, is_record
from bus.codec.round_trip import round_trip
from bus.codec.strict import attributes_by_key, decode
from bus.errors import ConfigurationException, InvalidIdException, InvalidMessageException, InvalidSearchException
from bus.model.declarations import names_of, note, noted
from bus.model.document_fields import Field, indexes_on, marker_on, read_field
from bus.model.identity import id_member_of, id_parser, id_text
from bus.model.unknown_members import members_of
from bus.text.spelling import did_you_mean
from bus.text.unicode import storable

T = TypeVar("T")
_UNSEARCHABLE = "is not stored as one text, number or time, so it cannot be searched. Keep such a value in a field too."


class Documented(NamedTuple):
    """The note "document" on a class."""

    id_field: str | None = "id"
    """None if no field holds the id, which whoever stores it must then give."""


def document(cls: type[T], /) -> type[T]:
    """Store instances of this class as they are, by their `id`. A field `revision` is filled in."""
    if not isinstance(cls, type):
        raise ConfigurationException(f"@document got {cls!r}. Put it on a class, with no arguments.")
    return note("document", Documented())(cls)


def is_document(cls: object) -> bool:
    return isinstance(cls, type) and noted(cls, "document") is not None


class DocumentType:
    key_field = key_type = None
    """Unlike an aggregate, it has no natural key to be loaded by."""

    def __init__(self, cls: type) -> None:
        if not is_document(cls):
            raise ConfigurationException(f"{name_of(cls)} is no document class. Mark its class @document.")
        if not is_record(cls) or (issubclass(cls, Struct) and cls.__struct_config__.array_like):
            raise ConfigurationException(
                f"{location(cls)} cannot be a document. Make it a Struct without array_like, a dataclass or a model."
            )
        if problem := encoding_problem(cls):
            raise ConfigurationException(f"{location(cls)} cannot be stored: {problem}")
        self.cls = cls
        self.name = names_of(cls)[0]
        self.id_member = id_member_of(cls)
        self.id_field: str | None = noted(cls, "document").id_field
        self.keeper: str | None = None
        """What alone may write it, such as "its saga". The feature that keeps it sets this."""
        self.cure = "change the stored documents by SQL"
        """For those that do not fit the class."""
        self.built_from: Sequence[str] = ()
        """For an inline projection, the records that say whether it has taken every stored event."""
        fields = fields_of(cls)
        self.id_type = split(fields[self.id_field]).only if self.id_field in fields else None
        self._parse_id = id_parser(fields.get(self.id_field or "", str))
        self._keys = attributes_by_key(cls)
        self._revision_key = next((key for key, name in self._keys.items() if name == "revision"), None)
        self._set = force_setattr if issubclass(cls, Struct) else object.__setattr__
        self._fields = {name: read_field(self.name, cls, name) for name in fields}
        self.indexed = [field for field in self._fields.values() if field and field.indexed]
        self.indexes = indexes_on(self.indexed)
        if mistakes := self._mistakes(fields):
            raise ConfigurationException([f"{location(cls)} {mistake}" for mistake in mistakes])

    def _mistakes(self, fields: dict[str, Any]) -> list[str]:
        found = []
        if self._parse_id is None or (self.id_field and self.id_field not in fields):
            found.append(
                f"needs a field `{self.id_field}` that is a UUID, str or int, a NewType of one, "
                "or a frozen one-field wrapper."
            )
        if "revision" in fields and split(fields["revision"]).types != (int,):
            found.append("has a `revision`, which the bus fills in. Declare it `revision: int = 0`, or rename it.")
        if aliases := names_of(self.cls)[1:]:
            found.append(f'has aliases, but documents are found under one name only. Write @named("{aliases[0]}").')
        found += [
            f"has `{name}` Indexed, but it {_UNSEARCHABLE}"
            for name, field in self._fields.items()
            if field is None and marker_on(fields[name])
        ]
        return found

    def field(self, name: object) -> Field:
        """One to search or sort by."""
        if not isinstance(name, str) or name not in self._fields:
            advice = did_you_mean(str(name)[:60], self._fields) or f" It has {', '.join(self._fields)}."
            raise InvalidSearchException(f"{self.name} has no field {storable(ascii(name), 60)}.{advice}")
        if (field := self._fields[name]) is None:
            raise InvalidSearchException(f"{self.name}.{name} {_UNSEARCHABLE}")
        return field

    def stored_id(self, id: object) -> str:
        """Text goes through the id's type, so that a UUID in upper case is the same document."""
        text = id_text(id)
        if self._parse_id is None or self._parse_id is str or type(id) is self.id_type:
            return text
        try:
            return id_text(self._parse_id(text))
        except (ValueError, TypeError):
            raise InvalidIdException(
                f"{text[:40]!r} is not a {name_of(self.id_type)}, which {self.cls.__name__}.{self.id_field} is."
            ) from None

    def lane(self, id: object) -> Hashable:
        return "document", self.name, self.stored_id(id)

    def revision_of(self, instance: Any) -> int:
        """0 if it does not say."""
        return instance.revision if self._revision_key else 0

    def set_revision(self, instance: Any, revision: int) -> None:
        if self._revision_key:
            self._set(instance, "revision", revision)

    def write(self, instance: object, warn: Callable[[str], object]) -> dict[str, Raw]:
        """Its JSON by key, or InvalidMessageException if that would not give the same value back."""
        return members_of(round_trip(instance, warn)[0])

    def body(self, members: dict[str, Raw], revision: int) -> str:
        if self._revision_key:
            members = members | {self._revision_key: Raw(b"%d" % revision)}
        return msgspec.json.encode(members).decode()

    def read(self, id: str, revision: int, body: str) -> Any:
        try:
            instance: Any = decode(self.cls, body)
        except InvalidMessageException as error:
            raise InvalidMessageException(
                f"The stored {self.name} {id!r} does not fit its class: {error} "
                f"Give a new field a default, or {self.cure}."
            ) from None
        self.set_revision(instance, revision)
        return instance
