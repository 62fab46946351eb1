"""`authenticate` admits whom the hook plainly admits, and nobody else."""

# ruff: noqa: RET503 (running off the end of a hook is what is tested)

import asyncio
import contextlib
import functools
import inspect
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import tenacity
from starlette.authentication import UnauthenticatedUser
from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse, Response
from structlog.testing import capture_logs

from bus import HandlerContinuation, ProblemDetails
from bus.http import asgi_app, get
from tests.support.fixtures import calling

GOOD = {"authorization": "good"}
USERS = {"good": "ada"}


@get("/secret")
def secret() -> str:
    return "the secret"


def token(request):
    return request.headers.get("authorization")


def raises(request, wanted="good"):
    if token(request) != wanted:
        raise HTTPException(401)


async def raises_async(request):
    await asyncio.sleep(0)
    raises(request)


def says_false(request):
    if token(request) != "good":
        return False


def says_which(request):
    return token(request) == "good"


async def says_which_async(request):
    return token(request) == "good"


def finds_user(request):
    return USERS.get(token(request))


def falls_through(request):
    if token(request) == "good":
        return True


async def returns_coroutine(request):
    return raises_async(request)


async def in_a_thread(request):
    return await asyncio.to_thread(raises, request)


def returns_early(request):
    with contextlib.nullcontext():
        if token(request) == "good":
            return
    raise HTTPException(401)


def only_with_a_token(request):
    if token(request):
        return finds_user(request)


def tokens():
    yield "good"


def looks_in_a_generator(request):
    if token(request) not in tokens():
        raise HTTPException(401)


@dataclass
class Guard:
    inner: object = raises

    def __call__(self, request):
        return self.inner(request)

    async def check(self, request):
        return self._check(request)

    def _check(self, request):
        raises(request)


def passing_on(hook):
    def wrapper(*arguments):
        with contextlib.nullcontext():
            return hook(*arguments)

    return wrapper


def awaiting(hook):
    @functools.wraps(hook)
    async def wrapper(request):
        result = hook(request)
        if inspect.isawaitable(result):
            result = await result
        return result

    return wrapper


def either_kind(hook):
    async def wrapper(request):
        if inspect.iscoroutinefunction(hook):
            await hook(request)
        else:
            hook(request)

    return wrapper


def raising(hook):
    @functools.wraps(hook)
    def wrapper(request):
        if not hook(request):
            raise HTTPException(401)

    return wrapper


def dropping(hook):
    @functools.wraps(hook)
    def wrapper(request):
        hook(request)

    return wrapper


def swallowing(hook):
    @functools.wraps(hook)
    def wrapper(request):
        try:
            return hook(request)
        except HTTPException:
            return None

    return wrapper


def spares_a_path(request):
    if request.url.path == "/health":
        return None
    return raises(request)


def spares_a_path_and_finds_user(request):
    if request.url.path == "/health":
        return None
    return finds_user(request)


def sourceless(source):
    exec(source, names := dict(globals()))
    return names["hook"]


CORRECT = [
    *(raises, raises_async, says_false, says_which, says_which_async, finds_user, falls_through, returns_coroutine),
    *(spares_a_path, spares_a_path_and_finds_user),
    lambda r: SimpleNamespace(is_authenticated=lambda: says_which(r)),
    lambda r: SimpleNamespace(is_authenticated=lambda: says_which_async(r)),
    lambda r: {"is_authenticated": says_which(r)},
    lambda r: [says_which(r), "why"],
    lambda r: says_which(r) and [7, 401],
    *(in_a_thread, returns_early, only_with_a_token, looks_in_a_generator),
    *(lambda r: raises(r, "good"), lambda r: USERS.get(token(r)), lambda r: raises_async(r)),
    lambda r: r.headers.get("authorization") and r.headers["authorization"] == "good",
    lambda r: None if token(r) != "good" else {"id": 1},
    lambda r: (finds_user(r), None),
    functools.partial(raises, wanted="good"),
    functools.partial(lambda check, r: check(r), raises),
    *(Guard(), Guard(finds_user), Guard().check),
    *(wrap(hook) for wrap in (passing_on, awaiting) for hook in (raises, raises_async, says_false, finds_user)),
    *(either_kind(raises_async), raising(says_which), dropping(raises), passing_on(awaiting(Guard()))),
    sourceless("def hook(request):\n raises(request)"),
]


def yields(request):
    raises(request)
    yield


async def yields_async(request):
    raises(request)
    yield


async def forgets_await(request):
    raises_async(request)


def trusts_a_coroutine(request):
    allowed = says_which_async(request)
    if not allowed:
        raise HTTPException(401)
    return True


def forgets_return(request):
    says_which(request)


def checks_only_some(request):
    if token(request):
        return raises(request)


MISTAKEN = [
    *(yields, yields_async, contextlib.contextmanager(yields), contextlib.asynccontextmanager(yields_async)),
    *(forgets_await, trusts_a_coroutine, forgets_return, checks_only_some, passing_on(forgets_await)),
    *(dropping(says_false), dropping(finds_user), dropping(raises_async), dropping(yields), swallowing(raises)),
    *(lambda r: raises, lambda r: PermissionError(), lambda r: PermissionError, lambda r: Response("no")),
    lambda r: token(r) and raises(r),
    lambda r: 401,
    lambda r: bool(says_which_async(r)),
    sourceless("def hook(request):\n return USERS.get(token(request))"),
]


async def statuses(bus, hook, *headers):
    async with calling(asgi_app(bus, authenticate=hook)) as web:
        return [(await web.get("/secret", headers=each)).status_code for each in headers]


async def test_a_correct_hook_admits_its_user_and_nobody_else_from_the_first_request(bus):
    for place, hook in enumerate(CORRECT):
        nobody, stranger, user = await statuses(bus, hook, {}, {"authorization": "bad"}, GOOD)
        assert {nobody, stranger} <= {401, 403} and user == 200, (place, hook)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
async def test_a_mistaken_hook_admits_nobody_and_the_log_says_once_how_to_mend_it(bus):
    for place, hook in enumerate(MISTAKEN):
        with capture_logs() as lines:
            assert await statuses(bus, hook, {}, {}) == [403, 403], (place, hook)
        assert ["return True or the user" in line["event"] for line in lines] == [True], (place, hook)


async def test_a_retried_hook_counts_as_itself_unless_the_retry_swallows_its_refusal(bus):
    retry = functools.partial(tenacity.retry, reraise=True, stop=tenacity.stop_after_attempt(1))
    for hook in (raises, raises_async):
        assert await statuses(bus, retry()(hook), {}, GOOD) == [401, 200]
        assert await statuses(bus, retry(retry_error_callback=lambda _: None)(hook), {}) == [403]
    assert await statuses(bus, retry()(finds_user), {}, GOOD) == [403, 200]


async def test_whatever_says_no_refuses(bus):
    plain = [False, "", 0, b"", [], {}, (False, "expired"), (None, "why"), ("Sign in", 401)]
    for verdict, status in [
        *((each, 403) for each in (*plain, UnauthenticatedUser(), HandlerContinuation.STOP)),
        (Response(status_code=401), 401),
        (RedirectResponse("/sign-in"), 307),
        (HTTPException(401), 401),
        (ProblemDetails(status=401), 401),
    ]:
        assert await statuses(bus, lambda _, verdict=verdict: verdict, {}) == [status], verdict
