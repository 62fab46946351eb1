import pytest


@pytest.fixture(autouse=True)
def _empty_calls(request):
    """Handlers in these modules note what they do in a module-level `calls`."""
    getattr(request.module, "calls", []).clear()
