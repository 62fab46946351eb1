"""What the code of an `authenticate` hook shows that its result cannot.

None is what a hook returns that refuses by raising, and also what `users.get(token)` returns for a stranger.
Only the code tells the two apart. It is read, never run.
"""

import ast
import asyncio
import dis
import inspect
import linecache
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from types import FunctionType, MethodType
from typing import Any

from starlette.concurrency import run_in_threadpool

from bus.text import syntax

_DEPTH = 8
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_DEFERRED = inspect.CO_COROUTINE | inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR
_COMPUTED = object()


def admits_with_none(hook: object, depth: int = _DEPTH) -> bool:
    """Whether None is the hook's only way to admit: it returns nothing else but False, or hands on such a result."""
    function = _function_of(hook)
    if function is None or not depth:
        return False
    if all(value is None or value is False for value in function.returned_constants()):
        return not function.drops_verdict()
    # Beside a `return check(request)`, running off the end is an oversight, and a None after a catch is a refusal.
    if (node := function.node) is None or (not isinstance(node, ast.Lambda) and _can_run_out(node.body)):
        return False
    returned = [node.body] if isinstance(node, ast.Lambda) else [each.value for each in function.each(ast.Return)]
    if not function.each(ast.ExceptHandler) and not any(
        "suppress" in ast.unparse(w) for w in function.each(ast.withitem)
    ):
        returned = [value for value in returned if value is not None and ast.unparse(value) != "None"]
    return all(function.hands_on(value, depth - 1) for value in returned)


def call_that_never_runs(hook: object, depth: int = _DEPTH) -> str | None:
    """The name of a coroutine or generator function whose result the hook drops, or only tests for truth."""
    function = _function_of(hook)
    if function is None or not depth:
        return None
    calls: dict[str, list[ast.Call]] = {}
    for call in function.each(ast.Call):
        calls.setdefault(ast.unparse(call.func), []).append(call)
    for name, alike in calls.items():
        if (callee := _function_of(target := function.value_of(alike[0].func))) is None:
            continue
        # All of them, since a decorator may have one branch for plain functions and another for coroutines.
        if callee.code.co_flags & _DEFERRED and all(map(function.is_wasted, alike)):
            return name
        # Follow the hook's own helpers and what a decorator wraps, but not libraries.
        is_near = callee.globals is function.globals or any(target is each for each in function.given.values())
        if is_near and callee.code is not function.code and (found := call_that_never_runs(target, depth - 1)):
            return found
    return None


def _function_of(target: Any, *arguments: Any, **keywords: Any) -> "_Function | None":
    """The Python function that a call of `target` runs, if there is one."""
    if isinstance(target, FunctionType):
        if _only_retries(target):
            return _function_of(vars(target)["__wrapped__"], *arguments, **keywords)
        names = target.__code__.co_varnames[: target.__code__.co_argcount]
        return _Function(target, dict(zip(names, arguments, strict=False)) | keywords)
    if isinstance(target, MethodType):
        return _function_of(target.__func__, target.__self__, *arguments, **keywords)
    if isinstance(target, partial):
        return _function_of(target.func, *target.args, *arguments, **(target.keywords | keywords))
    if isinstance(call := inspect.getattr_static(type(target), "__call__", None), FunctionType):
        return _function_of(call, target, *arguments, **keywords)
    wrapped = inspect.getattr_static(target, "__wrapped__", None)  # A decorator written in C, such as lru_cache.
    return _function_of(wrapped, *arguments, **keywords) if isinstance(wrapped, FunctionType) else None


def _only_retries(function: FunctionType) -> bool:
    """Whether it is tenacity's wrapper, too involved to read, with no callback to turn a refusal into a result.

    `__wrapped__` alone shows nothing: a wrapper may catch the refusal, or look up a user of its own.
    """
    is_tenacity = function.__globals__.get("__name__", "").partition(".")[0] == "tenacity"
    return is_tenacity and getattr(vars(function).get("retry"), "retry_error_callback", True) is None


