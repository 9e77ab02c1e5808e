"""Bumps of one expiry at a time against the parallel bump, before the residual is allocated."""

import numpy as np
import pytest

from lovcli.localvol.greeks.bumps import Bumps
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.risk.exposure import exposure_of
from lovcli.risk.quoted_vols import QuotedVols, vega_name
from tests.support import (
    PUT,
    contract,
    model_on,
    option_grid,
    pricer_factory,
    quotes_around,
    skewed,
    tanh,
)

EXPIRIES = [0.1, 0.25]
MARKET, SIZES = skewed(EXPIRIES), np.array([1.0, -2.0, 3.0])
BOOK = [
    contract("vanilla", 0.18, sign=PUT, american=True),
    contract("up_and_out", 0.18, barrier=125.0),
    contract("asian", 0.18),
]


@pytest.fixture(scope="module")
def bumps():
    options = option_grid(EXPIRIES, np.arange(80, 125, 4), american=False)
    quotes = quotes_around(options, pde_prices(MARKET, options).price, 0.02)
    quoted = QuotedVols(MARKET, quotes, LocalVolSettings())
    parallel = {"market_vega": quoted.bump(np.ones(len(quotes)))}
    return parallel | quoted.vega_by_expiry(quotes.options.t.tolist())


def risk_of(book, bumps):
    pricer_for = pricer_factory(MARKET, model_on(MARKET, tanh(0.3)), paths=512)
    return exposure_of(book, pricer_for, Bumps.of(MARKET, None).with_slopes(bumps))


def test_the_raw_vegas_of_the_expiries_add_up_to_the_parallel_one(bumps):
    risk = risk_of(BOOK, bumps)
    residual, warnings = risk.vega_residual(EXPIRIES, SIZES)
    gross = np.abs(SIZES * risk.greek("market_vega")).sum()
    # The bumps are one-sided, so curvature leaves a little besides the noise.
    assert abs(residual["market_vega"]) < 4 * residual["std_error"] + 0.005 * gross
    assert 0 < residual["largest_share"] < 0.02
    assert not warnings


def test_an_expiry_that_is_lost_shows_in_the_residual_though_the_rows_add_up(bumps):
    put, size, last = BOOK[:1], np.array([3.0]), vega_name(EXPIRIES[-1])
    lost = risk_of(put, bumps).vega_by_expiry(EXPIRIES, size)[0]["market_vega"][1]
    risk = risk_of(put, bumps | {last: bumps[last]._replace(moved=lambda units: MARKET)})
    rows, _ = risk.vega_by_expiry(EXPIRIES, size)
    assert rows["market_vega"].sum() == pytest.approx(risk.greek("market_vega")[0])
    residual, [warning] = risk.vega_residual(EXPIRIES, size)
    assert residual["market_vega"] == pytest.approx(3 * lost, rel=0.02)
    assert "For row 1," in warning
