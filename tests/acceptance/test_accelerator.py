"""On a machine with a GPU, it gives the CPU's numbers. Without one these tests skip.

Shocks are drawn on the CPU, so both devices walk the same paths and differ only by rounding.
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
    """Other paths would differ by √2 errors. Rounding only tips the odd path over a barrier."""
    allowed = 0.5 * one[error] + 1e-5 * one[column].abs() + 1e-7
    assert (one[error] > 0).any()
    np.testing.assert_array_less((one[column] - other[column]).abs(), allowed)


def test_a_book_and_its_greeks_are_the_cpus(smoke_copy):
    on_cpu, on_gpu = (price_book(smoke_copy, CONTRACTS, "--device", d) for d in ("cpu", "auto"))
    assert_same_paths(on_cpu, on_gpu)
    assert_same_paths(on_cpu, on_gpu, "market_vega", "market_vega_std_error")


def test_a_model_trained_on_a_gpu_prices_on_the_cpu_as_the_cpus_own_does(smoke, run_dir):
    run(SAMPLE, run_dir, *SMOKE, "--device", "auto")
    assert_same_paths(prices_of(smoke), prices_of(run_dir))
    settings = {"device": "cpu", "pricing": {"greeks": False}}
    book = pd.read_csv(CONTRACTS)
    assert_same_paths(*(lovcli.Run(r).price(book, settings=settings) for r in (smoke, run_dir)))
