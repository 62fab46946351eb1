"""Keeps passwords out of logs, spans and errors."""

import re

# Up to the last @, because a password that was not escaped may hold any of @ / # ?.
_URL = re.compile(r"(://[^\s:/]*+:)(\S*)")
_IN_QUERY = re.compile(r"([?&](?:ssl)?password=)[^\s&]+", re.IGNORECASE)
_KEYWORD = re.compile(
    r"""((?:password|passwd|pwd)\s*+=\s*+)(?:'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+"|[^\s&]+)""", re.IGNORECASE
)


def _hide_in_url(found: re.Match[str]) -> str:
    _, at, host = found[2].rpartition("@")
    return f"{found[1]}***@{host}" if at else found[0]


def redact(text: str) -> str:
    """`text` with the password of every URL and of every `password=` hidden."""
    # Hide a password in the query first: an @ in it would be taken for the end of `user:password@`.
    text = _IN_QUERY.sub(r"\1***", text)
    return _KEYWORD.sub(r"\1***", _URL.sub(_hide_in_url, text))
