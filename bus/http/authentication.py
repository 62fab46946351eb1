"""Asking a mount's hook and the service's own function about a request. What does not plainly admit it refuses."""

import inspect
import traceback
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AsyncContextDecorator, ContextDecorator
from functools import cached_property, partial
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from bus.errors import ProblemDetails, ProblemException, UnavailableException, limit_passed
from bus.handling.call_step import StepRunner
from bus.http.callers import Admitted, WatchedRequest, caller_id
from bus.http.hook_code import admits_with_none, call_that_never_runs
from bus.http.responses import answer_for_error
from bus.model.results import HandlerContinuation
from bus.planning.caller import CallerPlan
from bus.planning.plan import REQUEST
from bus.runtime.client import Bus
from bus.telemetry.logs import log
from bus.text.spelling import with_article

Authenticate = Callable[[Request], object]

_NOT_YET_RUN = (Iterator, AsyncIterator, ContextDecorator, AsyncContextDecorator, Future, partial, type)
_NEVER_RUNS = "calls `{}` without awaiting or iterating it, so that check never runs"
_HOW = "To admit a request, return True or the user. To refuse it, return False or raise HTTPException."


class Refused(Exception):
    """Carries the response to send."""

    def __init__(self, response: Response) -> None:
        self.response = response


class Authenticator:
    """A mount's hook guards every path. Behind it, the service's function names the caller."""

    def __init__(self, bus: Bus, hook: Authenticate | None, acting_as: object = None) -> None:
        """`acting_as` is the test kit's stand-in for what the function would return."""
        self._bus = bus
        self._plan = bus._application.caller
        self._hook = None if hook is None else _Hook(hook)
        self._acting_as = acting_as
        self.is_set_up = hook is not None or self._plan is not None

    async def admit(self, request: WatchedRequest, *, needs_caller: bool, takes_caller: bool) -> Admitted:
        """Raises unless the request may go on."""
        request.read.clear()
        by_hook = await self._hook.admit(request) if self._hook else None
        caller = None
        if self._plan is not None and (needs_caller or takes_caller):
            caller = await self._caller(self._plan, request)
            if caller is None and needs_caller:
                raise HTTPException(401, "Send valid credentials.", {"www-authenticate": _challenge(self._plan)})
        request.read_by_hook = frozenset(request.read)
        return Admitted(by_hook, caller)

    async def _caller(self, plan: CallerPlan, request: Request) -> object:
        runner = StepRunner(self._bus._node.pipeline.host, {REQUEST: request})
        try:
            caller = await _verdict(await runner.call(plan.step) if self._acting_as is None else self._acting_as)
            if caller is None or caller is False or not await _is_signed_in(caller):
                return None
            mistake = self._mistake(plan, caller)
        except (HTTPException, ProblemException, Refused, ClientDisconnect, UnavailableException):
            raise
        except Exception as error:
            if limit_passed(error):
                raise
            # Its text may quote a credential in a form that nothing could recognise, such as a decoded password.
            frames = "".join(traceback.format_tb(error.__traceback__))
            log.error("Authentication failed", function=plan.step.name, error=type(error).__name__, exception=frames)
        else:
            if mistake is None:
                return caller
            log.error(f"Refused a request, because `authenticate` {mistake}", function=plan.step.name)
        raise Refused(answer_for_error(Exception()).response())

    def _mistake(self, plan: CallerPlan, caller: object) -> str | None:
        if self._never_runs:
            return _NEVER_RUNS.format(self._never_runs)
        if not isinstance(caller, plan.classes):
            return f"returned {_kind(caller)}. Return {with_article(plan.classes[0].__name__)}, or None for a stranger"
        if not caller_id(caller).strip():
            return f"returned {_kind(caller)} with no id. Give it a str, int or UUID, or return None for a stranger"
        return None

    @cached_property
    def _never_runs(self) -> str | None:
        return call_that_never_runs(self._plan.step.function) if self._plan else None


def _challenge(plan: CallerPlan) -> str:
    """What a 401 must have as its WWW-Authenticate."""
    scheme = plan.declared.scheme
    name = "ApiKey" if scheme["type"] == "apiKey" else str(scheme.get("scheme", "bearer")).capitalize()
    return 'Basic realm="api"' if name == "Basic" else name


async def _verdict(result: object) -> object:
    """A function's result, awaited. Raises it if it is a refusal that says what to answer."""
    while inspect.isawaitable(result):
        result = await result
    if isinstance(result, HTTPException | ProblemException):
        raise result
    if isinstance(result, ProblemDetails):
        raise ProblemException(result)
    if isinstance(result, Response) and result.status_code >= 300:
        raise Refused(result)
    return result


class _Hook:
    """No annotation says what it returns, so any result that could mean "no" is taken so."""

    def __init__(self, hook: Authenticate) -> None:
        self._hook = hook
        self._logged: set[str] = set()

    async def admit(self, request: Request) -> object:
        """What the hook returned, which may be the caller. Raises unless that admits the request."""
        verdict = await _verdict(self._hook(request))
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
            return _NEVER_RUNS.format(self._never_runs)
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
