import pytest

from tests.market.synthetic import make_chain


@pytest.fixture(scope="session")
def _priced_once():
    return make_chain()


@pytest.fixture
def chain(_priced_once):
    """42 sound synthetic quotes on three expiries."""
    return _priced_once.copy()
