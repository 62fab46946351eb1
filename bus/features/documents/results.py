"""What a returned Save, Insert or Delete does."""

from bus.handling.apply_results import Deciding, Result
from bus.model.results import Delete, DocumentResult, Insert
from bus.planning.plan import Step
from bus.store.documents import change_document


def _apply(decision: Deciding, result: DocumentResult, _step: Step) -> None:
    if isinstance(result, Delete):
        change_document(decision.changes, "delete", result.document)
    else:
        change_document(decision.changes, "insert" if isinstance(result, Insert) else "save", result.document)


# One entry for all three, so that they take effect in the order that they were returned.
RESULTS = [Result(DocumentResult, _apply, pure=False)]
