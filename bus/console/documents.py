"""The documents' page: the types, the documents of one, or one document as it is stored."""

from starlette.requests import Request
from starlette.responses import Response

from bus.console.display import MAX_SHOWN
from bus.console.inputs import database_of
from bus.console.rendering import page
from bus.postgres.tables.browsing import COUNTED, count_documents, list_documents, read_document
from bus.worker.worker import Worker

PAGE = 50


async def browse(request: Request) -> Response:
    worker: Worker = request.app.state.worker
    database = database_of(worker)
    type, id, prefix, after = (request.query_params.get(name, "") for name in ("type", "id", "prefix", "after"))
    if not type:
        declared = {kind.name: 0 for kind in worker.node.application.catalog.documents.values()}
        counts = declared | await count_documents(database)
        return page(request, "document_types", counts=sorted(counts.items()), most=COUNTED)
    if id and (stored := await read_document(database, type, id, MAX_SHOWN + 1)):
        return page(request, "document", type=type, id=id, stored=stored)
    prefix = id or prefix
    found = await list_documents(database, type, prefix=prefix, after=after, limit=PAGE + 1)
    return page(
        request,
        "documents",
        404 if id else 200,
        type=type,
        id=id,
        prefix=prefix,
        documents=found[:PAGE],
        after=after,
        later=found[PAGE - 1].id if len(found) > PAGE else None,
    )
