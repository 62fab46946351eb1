"""MassTransit's envelope."""

from collections.abc import Set

from bus.errors import InvalidMessageException
from bus.senders.facts import Facts, time_in
from bus.senders.members import Members, member, texts_of

NAME = "masstransit"
CONTENT_TYPE = "application/vnd.masstransit+json"
URN = "urn:message:"


def fits(members: Members) -> bool:
    return "message" in members and any(name.startswith(URN) for name in _names(members))


def is_modelled_by(fields: Set[str], members: Members) -> bool:
    """Whether a class with these fields, folded, is meant to read the whole of such a body."""
    return fields >= {"message", "messagetype"}


def facts(members: Members) -> Facts:
    headers = member(members, "headers", Members) or {}
    return Facts(
        names=_names(members),
        message_id=member(members, "messageid", str),
        correlation_id=member(members, "correlationid", str) or member(members, "conversationid", str),
        expires_at=time_in(member(members, "expirationtime", str)),
        headers=texts_of(headers),
    )


def content(members: Members) -> tuple[bytes, str | None]:
    if "message" not in members:
        raise InvalidMessageException(
            "The MassTransit envelope has no `message`. Add it, or send a bare body as application/json."
        )
    return bytes(members["message"]), None


def _names(members: Members) -> list[str]:
    return member(members, "messagetype", list[str]) or []
