"""Asking an `authenticate` hook about a request. Whatever does not plainly admit the request refuses it."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from contextlib import AsyncContextDecorator, ContextDecorator
from functools import cached_property, partial
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from bus.errors import ProblemDetails, ProblemException
from bus.http.hook_code import admits_with_none, call_that_never_runs
from bus.model.results import HandlerContinuation
from bus.telemetry.logs import log

Authenticate = Callable[[Request], object]

_NOT_YET_RUN = (Iterator, AsyncIterator, ContextDecorator, AsyncContextDecorator, Future, partial, type)
_HOW = "To admit a request, return True or the user. To refuse it, return False or raise HTTPException."


class Refused(Exception):
    """The hook returned the response to send."""

    def __init__(self, response: Response) -> None:
        self.response = response


class Authenticator:
    def __init__(self, hook: Authenticate) -> None:
        self._hook = hook
        self._logged: set[str] = set()

    async def admit(self, request: Request) -> object:
        """What the hook returned, which may be the caller. Raises unless that admits the request."""
        verdict = self._hook(request)
        while inspect.isawaitable(verdict):
            verdict = await verdict
        if isinstance(verdict, HTTPException | ProblemException):
            raise verdict
        if isinstance(verdict, ProblemDetails):
            raise ProblemException(verdict)
        if isinstance(verdict, Response) and verdict.status_code >= 300:
            raise Refused(verdict)
        if mistake := self._mistake(verdict):
            if mistake not in self._logged:
                self._logged.add(mistake)
                name = getattr(self._hook, "__qualname__", type(self._hook).__name__)
                log.warning(f"Refused a request, because `authenticate` {mistake}. {_HOW}", hook=name)
        elif verdict is None or _admits(verdict):
            return verdict
        raise HTTPException(403, "The request is not allowed.")

    def _mistake(self, verdict: object) -> str | None:
        if self._never_runs:
            return f"calls `{self._never_runs}` without awaiting or iterating it, so that check never runs"
        if verdict is None and not self._admits_with_none:
            return "returned None, which admits only from a hook whose code shows that it returns no other value"
        if isinstance(verdict, _NOT_YET_RUN) or inspect.isroutine(verdict):
            return f"returned a {type(verdict).__name__}, which has not run. Call and await it, and do not use `yield`"
        if isinstance(verdict, Response | BaseException):
            return f"returned a {type(verdict).__name__}, which is no user"
        return None

    # The code is read at the first request, since a function that the hook calls may be defined after the mount.
    @cached_property
    def _never_runs(self) -> str | None:
        return call_that_never_runs(self._hook)

    @cached_property
    def _admits_with_none(self) -> bool:
        return admits_with_none(self._hook)


def _admits(verdict: object) -> bool:
    if type(verdict) is tuple and verdict:  # As in (False, "expired"), (None, error) or ("Sign in", 401).
        rest = [item for item in verdict[1:] if item is not None]
        return _admits(verdict[0]) and not any(_says_no(item) or item in (401, 403) for item in rest)
    return bool(verdict) and not _says_no(verdict)


def _says_no(value: object) -> bool:
    return (
        value is False
        or value is HandlerContinuation.STOP
        or isinstance(value, Response | BaseException | ProblemDetails)
        or (isinstance(value, HTTPStatus) and value >= 300)
        or inspect.isawaitable(value)
        or not getattr(value, "is_authenticated", True)  # The anonymous users of Starlette and Django are truthy.
    )
