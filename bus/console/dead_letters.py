"""The dead letters' pages: the list, one letter, and replaying or discarding one or many."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlencode

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from bus.console.inputs import database_of, form_of, whole_number
from bus.console.rendering import link, page
from bus.postgres.tables.dead_letters import (
    LetterFilter,
    WholeLetter,
    count_letters,
    discard_letters,
    list_letters,
    read_letter,
    replay_letters,
)
from bus.telemetry.logs import log

PAGE = 50
_FILTERS = ("message_type", "untyped", "error_type", "error", "handler", "queue", "message_id")
"""An empty field is no filter, so `untyped` stands for the empty message type."""
_ACTIONS = {"replay": (replay_letters, "replayed"), "discard": (discard_letters, "discarded")}


async def listing(request: Request) -> Response:
    database, query = database_of(request.app.state.worker), request.query_params
    before = whole_number(query.get("before"), "before")
    wanted = _letter_filter(_text_filters(query))
    letters = await list_letters(database, wanted, before=before, limit=PAGE + 1)
    done = {word: whole_number(query[word], word) or 0 for _, word in _ACTIONS.values() if word in query}
    return page(
        request,
        "dead_letters",
        letters=letters[:PAGE],
        older=letters[PAGE - 1].id if len(letters) > PAGE else None,
        before=before,
        groups=await count_letters(database, wanted),
        filters=_text_filters(query),
        done=done,
    )


async def letter(request: Request) -> Response:
    found = await _letter(request)
    trace_id = [*found.envelope.headers.get("traceparent", "").split("-"), None][1]
    return page(request, "dead_letter", letter=found, trace_id=trace_id)


async def body(request: Request) -> Response:
    """The original bytes, as a download whatever content type the sender claimed."""
    found = await _letter(request)
    headers = {"Content-Disposition": f'attachment; filename="dead-letter-{found.id}.bin"'}
    return Response(found.envelope.body, media_type="application/octet-stream", headers=headers)


async def confirm(request: Request) -> Response:
    database, query = database_of(request.app.state.worker), request.query_params
    filters, id = _text_filters(query), query.get("id", "")
    groups = await count_letters(database, _letter_filter({**filters, "id": id}))
    fields = {
        "id": id,
        # Encoded, because the page escapes control characters and a browser rewrites line breaks.
        "filters": urlencode(filters),
        # The newest id, so that letters that arrive while this page is open are left alone.
        "up_to": str(max((group.last_id for group in groups), default=0)),
        "count": str(sum(group.count for group in groups)),
    }
    return page(request, "confirm", action=_action(request), groups=groups, fields=fields, filters=filters)


async def act(request: Request) -> Response:
    take, word = _ACTIONS[_action(request)]
    form = await form_of(request)
    form |= dict(parse_qsl(form.get("filters", "")))
    if not (form.get("id") or form.get("up_to")):
        raise HTTPException(400, "The form names no dead letters. Choose them in the list.")
    database, wanted = database_of(request.app.state.worker), _letter_filter(form)
    # A letter with a lower id can commit after the question was asked.
    confirmed = whole_number(form.get("count"), "count")
    if confirmed is not None and sum(group.count for group in await count_letters(database, wanted)) > confirmed:
        raise HTTPException(409, "More dead letters match than you were shown. Nothing was changed; choose them again.")
    count = await take(database, wanted)
    chosen = {name: form[name] for name in (*_FILTERS, "id", "up_to") if name in form}
    client = request.client and request.client.host
    log.info(f"Dead letters {word} from the console", count=count, filter=chosen, client=client)
    return RedirectResponse(link("/dead-letters", {**_text_filters(form), word: count}), 303)


def _action(request: Request) -> str:
    return request.url.path.rpartition("/")[2]


def _text_filters(fields: Mapping[str, str]) -> dict[str, Any]:
    return {name: fields[name] for name in _FILTERS if fields.get(name)}


def _letter_filter(fields: Mapping[str, str]) -> LetterFilter:
    id, up_to = whole_number(fields.get("id"), "id"), whole_number(fields.get("up_to"), "up_to")
    texts = _text_filters(fields)
    if texts.pop("untyped", None):
        texts.setdefault("message_type", "")
    return LetterFilter(ids=None if id is None else (id,), up_to=up_to, **texts)


async def _letter(request: Request) -> WholeLetter:
    id = whole_number(request.path_params["id"], "id") or 0
    if (found := await read_letter(database_of(request.app.state.worker), id)) is None:
        raise HTTPException(404, f"There is no dead letter {id}. It may have been replayed or discarded.")
    return found
