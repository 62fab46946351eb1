"""Keeps passwords and other credentials out of logs, spans, errors and pages."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from urllib.parse import unquote

MASK = "***"
# Up to the last @, because a password that was not escaped may hold any of @ / # ?.
_URL = re.compile(r"(://[^\s:/]*+:)(\S*)")
# A password that holds `&password=`. Digits before a ? or a comma are a port.
_LOGIN = re.compile(r"(://[^\s:/?\[]*+:)(?![0-9]*+[?,])[^\s@/]*+(?=@)")
_IN_QUERY = re.compile(r"([?&](\w*+%[\w%]*+|(?:ssl)?password)=)[^\s&]+", re.IGNORECASE)
_SECRET_PARAMETER = r"password|oauth_client_secret|scram_(?:client|server)_key"
_QUOTED = r"""'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+\""""
# In libpq's key=value form, only a space ends a bare value, and a backslash escapes even that.
_KEYWORD = re.compile(
    rf"((?:{_SECRET_PARAMETER}|passwd|pwd)\s*+=\s*+)(?!\*\*\*&)"
    rf"(?:(?=')(?:{_QUOTED})|(?:{_QUOTED})(?=[,;)]*+(?:\s|$))|(?:{_QUOTED})?(?:\\.|\S)++)",
    re.IGNORECASE | re.DOTALL,
)
# A header as a dict, JSON or a list of pairs prints it.
_PAIR = re.compile(rf"""(?:(['"])([\w.-]{{1,100}}+)\1: ?|\(b?(['"])([\w.-]{{1,100}}+)\3, )b?({_QUOTED})""")
_HEADER_LINE = re.compile(r"(authorization: *+(?:basic|bearer) ++)[\w.~+/=-]+", re.IGNORECASE)
_CREDENTIAL = re.compile(
    r"auth(?!or(?!i[sz]))|cookie|token|secret|passw|passphrase|passcode|pwd|credential|signature|jwt|bearer|assertion"
    r"|session(id)?$|(api|access|private|session|subscription|functions|app|application|client|consumer|service"
    r"|licen[sc]e|signing|encryption|master|admin|^x)key"
)
_SHORTEST = 6
"""A shorter value, such as "1" or "true", would be found in text that has nothing to do with it."""

_at_hand: ContextVar[tuple[Mapping[str, str], ...]] = ContextVar("bus.headers", default=())


def is_credential(name: str) -> bool:
    """Whether a header of this name holds a credential, however the name is cased and punctuated."""
    return bool(_CREDENTIAL.search(re.sub(r"[\W_]", "", name.lower())))


def credentials_in(headers: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Each credential whole, without a scheme such as "Bearer", and cookie by cookie."""
    for name, value in headers:
        if is_credential(name):
            yield from (value, value.rpartition(" ")[2])
            if "cookie" in name.lower():
                yield from (each.partition("=")[2].strip('" ') for each in value.split(";"))


def masked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: MASK if is_credential(name) else redact(value) for name, value in headers.items()}


def hide_credentials(headers: Mapping[str, str]) -> None:
    """For the rest of the current context, `redact` also hides the values of these headers' credentials."""
    if headers:
        _at_hand.set((*_at_hand.get(), headers))


@contextmanager
def hiding_credentials(headers: Mapping[str, str]) -> Iterator[None]:
    token = _at_hand.set((*_at_hand.get(), headers))
    try:
        yield
    finally:
        _at_hand.reset(token)


def redact(text: str) -> str:
    """`text` without the passwords of URLs and of `password=`, quoted credentials, and those of the message at hand."""
    values = {value for headers in _at_hand.get() for value in credentials_in(headers.items())}
    for value in sorted(values, key=len, reverse=True):
        if len(value) >= _SHORTEST:
            text = text.replace(value, MASK)
    text = _HEADER_LINE.sub(rf"\1{MASK}", _PAIR.sub(_hide_in_pair, text))
    # Hide a password in the query first: an @ in it would be taken for the end of `user:password@`.
    text = _IN_QUERY.sub(_hide_in_query, _LOGIN.sub(rf"\1{MASK}", text))
    return _KEYWORD.sub(rf"\1{MASK}", _URL.sub(_hide_in_url, text))


def _hide_in_query(found: re.Match[str]) -> str:
    """The name may be written with percent escapes."""
    return found[1] + MASK if re.search(_SECRET_PARAMETER, unquote(found[2]).lower()) else found[0]


def _hide_in_url(found: re.Match[str]) -> str:
    _, at, host = found[2].rpartition("@")
    return f"{found[1]}{MASK}@{host}" if at else found[0]


def _hide_in_pair(found: re.Match[str]) -> str:
    if not is_credential(found[2] or found[4]):
        return found[0]
    quote = found[5][0]
    return f"{found[0].removesuffix(found[5])}{quote}{MASK}{quote}"
