"""Every exception that the bus raises on purpose, and the problem that a step can refuse a message with."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from msgspec import Struct

E = TypeVar("E", bound=Exception)


class ProblemDetails(Struct, frozen=True, kw_only=True):
    """A refusal with a reason, in the terms of RFC 9457."""

    detail: str | None = None
    status: int = 400
    title: str | None = None
    type: str = "about:blank"
    instance: str | None = None
    extensions: dict[str, Any] = {}


class BusException(Exception):
    """The parent of the exceptions below."""


class ConfigurationException(BusException):
    """The configuration, the handlers or the database cannot be used as they are."""

    def __init__(self, mistakes: str | Iterable[str]) -> None:
        self.mistakes = [mistakes] if isinstance(mistakes, str) else list(dict.fromkeys(mistakes))
        if len(self.mistakes) == 1:
            super().__init__(self.mistakes[0])
        else:
            super().__init__(f"{len(self.mistakes)} mistakes:" + "".join(f"\n- {m}" for m in self.mistakes))


@contextmanager
def collecting(mistakes: list[str]) -> Iterator[None]:
    """Note the mistakes and go on, so that all can be reported together."""
    try:
        yield
    except ConfigurationException as error:
        mistakes += error.mistakes


def past_limit(limit: str | None, error: E) -> E:
    """Note on an error which limit was passed. A subclass would change the name that dead letters are filed under."""
    vars(error)["_limit"] = limit
    return error


def limit_passed(error: Exception) -> str | None:
    limit = vars(error).get("_limit") if isinstance(error, BusException | TimeoutError) else None
    return limit if isinstance(limit, str) else None


class InvalidMessageException(BusException, ValueError):
    """A message, event or id cannot be encoded or decoded, or is past a limit."""


class InvalidIdException(InvalidMessageException):
    """An id, natural key, tag or indexed value cannot be stored. Over HTTP that is the caller's mistake."""


class InvalidSearchException(InvalidIdException):
    """A field, value, limit or cursor of `find` is wrong. Over HTTP those too come from the caller."""


class ConcurrencyException(BusException):
    """What a decision was based on has changed. The attributes are None for a consistency boundary.

    For a document, the versions are its revisions.
    """

    def __init__(
        self,
        message: str = "Another writer committed first",
        *,
        stream_id: str | None = None,
        expected_version: int | None = None,
        actual_version: int | None = None,
    ) -> None:
        super().__init__(message)
        self.stream_id = stream_id
        self.expected_version = expected_version
        self.actual_version = actual_version
        # Versions only grow, so no retry can meet a version that the caller fixed and the stream has passed.
        self._hopeless = False
        self._document: tuple[str, str] | None = None

    @classmethod
    def _of_stream(cls, stream_id: str, expected: int, actual: int, *, fixed: bool) -> "ConcurrencyException":
        wanted = "not to exist" if expected == 0 else f"at version {expected}"
        error = cls(
            f"Expected stream {stream_id!r} {wanted}, but it is at version {actual}",
            stream_id=stream_id,
            expected_version=expected,
            actual_version=actual,
        )
        if expected == actual:
            error.args = (
                f"The events of stream {stream_id!r} that were read have been rolled back, and others stored",
            )
        error._hopeless = fixed and actual > expected
        return error


class StreamLockedException(BusException):
    """Another transaction held a stream for longer than `lock_timeout`."""


class StreamArchivedException(BusException):
    """An event was appended after `Archived`."""


class DuplicateNaturalKeyException(BusException):
    """Another stream has this natural key, or another document this value in a unique field."""

    _claims: tuple[str, ...] = ()
    """For documents: the unique values, of which at least one is taken."""


class KeyTakenMeanwhile(ConcurrencyException, DuplicateNaturalKeyException):
    """The key was free when it was looked up, so another attempt will find the stream that has taken it."""


class UnknownEventException(BusException):
    """An event matches no class that this process knows."""

    _found: tuple[str, str] | None = None
    """If it was read from a stream: its name, and a sentence that says where."""


class RequiredDataMissingException(BusException):
    """A required aggregate does not exist, and its parameter says `OnMissing.RAISE`."""


class NoRouteException(BusException):
    """A message has neither a route nor a handler."""


class ProblemException(BusException):
    """A step stopped an invoked message with a problem."""

    def __init__(self, problem: ProblemDetails) -> None:
        super().__init__(problem.detail or problem.title or f"Stopped with status {problem.status}")
        self.problem = problem


class RemoteException(BusException):
    """The handler of a remote `invoke` failed. `error_type` names the exception that it raised."""

    def __init__(self, error_type: str, message: str) -> None:
        super().__init__(f"{error_type}: {message}")
        self.error_type = error_type


class UnavailableException(BusException):
    """PostgreSQL or RabbitMQ could not be reached. Nothing was committed."""


class OutcomeUnknownException(BusException):
    """The work was sent but no answer came, so it may have committed. Repeat it with the same message id."""
