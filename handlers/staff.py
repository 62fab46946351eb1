"""Who may use the routes that are not public: whoever has a token in STAFF_TOKENS, as in `ada=TOKEN,bo=TOKEN`."""

import os
import secrets

from msgspec import Struct
from starlette.requests import Request

from bus import Options
from bus.http import get


class Staff(Struct, frozen=True):
    id: str


def authenticate(request: Request) -> Staff | None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    for entry in os.environ.get("STAFF_TOKENS", "").split(","):
        name, _, token = entry.strip().partition("=")
        if token and scheme.lower() == "bearer" and secrets.compare_digest(given.encode(), token.encode()):
            return Staff(name)
    return None


def configure(options: Options) -> None:
    options.authenticate(authenticate, public_openapi=True)


@get("/me")
def who_am_i(caller: Staff) -> Staff:
    return caller
