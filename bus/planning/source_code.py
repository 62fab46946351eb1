"""Reading from a function's source what it returns and appends, which its annotations need not say.

It follows local variables and calls to the user's own functions, and ignores the order of statements.
So it serves warnings and descriptions, and never decides what becomes of a value.
"""

import ast
import builtins
import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, get_origin

from bus.codec.annotations import is_subclass, split
from bus.codec.records import is_record
from bus.errors import ConfigurationException
from bus.model.results import Events, HandlerContinuation, Outgoing, OutgoingMessages, StartStream
from bus.model.streams import EventBoundary
from bus.planning.signatures import flatten, signature_of
from bus.text import syntax

_ALTERNATIVES = 32
_CALL_DEPTH = 3
_FETCHES = ("fetch_for_writing", "fetch_for_exclusive_writing")
_GIVING_UP = suppress(Exception)
"""A global such as a lazy proxy can raise when it is only looked at, and advice must not stop a service."""


class Value(NamedTuple):
    kind: Any
    """Its class, or Any if that is not known."""
    holder: type | None = None
    """Events if it is explicitly an event, OutgoingMessages if explicitly a message."""


Alternatives = list[tuple[Value, ...]]
"""Each thing that an expression may be, as the values in it."""

_UNKNOWN: Alternatives = [(Value(Any),)]
_NOTHING: Alternatives = [()]


def annotated_results(annotation: Any) -> Alternatives:
    members = split(annotation).types
    return [tuple(map(Value, flatten(member))) for member in members] or _NOTHING


def written_results(function: Callable[..., Any], owner: type | None) -> Alternatives:
    with _GIVING_UP:
        return _SourceReader(function, owner).results()
    return _UNKNOWN


def appended_by(function: Callable[..., Any], owner: type | None) -> list[Any]:
    """The classes that it appends to a stream or a boundary, or through a session."""
    with _GIVING_UP:
        return [value.kind for values in _SourceReader(function, owner).appended() for value in values]
    return []


def constructed_by(function: Callable[..., Any]) -> list[type]:
    with _GIVING_UP:
        reader = _SourceReader(function, None)
        called = (reader.resolve(node.func) for node in reader.nodes if isinstance(node, ast.Call))
        return [cls for cls in called if is_record(cls)]
    return []


def is_placeholder(function: Callable[..., Any]) -> bool:
    """Whether its body is no more than a docstring, `pass`, `...`, `raise` or a `return` of nothing."""
    definition = _definition(inspect.unwrap(function))
    return definition is not None and all(
        isinstance(line, ast.Pass | ast.Raise)
        or (isinstance(line, ast.Expr | ast.Return) and isinstance(line.value, ast.Constant | ast.Name | None))
        for line in definition.body
    )


@lru_cache(maxsize=256)
def _definition(function: Callable[..., Any]) -> ast.FunctionDef | ast.AsyncFunctionDef | None:
    try:
        # Under an `if`, since a text that is indented less than its function would defeat dedenting.
        source = textwrap.indent(inspect.getsource(function), " ")
        tree = syntax.parse(f"if True:\n{source}")
    except (OSError, TypeError, SyntaxError):
        return None
    return next((n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef)), None)


def _own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Without those of inner functions, whose `return` is their own."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | ast.ClassDef):
            yield child
            yield from _own_nodes(child)


def _together(parts: Iterable[Alternatives]) -> Alternatives:
    found = _NOTHING
    for part in parts:
        joined = (tuple(dict.fromkeys(left + right)) for left in found for right in part)
        found = list(islice(dict.fromkeys(joined), _ALTERNATIVES))
    return found


def _held(holder: type, contents: Iterable[Alternatives]) -> tuple[Value, ...]:
    inside = (value for content in contents for values in content for value in values)
    return tuple(Value(value.kind, value.holder or holder) for value in inside if value.kind is not Outgoing)


def _of_object(value: object) -> Alternatives:
    if isinstance(value, list | tuple):
        return _together(map(_of_object, value[:_ALTERNATIVES]))
    if value is None or value is True or value is HandlerContinuation.CONTINUE or (type(value) is str and not value):
        return _NOTHING
    return [(Value(type(value)),)]


