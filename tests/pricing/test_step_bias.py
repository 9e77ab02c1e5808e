"""Prices less the bias of the time steps, on a contract whose true price a PDE gives."""

from dataclasses import replace

import numpy as np
import pytest

from lovcli.calibration.targets import ContractQuotes
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.settings import SimulationSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.greeks.bumps import with_log_vols_moved
from lovcli.market.correlation import Correlation
from lovcli.pricing.book import price_contracts, prices
from lovcli.pricing.pde import pde_price
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import Models, Trades
from lovcli.products.basket import Basket
from lovcli.settings import CalibrationSettings
from tests.support import (
    CPU,
    QUOTE_DATE,
    ScaledVariance,
    contract,
    flat,
    model_on,
    pricer_factory,
    skewed,
    with_dividends,
)

T = 0.1
# An average of one close is a European call, but it is priced from raw payoffs.
ASIAN = contract("asian", T, strike=108.0, closes=(T,))
CALL = contract("vanilla", T, strike=108.0)


def steep():
    local_vol = skewed()
    log_vols = np.log(0.25) - 1.2 * np.tanh(local_vol.surface.knots) * np.ones((3, 1))
    return replace(local_vol, surface=replace(local_vol.surface, log_vols=log_vols))


def pricers(local_vol, substeps=1):
    model = model_on(local_vol, {"sensitivity": {"kind": "zero"}})

    def pricer_for(dates):
        grid = SimulationGrid.build(local_vol, dates, SimulationSettings(), CPU, substeps=substeps)
        return Pricer(model, grid, PricingSettings(paths=32768), seed=0)

    return pricer_for


def assert_unbiased(priced, exact):
    """The bias that was taken out is many times the error that is left."""
    assert abs(priced["lov_price"] - exact) < 3 * priced["std_error"] < abs(priced["step_bias"]) / 2


@pytest.mark.parametrize("dividends", [(), (1.0,)], ids=["plain", "dividend"])
def test_a_price_from_raw_payoffs_is_the_pdes(dividends):
    local_vol = with_dividends(steep(), [0.04] * len(dividends), dividends)
    priced = price_contracts([ASIAN], pricers(local_vol)).loc[0]
    assert_unbiased(priced, pde_price(CALL, local_vol))
    assert priced["lv_price"] == priced["lov_price"]


def test_so_is_that_of_a_basket_of_a_stocks_copies():
    basket = Basket(("A", "B"), "worst", (0.5, 0.5), QUOTE_DATE, (100.0, 100.0))
    models = Models(lambda symbol: pricers(steep()), lambda symbols: Correlation(np.ones((2, 2))))
    priced = prices(Trades.of({0: (replace(ASIAN, strike=1.08), basket)}, models)).table.loc[0]
    assert_unbiased(priced, pde_price(CALL, steep()) / 100)


def test_substeps_divide_the_bias_and_leave_the_price():
    coarse, fine = (price_contracts([ASIAN], pricers(steep(), n)).loc[0] for n in (1, 4))
    expected = coarse["step_bias"] / 4
    slack = 3 * fine["step_bias_std_error"] + 0.2 * abs(expected)
    assert abs(fine["step_bias"] - expected) < slack < abs(expected)
    assert abs(fine["lov_price"] - pde_price(CALL, steep())) < 3 * fine["std_error"]


def test_a_models_shift_loses_its_bias_too_in_a_price_and_in_a_fit_to_quotes():
    """The model is local vol at 1.7 times the variance, whose price the PDE gives."""
    local_vol, corridors = steep(), model_on(steep(), {}).corridors
    model = ScaledVariance(corridors, scale=1.7)
    exact = pde_price(CALL, with_log_vols_moved(local_vol, np.log(1.7) / 2))
    pricer_for = pricer_factory(local_vol, model, paths=65536)
    priced = price_contracts([ASIAN], pricer_for).loc[0]
    assert_unbiased(priced, exact)

    grid, one = pricer_for(np.array([T])).grid, np.ones(1)
    local = pde_price(CALL, local_vol) * one
    quotes = ContractQuotes([ASIAN], one, one, local, grid, CalibrationSettings())
    [fitted_to] = quotes.on_common_shocks(model, 2**18, seeded(0, Stream.TRAINING))(model)
    bias_of_the_shift = (
        priced["step_bias"] - price_contracts([ASIAN], pricers(local_vol))["step_bias"][0]
    )
    assert abs(fitted_to - exact) < abs(bias_of_the_shift) / 3


def test_flat_vol_has_none_and_a_plain_call_has_no_figure():
    biases = price_contracts([ASIAN, CALL], pricers(flat()))["step_bias"]
    assert abs(biases[0]) < 1e-5
    assert np.isnan(biases[1])


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    model = model_on(skewed(), {"kind": "pdv"})
    book = [contract("up_and_out", T, barrier=112.0), contract("asian", T)]
    book += [
        contract(
            "autocallable",
            T,
            closes=(T / 2, T),
            coupon=0.02,
            barrier=92.0,
            strike=100.0,
            autocall_level=102.0,
        )
    ]
    tables = [
        price_contracts(book, pricer_factory(skewed(), model, seed, paths=2048))
        for seed in range(60)
    ]
    figures = np.array([table[["lov_price", "std_error"]] for table in tables])
    ratios = figures[..., 0].std(axis=0, ddof=1) / np.sqrt((figures[..., 1] ** 2).mean(axis=0))
    # Sixty seeds measure a spread to 9%.
    assert ratios == pytest.approx(1.0, abs=0.27)
