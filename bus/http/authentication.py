"""Asking an `authenticate` hook about a request. Whatever does not plainly admit the request refuses it."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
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
from bus.text.spelling import with_article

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
        elif verdict is None or await _admits(verdict):
            return verdict
        raise HTTPException(403, "The request is not allowed.")

    def _mistake(self, verdict: object) -> str | None:
        if self._never_runs:
            return f"calls `{self._never_runs}` without awaiting or iterating it, so that check never runs"
        if verdict is None and not self._admits_with_none:
            return "returned None, which admits only from a hook whose code shows that it returns no other value"
        if isinstance(verdict, _NOT_YET_RUN) or inspect.isroutine(verdict):
            return f"returned {_kind(verdict)}, which has not run. Call and await it, and do not use `yield`"
        if isinstance(verdict, Response | BaseException):
            return f"returned {_kind(verdict)}, which is no user"
        if type(verdict) is int and verdict in (401, 403):
            return f"returned {verdict}, which is taken for a status. If it is a user's id, return {{'id': {verdict}}}"
        return None

    # The code is read at the first request, since a function that the hook calls may be defined after the mount.
    @cached_property
    def _never_runs(self) -> str | None:
        return call_that_never_runs(self._hook)

    @cached_property
    def _admits_with_none(self) -> bool:
        return admits_with_none(self._hook)


def _kind(value: object) -> str:
    return with_article(type(value).__name__)


async def _admits(verdict: object) -> bool:
    items = [verdict]
    # As in (False, "expired"), (None, error) or ("Sign in", 401). A list of numbers is a list of ids.
    if type(verdict) is tuple or (type(verdict) is list and any(type(item) is not int for item in verdict)):
        if not verdict or not await _admits(verdict[0]) or any(item in (401, 403) for item in verdict[1:]):
            return False
        items = list(verdict[1:])
    for item in items:
        if _says_no(item) or not await _is_signed_in(item):
            return False
    return bool(verdict)


async def _is_signed_in(user: object) -> bool:
    """The anonymous users of Starlette and Django are truthy, and so is a method."""
    flag = getattr(user, "is_authenticated", user.get("is_authenticated", True) if isinstance(user, Mapping) else True)
    if callable(flag):
        flag = flag()
    return bool(await flag if inspect.isawaitable(flag) else flag)


def _says_no(value: object) -> bool:
    return (
        value is False
        or value is HandlerContinuation.STOP
        or isinstance(value, Response | BaseException | ProblemDetails)
        or (isinstance(value, HTTPStatus) and value >= 300)
        or inspect.isawaitable(value)
    )
