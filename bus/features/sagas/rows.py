"""What is stored of an instance besides its state."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from bus.model.document_rows import document_lock
from bus.model.unit import Write

StepOutcome = Literal["started", "handled", "completed", "late", "rejected", "ignored"]


class Notes(Struct, frozen=True, omit_defaults=True):
    """Kept with its document, as JSON, so a field may be added (with a default) but never renamed."""

    instance: str
    """Tells it from an earlier or a later saga with the same id."""
    trace: dict[str, str] = {}
    """The headers of the span that started it."""
    parents: dict[str, str] = {}
    """The sagas that led to its start: each one's id by its name, the outermost first."""


class SagaStep(Write, frozen=True, kw_only=True):
    """One entry of an instance's history, and what that means for its timeouts. The document's write guards it."""

    kind = "saga_step"

    service: str
    saga: str
    id: str
    instance: str
    is_first: bool
    keep: float | None
    """If it completes the instance: for how many seconds that is kept."""
    message_id: str
    message_type: str
    method: str | None
    outcome: StepOutcome
    detail: str | None
    sent: list[str]
    trace_id: str | None
    last_due: datetime | None
    """When the latest of its new timeouts is due."""

    def locks(self) -> list[str]:
        return [document_lock(self.saga, self.id)]
