import pytest

from tests.market.synthetic import make_chain


@pytest.fixture(scope="session")
def _priced_once():
    return make_chain()


@pytest.fixture
def chain(_priced_once):
    """42 sound synthetic quotes on three expiries."""
    return _priced_once.copy()


@pytest.fixture
def save(tmp_path):
    """Write a frame, text or bytes to a file, and give its path."""

    def write(content, name="chain.csv", **options):
        if hasattr(content, "to_csv"):
            content = content.to_csv(index=False, **options)
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
