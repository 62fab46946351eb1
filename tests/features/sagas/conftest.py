import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.features.sagas import shop


@pytest.fixture
def deals(service):
    shop.calls.clear()
    shop.gates.clear()
    return lambda **sections: service([shop.__name__], **sections)
