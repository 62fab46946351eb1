"""HTTP endpoints that run the same plan as a queued message. Importing this loads no web framework."""

from bus.http.decorators import delete, empty_response, get, patch, post, put
from bus.http.mounting import asgi_app
from bus.model.results import CreationResponse

__all__ = ["CreationResponse", "asgi_app", "delete", "empty_response", "get", "patch", "post", "put"]