class _SourceReader:
    def __init__(self, function: Callable[..., Any], owner: type | None, depth: int = 0) -> None:
        self._function = inspect.unwrap(getattr(function, "__func__", function))
        self._depth = depth
        self._definition = _definition(self._function)
        self.nodes = list(ast.walk(self._definition)) if self._definition else []
        self._locals = {n.id for n in self.nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self._locals |= {n.arg for n in self.nodes if isinstance(n, ast.arg)}
        self._locals |= {n.name for n in self.nodes if isinstance(n, ast.ExceptHandler) and n.name}
        self._parameters: dict[str, Any] = {"self": owner, "cls": owner}
        with suppress(ConfigurationException):
            self._parameters |= {p.name: p.parts.only for p in signature_of(function, owner).parameters if p.parts.only}
        self._following: set[str] = set()
        self._variables: dict[str, Alternatives] = {}

    def results(self) -> Alternatives:
        if self._definition is None:
            return _UNKNOWN
        nodes = list(_own_nodes(self._definition))
        if yields := [node for node in nodes if isinstance(node, ast.Yield | ast.YieldFrom)]:
            return _together(self._read(node.value) for node in yields)
        returns = [node for node in nodes if isinstance(node, ast.Return)]
        return [values for node in returns for values in self._read(node.value)] or _NOTHING

    def appended(self) -> Alternatives:
        found: Alternatives = []
        for node in self.nodes:
            match node:
                case ast.Call(ast.Attribute(ast.Name(name), "append"), events) if self._is_stream(name):
                    pass
                case ast.Call(ast.Attribute(ast.Attribute(attr="events"), "append"), [_, *events]):
                    pass
                case ast.Call(ast.Attribute(ast.Attribute(attr="events"), "start_stream"), [_, _, *events]):
                    pass
                case _:
                    continue
            found += [values for event in events for values in self._read(event)]
        return found

    def resolve(self, node: ast.expr) -> Any:
        """The object that a name such as `events.Paid` or `self.check` stands for, or None."""
        match node:
            case ast.Attribute(ast.Name(name), attribute) if name in self._locals:
                member = inspect.getattr_static(self._parameters.get(name), attribute, None)
                return member if inspect.isroutine(member) or isinstance(member, type) else None
            case ast.Attribute(value, attribute):
                return inspect.getattr_static(self.resolve(value), attribute, None)
            case ast.Name(name) if name not in self._locals:
                return getattr(self._function, "__globals__", {}).get(name, vars(builtins).get(name))
        return None

    def _is_stream(self, name: str) -> bool:
        kind = self._parameters.get(name)
        inside = (node for value in self._assigned(name) for node in ast.walk(value))
        is_fetched = any(isinstance(node, ast.Attribute) and node.attr in _FETCHES for node in inside)
        return is_fetched or is_subclass(get_origin(kind) or kind, EventBoundary)

    def _read(self, node: ast.expr | None) -> Alternatives:
        match node:
            case None:
                return _NOTHING
            case ast.Constant(value):
                return _of_object(value)
            case ast.JoinedStr() | ast.Call(ast.Attribute(ast.Constant(str()), "join" | "format")):
                return [(Value(str),)]
            case ast.Compare() | ast.UnaryOp(ast.Not()):
                return [(Value(bool),)]
            case ast.Dict([]):
                return _NOTHING
            case ast.Dict() | ast.DictComp():
                return [(Value(dict),)]
            case ast.Tuple(items) | ast.List(items) | ast.Set(items):
                return _together(map(self._read, items))
            case ast.ListComp(inner) | ast.GeneratorExp(inner) | ast.SetComp(inner) | ast.Starred(inner):
                return self._read(inner)
            case ast.Await(inner) | ast.NamedExpr(_, inner) | ast.BoolOp(ast.And(), [*_, inner]):
                return self._read(inner)
            case ast.BinOp(left, ast.Add(), right):
                return _together([self._read(left), self._read(right)])
            case ast.BinOp(inner, ast.Mod() | ast.Mult()):
                return self._read(inner)
            case ast.IfExp(_, one, other):
                return self._read(one) + self._read(other)
            case ast.BoolOp(_, options):
                return [values for option in options for values in self._read(option)]
            case ast.Call():
                return self._call(node)
            case ast.Name(name) if name in self._locals:
                return self._variable(name)
        return _UNKNOWN if (known := self.resolve(node)) is None else _of_object(known)

    def _call(self, node: ast.Call) -> Alternatives:
        called, arguments = self.resolve(node.func), node.args
        if called in (list, tuple, set, sorted) or (called is dict and not arguments and not node.keywords):
            return _together(map(self._read, arguments))
        if called in (all, any, isinstance):
            return [(Value(bool),)]
        if called is StartStream:
            return [(Value(called), *_held(Events, map(self._read, arguments[2:])))]
        if called in (Events, OutgoingMessages, Outgoing):
            holder = Events if called is Events else OutgoingMessages
            return [(Value(called), *_held(holder, map(self._read, arguments)))]
        if isinstance(called, type):
            return [(Value(called),)]
        function = getattr(called, "__func__", called)
        if not inspect.isfunction(function) or self._depth >= _CALL_DEPTH:
            return _UNKNOWN
        match node.func:
            case ast.Attribute(ast.Name(name)):
                owner = self._parameters.get(name)
            case _:
                owner = None
        owner = owner if isinstance(owner, type) else None
        written = _SourceReader(function, owner, self._depth + 1).results()
        if written in (_UNKNOWN, _NOTHING):
            with suppress(ConfigurationException):
                return annotated_results(signature_of(function, owner).returns)
        return written

    def _assigned(self, name: str) -> Iterator[ast.expr]:
        for node in self.nodes:
            match node:
                case (
                    ast.Assign([ast.Name(target)], value)
                    | ast.AnnAssign(ast.Name(target), _, value)
                    | ast.NamedExpr(ast.Name(target), value)
                ) if target == name and value is not None:
                    yield value
                case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                    pairs = zip(targets, values, strict=False)
                    yield from (value for each, value in pairs if isinstance(each, ast.Name) and each.id == name)

    def _added(self, name: str) -> Iterator[Alternatives]:
        for node in self.nodes:
            match node:
                case ast.AugAssign(ast.Name(target), ast.Add(), value) | ast.Call(
                    ast.Attribute(ast.Name(target), "append" | "extend" | "insert" | "add"), [*_, value]
                ) if target == name:
                    yield self._read(value)
                case ast.Assign([ast.Subscript(ast.Name(target), ast.Constant(str()))]) | ast.Call(
                    ast.Attribute(ast.Name(target), "setdefault")
                ) if target == name:
                    yield [(Value(dict),)]
                case ast.ExceptHandler(name=target) if target == name:
                    yield [(Value(Exception),)]

    def _variable(self, name: str) -> Alternatives:
        if name in self._following:
            return _NOTHING
        if name not in self._variables:
            self._following.add(name)
            starts = [values for value in self._assigned(name) for values in self._read(value)] or _UNKNOWN
            added = list(self._added(name))
            self._following.remove(name)
            found: Alternatives = []
            for values in starts:
                holder = next((kind for kind in (Events, OutgoingMessages) if Value(kind) in values), None)
                found += [values + _held(holder, added)] if holder else _together([[values], *added])
            self._variables[name] = found
        return self._variables[name]
