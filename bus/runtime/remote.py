"""`invoke` of a message that another service handles: a request and its reply, over RabbitMQ."""

from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, get_origin

import msgspec
from msgspec.structs import replace

from bus.codec.lenient import decode_body
from bus.errors import NoRouteException
from bus.model.declarations import is_broadcast, names_of
from bus.model.envelope import Envelope, new_id
from bus.model.reply import FLAW_HEADER, OUTCOME_HEADER, REPLY_BY_HEADER, RESPONSE_TYPE_HEADER, Answer, refuse_flawed
from bus.runtime.wiring import Node
from bus.telemetry.tracing import current_headers

_YEAR = 365 * 24 * 3600.0
"""Stands in for a longer timeout, since an infinite one has no date."""


async def ask(node: Node, message: object, envelope: Envelope, response_type: Any, timeout: float | None) -> Any:
    router, name = node.application.router, envelope.message_type
    targets = router.routes(*names_of(type(message)))
    if not targets and is_broadcast(type(message)):
        raise NoRouteException(
            f"{name} is broadcast and has no handler here, so no one service would answer. "
            "Use publish, or add a [[route]] to the queue of the service to ask."
        )
    if not targets:
        raise NoRouteException(router.unrouted(envelope).error)
    if len(targets) > 1 or node.requester is None:
        raise NoRouteException(
            f"{name} has no handler here, and a remote invoke needs RabbitMQ and exactly one route. "
            "Configure those, or use send."
        )
    [target] = targets
    headers = current_headers() | envelope.headers
    if isinstance(asked := get_origin(response_type) or response_type, type):
        headers[RESPONSE_TYPE_HEADER] = names_of(asked)[0]
    if_large, body = node.store.aside.if_large, envelope.body
    if target.camel_case:
        body = await if_large(len(body), partial(router.body_of, message, camel_case=True))
    seconds = node.config.rabbitmq.timeout if timeout is None else timeout
    # Tells the receiver whether anybody will still hear of a refusal.
    headers[REPLY_BY_HEADER] = (datetime.now(UTC) + timedelta(seconds=min(seconds, _YEAR))).isoformat()
    request = router.formatted(target, replace(envelope, body=body, correlation_id=new_id(), headers=headers))
    try:
        reply = await node.requester.request(target.destination, request, seconds)
    except TimeoutError:
        raise TimeoutError(
            f"No reply to {name} came within {seconds:g} s, but it may still be handled. "
            f"To learn the outcome, invoke it again with message_id={request.message_id!r}."
        ) from None
    match reply.headers.get(OUTCOME_HEADER):
        case ("problem" | "error") as outcome:
            return Answer(outcome, reply.message_type, msgspec.Raw(reply.body)).result(None)
    if reply.body == b"null":
        return None
    cls: Any = response_type or node.application.class_named(reply.message_type) or Any
    refuse_flawed(reply.headers.get(FLAW_HEADER), cls)
    read = partial(decode_body, content_type=reply.content_type, content_encoding=reply.content_encoding)
    return await if_large(len(reply.body), read, cls, reply.body)
