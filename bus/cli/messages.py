"""What `bus send` and `bus invoke` share: finding a type by its name, and reading messages of it."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import click
import msgspec

from bus.cli.options import common_options, stacked
from bus.codec.lenient import decode_body, name_candidates
from bus.codec.shapes import fold_name
from bus.errors import InvalidMessageException, NoRouteException
from bus.model.declarations import names_of
from bus.model.envelope import Envelope
from bus.planning.application import Application
from bus.senders.recognise import is_wrapped
from bus.store.router import checked_headers, checked_id
from bus.text.redact import redact
from bus.text.spelling import did_you_mean
from bus.text.unicode import decode_text, excerpt, json_documents

_MISTAKES_SHOWN = 10


class MessageType(NamedTuple):
    name: str
    cls: type | None
    """None if this service knows it only from a route."""


class InputMessage(NamedTuple):
    line: int
    message_id: str | None
    message: Any
    """An instance, or for a type with no class its JSON."""
    size: int


def _headers(_context: click.Context, _parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{excerpt(redact(pair))} has no value. Write NAME=VALUE.")
    return checked_headers(dict(pair.split("=", 1) for pair in pairs))


message_options = stacked(
    click.argument("type_name", metavar="TYPE"),
    click.argument("body", metavar="[JSON]", required=False),
    click.option("--file", metavar="PATH", help="Read a JSON object, an array or JSON Lines. - is stdin."),
    click.option("--encoding", metavar="NAME", help="The file's character set, if it is not UTF-8 or UTF-16."),
    click.option(
        "--message-id",
        metavar="ID",
        help="Makes a repeat harmless. Several messages get ID-1, ID-2 and so on, by their place.",
    ),
    click.option(
        "--header", "headers", metavar="NAME=VALUE", multiple=True, callback=_headers, help="May be repeated."
    ),
    common_options,
)


def read_text(body: str | None, file: str | None, encoding: str | None) -> str:
    if (body is None) == (file is None):
        raise click.UsageError("Give the message either as JSON, in single quotes, or with --file.")
    if body is not None:
        # Under a locale that is not UTF-8, Python hands over the bytes that it cannot read as surrogates.
        with suppress(UnicodeError):
            return body.encode(errors="surrogateescape").decode()
        return body
    try:
        data = sys.stdin.buffer.read() if file == "-" else Path(str(file)).read_bytes()
        return decode_text(data, charset=encoding, is_file=True)
    except OSError as error:
        raise InvalidMessageException(f"{file} cannot be read: {error.strerror}.") from None
    except InvalidMessageException as error:
        reason = str(error).rstrip(".")
        raise InvalidMessageException(f"{reason}, or name its character set with --encoding.") from None


def find_type(application: Application, name: str) -> MessageType:
    if (cls := application.message_named(name)) is not None:
        return MessageType(names_of(cls)[0], cls)
    routed = {fold_name(route.message): route.message for route in application.config.route}
    routed |= {fold_name(name): name for cls in application.broadcasts for name in names_of(cls)}
    for candidate in name_candidates(name):
        if candidate in routed:
            cls = routed_class(application, routed[candidate])
            return MessageType(names_of(cls)[0] if cls else routed[candidate], cls)
    known = sorted({*(names_of(cls)[0] for cls in application.handlers), *routed.values()})
    raise NoRouteException(
        f"{application.config.service.name} has no handler and no route for {excerpt(name)}."
        + (did_you_mean(name, known) or " `bus describe` lists its messages.")
    )


def routed_class(application: Application, name: str) -> type | None:
    cls = application.class_named(name) or next((c for c in application.broadcasts if name in names_of(c)), None)
    return cls if cls is not None and application.router.has_destination(cls) else None


def read_messages(
    application: Application, kind: MessageType, text: str, message_id: str | None, headers: Mapping[str, str]
) -> list[InputMessage]:
    """Decode every message in `text`. If any is invalid, raise, so that none is sent."""
    documents = list(json_documents(text))
    if not documents:
        raise InvalidMessageException("There is no message. Give a JSON object; {} is one with no fields.")
    given, mistakes = [], []
    for place, (line, body) in enumerate(documents, 1):
        id = message_id if message_id is None or len(documents) == 1 else f"{message_id}-{place}"
        if message_id is not None:
            checked_id(message_id and id)
        try:
            given.append(InputMessage(line, id, _decode(application, kind, body, headers), len(body)))
        except InvalidMessageException as error:
            mistakes.append(f"Line {line} (message {place}): {error}" if len(documents) > 1 else str(error))
    if mistakes and len(documents) > 1:
        more = [f"and {len(mistakes) - _MISTAKES_SHOWN:,} more"] * (len(mistakes) > _MISTAKES_SHOWN)
        mistakes = ["No message was sent, because some are invalid.", *mistakes[:_MISTAKES_SHOWN], *more]
    if mistakes:
        raise InvalidMessageException("\n".join(mistakes))
    return given


def _decode(application: Application, kind: MessageType, body: bytes, headers: Mapping[str, str]) -> Any:
    application.router.check_size(kind.name, body)
    nesting = application.config.limits.nesting
    if kind.cls is None:
        if not body.startswith(b"{"):
            raise InvalidMessageException(f"Not a valid {kind.name}: a message is a JSON object, in braces.")
        try:
            msgspec.json.decode(body, type=msgspec.Raw)  # Stricter than the file's reader, which takes NaN.
        except (msgspec.DecodeError, RecursionError) as error:
            raise InvalidMessageException(f"Not a valid {kind.name}: {error}.") from None
        return body
    if is_wrapped(body, kind.cls):
        raise InvalidMessageException(
            f"This is a CloudEvent or a MassTransit envelope, not a {kind.name}. Give only its `data` or `message`."
        )
    envelope = Envelope(message_id="", message_type=kind.name, body=body, headers=dict(headers))
    # Decode it for every handler, because one that takes Event[T] also needs the event's headers.
    decoded = [(plan, application.decode(plan, envelope)) for plan in application.handlers.get(kind.cls, ())]
    if decoded:
        plan, message = decoded[0]
        message = message.data if plan.wraps_event else message
    else:
        message = decode_body(kind.cls, body, max_depth=nesting)
    application.router.body_of(message)  # Defaults can make it too large, or impossible to encode.
    return message
