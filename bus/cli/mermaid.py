"""The flow of messages as a Mermaid flowchart: queues, handlers and aggregates, joined by their messages."""

import re

from bus.cli.messages import routed_class
from bus.features.projections.declare import Projection
from bus.features.recurring.declare import Recurring
from bus.model.declarations import is_broadcast, names_of
from bus.planning.application import Application
from bus.planning.description import HandlerDescription, describe_bindings

_SHAPES = {"queue": "([{}])", "exchange": "{{{{{}}}}}", "handler": "[{}]", "endpoint": "[/{}/]", "store": "[({})]"}
_SHAPES["clock"] = "(({}))"
_MARKUP = re.compile(r"[^\w ./-]")


def flowchart(application: Application, handlers: list[HandlerDescription], endpoints: list[HandlerDescription]) -> str:
    nodes: dict[tuple[str, str], str] = {}
    edges: list[str] = []

    def link(start: tuple[str, str], label: str, end: tuple[str, str], arrow: str = "-->") -> None:
        ids = [nodes.setdefault(node, f"n{len(nodes)}") for node in (start, end)]
        edges.append(f"{ids[0]} {arrow}|{_quoted(label)}| {ids[1]}")

    def deliver(start: tuple[str, str], message: str) -> None:
        cls = routed_class(application, message)
        for destination, *_ in application.router.targets(cls) if cls else application.router.routes(message):
            if cls and is_broadcast(cls) and destination == application.router.to_subscribers(cls):
                link(start, message, ("exchange", application.config.rabbitmq.exchange))
                continue
            if destination != application.router.local:
                link(start, message, ("queue", f"{destination.name} {destination.routing_key}".strip()))
                continue
            for handler in handlers:
                if handler.message == message:
                    link(start, message, ("handler", handler.name))

    for kind, group in (("handler", handlers), ("endpoint", endpoints)):
        for each in group:
            node = kind, each.name
            nodes.setdefault(node, f"n{len(nodes)}")
            for listen in application.config.listen if kind == "handler" else ():
                link(("queue", listen.queue), str(each.message), node)
            if kind == "handler" and each.message in application.subscribed:
                link(("queue", application.broadcast_queue), str(each.message), node)
            for load in each.loads:
                link(node, load.mode, ("store", load.aggregate), "-.->")
            for message in each.sends:
                deliver(node, message)
    for binding in describe_bindings(application):
        keys = ", ".join(filter(None, binding.routing_keys)) or "no key"
        link(("exchange", binding.exchange), keys, ("queue", binding.queue))
    for series in application.each(Recurring):
        deliver(("clock", f"{series.timetable.text} {series.timetable.zone.key}"), series.name)
    for event in application.catalog.events:
        if application.router.forwards(event):
            deliver(("store", "Events"), names_of(event)[0])
    for projection in application.each(Projection):
        link(("store", "Events"), projection.lifecycle.name.lower(), ("handler", projection.title), "-.->")
    shapes = [id + _SHAPES[kind].format(_quoted(label)) for (kind, label), id in nodes.items()]
    return "\n    ".join(["flowchart LR", *shapes, *dict.fromkeys(edges)])


def _quoted(label: str) -> str:
    return '"' + _MARKUP.sub(lambda found: f"#{ord(found[0])};", label) + '"'
