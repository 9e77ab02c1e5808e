from tests.market.conftest import _priced_once, chain  # noqa: F401
