"""Turning a template into a response. Every value is escaped, and its invisible characters are made visible."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import HTMLResponse

from bus.console import charts, display
from bus.model.declarations import names_of
from bus.text.display import clipped, counted
from bus.worker.worker import Worker


def link(path: str, query: Mapping[str, object] | None = None, **more: object) -> str:
    """Ids go in the query: a browser would resolve `..` in a path, and a proxy would decode `%2F`."""
    pairs = {name: value for name, value in {**(query or {}), **more}.items() if value not in (None, "")}
    return f"{path}?{urlencode(pairs, errors='backslashreplace')}" if pairs else path


def trace_link(pattern: str | None, trace_id: str | None) -> str | None:
    """The id is checked first, because it comes from a header that any publisher can set."""
    if pattern and trace_id and re.fullmatch(r"[0-9a-f]{32}", trace_id):
        return pattern.replace("{trace_id}", trace_id)
    return None


def _finalize(value: object) -> object:
    return display.visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value


_templates = Environment(
    loader=PackageLoader("bus.console"),
    autoescape=True,
    finalize=_finalize,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.globals.update(link=link, trace_link=trace_link, WIDTH=charts.WIDTH, HEIGHT=charts.HEIGHT)
_templates.filters.update(clipped=clipped, payload=display.payload, name=lambda cls: names_of(cls)[0])
_templates.filters.update(number=display.number, compact=display.compact, counted=counted)
_templates.filters.update(timestamp=display.timestamp, duration=display.duration, ago=display.ago)


def page(request: Request, template: str, status_code: int = 200, **values: Any) -> HTMLResponse:
    worker: Worker = request.app.state.worker
    config = worker.node.config
    text = _templates.get_template(f"{template}.html").render(
        service=config.service.name,
        trace_url=config.ops and config.ops.trace_url,
        can_sign_out=request.app.state.access.needs_token,
        section=request.scope["path"].removeprefix("/").partition("/")[0],
        **values,
    )
    return HTMLResponse(text, status_code)


def notice(request: Request, status_code: int, title: str, text: str) -> HTMLResponse:
    return page(request, "notice", status_code, title=title, text=text)
