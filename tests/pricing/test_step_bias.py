"""The bias of the time steps, on a contract whose true price a PDE gives."""

from dataclasses import replace

import numpy as np
import pytest

from lovcli.engine.grid import SimulationGrid
from lovcli.engine.settings import SimulationSettings
from lovcli.pricing.book import price_contracts, step_bias
from lovcli.pricing.pde import pde_price
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import Models, Trades, on_one_name
from lovcli.products.basket import Basket
from tests.support import CPU, QUOTE_DATE, contract, flat, model_on, skewed, with_dividends

T, AIM = 0.1, np.array([0.002])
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


@pytest.mark.parametrize("dividends", [(), (1.0,)], ids=["plain", "dividend"])
def test_the_bias_is_the_prices_distance_from_the_pde(dividends):
    local_vol = with_dividends(steep(), [0.04] * len(dividends), dividends)
    priced = price_contracts([ASIAN], pricers(local_vol)).loc[0]
    [bias], [error], [is_over] = step_bias(
        Trades.of(*on_one_name([ASIAN], pricers(local_vol))), AIM
    )
    expected = priced["lov_price"] - pde_price(CALL, local_vol)
    # The estimate leaves out terms of second order in the step.
    slack = 3 * np.hypot(error, priced["std_error"]) + 0.1 * abs(expected)
    assert abs(bias - expected) < slack < 0.3 * abs(expected)
    assert is_over


def test_a_basket_of_a_stocks_copies_has_that_stocks_bias():
    basket = Basket(("A", "B"), "worst", (0.5, 0.5), QUOTE_DATE, (100.0, 100.0))
    models = Models(lambda symbol: pricers(steep()), lambda symbols: np.ones((2, 2)))
    joint = step_bias(Trades.of({0: (replace(ASIAN, strike=1.08), basket)}, models), AIM / 100)
    alone = step_bias(Trades.of(*on_one_name([ASIAN], pricers(steep()))), AIM)
    slack = 4 * np.hypot(100 * joint.std_error, alone.std_error)
    assert abs(100 * joint.bias - alone.bias) < slack < abs(alone.bias) / 2


def test_substeps_divide_the_bias():
    exact = pde_price(CALL, steep())
    coarse, fine = (price_contracts([ASIAN], pricers(steep(), n)).loc[0] for n in (1, 4))
    expected = (coarse["lov_price"] - exact) / 4
    slack = 3 * fine["std_error"] + 0.2 * abs(expected)
    assert abs(fine["lov_price"] - exact - expected) < slack < abs(expected)


def test_flat_vol_has_none_and_a_plain_call_is_not_judged():
    trades = Trades.of(*on_one_name([ASIAN, CALL], pricers(flat())))
    bias, _, is_over = step_bias(trades, np.repeat(AIM, 2))
    assert abs(bias[0]) < 1e-5
    assert np.isnan(bias[1])
    assert not is_over.any()