class _Function:
    def __init__(self, function: FunctionType, arguments: dict[str, Any]) -> None:
        self.code, self.globals = function.__code__, function.__globals__
        self.wrapped = getattr(function, "__wrapped__", None)
        self.given = arguments
        """The values of its closure, and of the parameters that a method or a partial has bound."""
        for name, cell in zip(self.code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # Not assigned yet.
                self.given[name] = cell.cell_contents

    def returned_constants(self) -> Iterator[object]:
        """For each return, its constant or _COMPUTED. From the bytecode, so that a plain hook needs no source."""
        for before, each in pairwise(dis.get_instructions(self.code)):
            if each.opname == "RETURN_CONST":
                yield each.argval
            elif each.opname == "RETURN_VALUE":
                yield before.argval if before.opname == "LOAD_CONST" and not each.is_jump_target else _COMPUTED

    @cached_property
    def node(self) -> ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | None:
        """None if the source cannot be found."""
        try:
            module = syntax.parse("".join(linecache.getlines(self.code.co_filename, self.globals)))
        except (SyntaxError, ValueError):
            return None
        found = [
            node
            for node in ast.walk(module)
            if isinstance(node, _DEFINITIONS)
            and getattr(node, "name", "<lambda>") == self.code.co_name
            and [*getattr(node, "decorator_list", ()), node][0].lineno == self.code.co_firstlineno
        ]
        if len(found) > 1:  # Lambdas on one line.
            places = set(self.code.co_positions())
            found = [node for node in found if isinstance(node, ast.Lambda) and _place(node.body) in places]
        return found[0] if len(found) == 1 else None

    @cached_property
    def _parents(self) -> dict[ast.AST, ast.AST]:
        """Of each node in the function, leaving out the insides of the functions that it defines."""
        parents: dict[ast.AST, ast.AST] = {}
        waiting: list[ast.AST] = [self.node] if self.node else []
        while waiting:
            for child in ast.iter_child_nodes(parent := waiting.pop()):
                parents[child] = parent
                if not isinstance(child, _DEFINITIONS):
                    waiting.append(child)
        return parents

    def each(self, kind: type) -> list[Any]:
        return [node for node in self._parents if isinstance(node, kind)]

    def _uses(self, name: str, context: type) -> list[ast.Name]:
        return [node for node in self.each(ast.Name) if node.id == name and isinstance(node.ctx, context)]

    def value_of(self, node: ast.expr) -> Any:
        """What a name or a dotted name stands for, or None if only running the function would tell."""
        if isinstance(node, ast.Name) and not self._uses(node.id, ast.Store):
            is_local = node.id in (*self.code.co_varnames, *self.code.co_cellvars, *self.code.co_freevars)
            return (self.given if is_local else self.globals).get(node.id)
        if isinstance(node, ast.Attribute) and (owner := self.value_of(node.value)) is not None:
            found = inspect.getattr_static(owner, node.attr, None)
            is_bound_on_access = isinstance(found, FunctionType | staticmethod | classmethod)
            return getattr(owner, node.attr) if is_bound_on_access or inspect.ismemberdescriptor(found) else found
        return None

    def hands_on(self, node: ast.expr | None, depth: int, names: tuple[str, ...] = ()) -> bool:
        """Whether an expression is False, or else the result of a function that admits with None."""
        match node:
            case ast.Constant(value=False):
                return True
            case ast.Await():
                return self.hands_on(node.value, depth, names)
            case ast.IfExp():
                return self.hands_on(node.body, depth, names) and self.hands_on(node.orelse, depth, names)
            case ast.Call():
                callee = self.value_of(node.func)
                if node.args and callee is asyncio.wait_for:
                    return self.hands_on(node.args[0], depth, names)
                if node.args and (callee is asyncio.to_thread or callee is run_in_threadpool):
                    callee = self.value_of(node.args[0])
                return admits_with_none(callee, depth)
            case ast.Name(id=name) if name not in self.code.co_varnames[: self.code.co_argcount]:
                stores = [self._parents[use] for use in self._uses(name, ast.Store)]
                values = [each.value if isinstance(each, ast.Assign | ast.AnnAssign) else None for each in stores]
                return name in names or (bool(values) and all(self.hands_on(v, depth, (*names, name)) for v in values))
        return False

    def is_wasted(self, node: ast.AST, names: tuple[str, ...] = ()) -> bool:
        """Whether the value of an expression is dropped or only tested, so that nothing can await it."""
        match parent := self._parents[node]:
            case ast.Expr() | ast.If() | ast.While() | ast.Assert() | ast.UnaryOp():
                return True
            case ast.Compare():
                return not isinstance(parent.ops[-1], ast.In | ast.NotIn) or node is parent.left
            case ast.Call(func=ast.Name(id="bool")) | ast.Assign(targets=[ast.Attribute()]):
                return True
            case ast.BoolOp():
                is_only_tested = isinstance(parent.op, ast.And) and node is not parent.values[-1]
                return is_only_tested or self.is_wasted(parent, names)
            case ast.IfExp():
                return node is parent.test or self.is_wasted(parent, names)
            case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
                return self._is_name_wasted(name, names)
            case ast.NamedExpr(target=ast.Name(id=name)):
                return self.is_wasted(parent, names) and self._is_name_wasted(name, names)
        return False

    def _is_name_wasted(self, name: str, names: tuple[str, ...]) -> bool:
        if name in self.code.co_cellvars:  # An inner function may await it.
            return False
        return name in names or all(self.is_wasted(use, (*names, name)) for use in self._uses(name, ast.Load))

    def drops_verdict(self) -> bool:
        """Whether it lacks a `return`: it has no way to refuse, and what it calls can refuse only by its result."""
        if self.each(ast.Raise) or any(each is False for each in self.returned_constants()):
            return False
        values = [each.value.value if isinstance(each.value, ast.Await) else each.value for each in self.each(ast.Expr)]
        targets = [self.value_of(each.func) for each in values if isinstance(each, ast.Call)]
        callees = {callee: target is self.wrapped for target in targets if (callee := _function_of(target))}
        if any(callee.each(ast.Raise) and not callee.says_yes_or_no() for callee in callees):
            return False
        return any(
            callee.says_yes_or_no() or (is_wrapped and _COMPUTED in callee.returned_constants())
            for callee, is_wrapped in callees.items()
            if is_wrapped or len(callees) == 1
        )

    def says_yes_or_no(self) -> bool:
        returned = [each.value for each in self.each(ast.Return)] + [getattr(self.node, "body", None)]
        is_test = any(isinstance(each, ast.Compare | ast.BoolOp) for each in returned)
        return is_test or any(each is False for each in self.returned_constants())


def _place(node: ast.expr) -> tuple[int | None, ...]:
    return node.lineno, node.end_lineno, node.col_offset, node.end_col_offset


def _can_run_out(block: list[ast.stmt]) -> bool:
    """Whether a block may end with neither a `return` nor a `raise`."""
    match last := block[-1] if block else None:
        case ast.Return() | ast.Raise():
            return False
        case ast.If():
            return _can_run_out(last.body) or _can_run_out(last.orelse)
        case ast.With() | ast.AsyncWith():
            return _can_run_out(last.body) or any("suppress" in ast.unparse(item) for item in last.items)
        case ast.Try():
            return any(map(_can_run_out, [last.body + last.orelse, *(each.body for each in last.handlers)]))
    return True
