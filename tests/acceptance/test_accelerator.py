"""A GPU gives the same prices as the CPU. These tests skip on a machine without one.

Shocks are drawn on the CPU, so both devices simulate the same paths, up to rounding.
"""

import numpy as np
import pandas as pd
import pytest

import lovcli
from lovcli.engine.device import resolve_device
from tests.acceptance.commands import CONTRACTS, SMOKE, price_book, prices_of, run
from tests.support import SAMPLE

pytestmark = pytest.mark.skipif(resolve_device("auto").type == "cpu", reason="there is no GPU")


def assert_same_paths(one, other, column="lov_price", error="std_error"):
    """Allow half a standard error, since rounding can move a few paths across a barrier.

    Prices from independent paths would typically differ by √2 standard errors.
    """
    allowed = 0.5 * one[error] + 1e-5 * one[column].abs() + 1e-7
    assert (one[error] > 0).any()
    np.testing.assert_array_less((one[column] - other[column]).abs(), allowed)


def test_a_books_prices_and_market_vegas_match_the_cpu(smoke_copy):
    on_cpu, on_gpu = (price_book(smoke_copy, CONTRACTS, "--device", d) for d in ("cpu", "auto"))
    assert_same_paths(on_cpu, on_gpu)
    assert_same_paths(on_cpu, on_gpu, "market_vega", "market_vega_std_error")


def test_a_model_trained_on_a_gpu_prices_like_one_trained_on_the_cpu(smoke, run_dir):
    run(SAMPLE, run_dir, *SMOKE, "--device", "auto")
    assert_same_paths(prices_of(smoke), prices_of(run_dir))
    settings = {"device": "cpu", "pricing": {"greeks": False}}
    book = pd.read_csv(CONTRACTS)
    assert_same_paths(*(lovcli.Run(r).price(book, settings=settings) for r in (smoke, run_dir)))
