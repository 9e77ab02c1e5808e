"""PDE prices against published values, closed forms and QuantLib."""

import numpy as np
import pytest

from lovcli.localvol.black import black_price, tree_price
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.prices import black_vols, pde_prices
from lovcli.localvol.surface import Surface
from lovcli.localvol.tables import boundary_table, curves, surface_table
from tests import quantlib
from tests.support import CALL, PUT, flat, option_grid, options, skewed, with_dividends


# Cases from QuantLib's and AQFED's tests, recomputed with QuantLib 1.44 and good to 2e-5.
@pytest.mark.parametrize(
    ("spot", "strike", "rate", "dividend_yield", "vol", "t", "european", "american"),
    [
        (100, 100, 0.05, 0.05, 0.25, 1, 9.4624925962, 9.5694452989),
        (100, 100, 0.075, 0.05, 0.25, 1, 8.2178245958, 8.5849357391),
        (80, 100, 0.04, 0, 0.3, 0.75, 20.0668356969, 21.0861260333),
        (100, 100, 0.1, 0.001, 0.1, 3, 0.2618624760, 1.7910320544),
        (100, 95, 0.075, 0.05, 0.25, 1, 6.0400351567, 6.2786855457),
    ],
)
def test_high_precision_american_puts(
    spot, strike, rate, dividend_yield, vol, t, european, american
):
    found = pde_prices(flat(vol, rate, dividend_yield, spot), options(t, strike, PUT))
    assert found.price[0] == pytest.approx(american, abs=0.001)
    assert found.european[0] == pytest.approx(european, abs=0.001)


# Haug, Haug and Lewis's and Vellekoop's cases, as AQFED's tests hold them.
@pytest.mark.parametrize(
    ("rate", "vol", "t", "times", "amounts", "strikes", "published"),
    [
        (0.06, 0.3, 1, [0.5], [7], [50, 100, 150, 200], [46.225952, 11.106242, 1.470712, 0.160225]),
        (0.0, 0.3, 1, [0.9], [7], [50, 100, 150, 200], [43.248456, 9.074800, 1.062529, 0.104739]),
        (
            0.06,
            0.25,
            7,
            np.arange(7) + 0.9,
            [6, 6.5, 7, 7.5, 8, 8, 8],
            np.arange(50, 151, 10),
            [
                *(34.196640, 30.493961, 27.213938, 24.312979, 21.748855, 19.482286),
                *(17.477622, 15.703008, 14.130259, 12.734603, 11.494355),
            ],
        ),
    ],
)
def test_european_calls_with_cash_dividends(rate, vol, t, times, amounts, strikes, published):
    model = with_dividends(flat(vol, rate), times, amounts)
    found = pde_prices(model, options(t, strikes, CALL, american=False))
    assert found.price == pytest.approx(published, abs=0.005)


# Computed with QuantLib 1.44, good to 1e-3: strikes 70, 100 and 130, and a dividend of 7.
@pytest.mark.parametrize(
    ("ex_time", "calls", "puts"),
    [
        (0.1, [30.469817, 10.689016, 3.170472], [1.558, 12.806, 36.679]),
        (0.5, [32.460810, 11.656449, 3.459538], [1.715, 12.903, 35.094]),
        (0.9, [34.456590, 13.930762, 4.381947], [1.837, 12.543, 33.278]),
    ],
)
def test_americans_with_a_cash_dividend(ex_time, calls, puts):
    model = with_dividends(flat(0.3, 0.06), [ex_time], [7])
    found = pde_prices(model, option_grid([1.0], [70, 100, 130]))
    assert found.price == pytest.approx([*calls, *puts], abs=0.005)


def test_call_exercised_the_day_before_expiry_for_a_dividend():
    model = with_dividends(flat(0.2, 0.0, spot=2900), [27 / 365], [40])
    assert pde_prices(model, options(28 / 365, 2800, CALL)).price[0] == pytest.approx(
        124.303, abs=0.005
    )


def test_an_expiry_on_the_ex_date_sees_the_drop():
    model = with_dividends(flat(), [0.5], [5])
    found = pde_prices(model, options(0.5, 100, CALL))
    after, before = black_price(flat().carry, options(0.5, [105, 100], CALL), 0.3)
    assert (found.european[0], found.price[0]) == pytest.approx((after, before), abs=0.002)


def test_a_stock_worth_less_than_its_dividend_pays_what_it_has():
    # It ends at (X − 90)₊, so a call struck near zero is a call on X struck at 90.
    model = with_dividends(flat(0.6, 0.0), [0.999], [90])
    found = pde_prices(model, options(1.0, 1e-6, CALL, american=False)).price
    assert found == pytest.approx(
        black_price(flat(rate=0).carry, options(0.999, 90, CALL), 0.6), abs=0.01
    )


def test_forward_error_is_second_order():
    contracts = option_grid([0.02, 0.3, 2.0], [80, 97, 100, 125], american=False)
    exact = black_price(flat().carry, contracts, 0.3)
    coarse, fine = (
        np.abs(ForwardSolver(flat(), contracts, n).prices(flat()) - exact).max() for n in (1, 4)
    )
    assert fine < 5e-4
    assert coarse / fine == pytest.approx(16, rel=0.3)


def test_a_distant_expiry_alone_resolves_a_violent_first_day():
    day, vols, t = 1 / 365, np.array([4.0, 0.15]), 0.5
    surface = Surface(np.array([day, t]), np.log(np.tile(vols[:, None], 4)), 100.0, 0.0, 0.3)
    found = black_vols(LocalVol(flat().carry, surface), np.full(3, t), np.array([60, 100, 170]))
    assert found == pytest.approx(np.sqrt(vols**2 @ [day, t - day] / t), abs=1e-4)


def test_no_premium_without_rate_or_yield():
    found = pde_prices(skewed(rate=0.0), option_grid([0.1, 0.5], [60, 100, 150]))
    assert found.price == pytest.approx(found.european, abs=1e-9)


@pytest.mark.parametrize(("rate", "dividend_yield"), [(0.05, 0.0), (-0.006, 0.0), (0.03, 0.6)])
def test_american_is_never_under_european_or_intrinsic(rate, dividend_yield):
    contracts = option_grid([1 / 365, 0.1, 0.5], np.arange(5, 400, 15))
    found = pde_prices(skewed(rate=rate, dividend_yield=dividend_yield), contracts)
    assert (found.price >= found.european).all()
    assert (found.price >= contracts.payoff(np.array([100.0]))[:, 0]).all()
    assert (found.price - found.european).max() > 0.01


def test_a_price_does_not_depend_on_its_batch():
    alone = pde_prices(skewed(), options(0.25, 105, PUT)).price[0]
    assert pde_prices(skewed(), options([0.5, 0.25, 0.25], [70, 105, 140], PUT)).price[1] == alone


def test_quantlib_reprices_the_exported_tables():
    model = skewed(np.array([30, 91, 182]) / 365, dividend_yield=0.02)
    contracts = option_grid(model.surface.expiries, [85, 100, 115])
    process = quantlib.exported_process(surface_table(model), curves(model))
    engine = quantlib.finite_differences(process, 400, 400)
    terms = zip(contracts.t, contracts.strike, contracts.sign, strict=True)
    theirs = [quantlib.vanilla(*term, True, engine).NPV() for term in terms]
    assert pde_prices(model, contracts).price == pytest.approx(theirs, abs=0.005)


def test_the_boundary_is_where_the_price_meets_the_payoff():
    today = boundary_table(flat(), options(1.0, 100, PUT))["spot"].iloc[0]
    engine = lambda spot: quantlib.ql.QdFpAmericanEngine(quantlib.flat_process(spot, 0.05, 0.3))  # noqa: E731
    below, above = (
        quantlib.vanilla(1.0, 100, PUT, True, engine(spot)).NPV() - (100 - spot)
        for spot in (0.99 * today, 1.01 * today)
    )
    assert below < 1e-6 < above


def test_the_tree_agrees_with_the_pde_at_flat_vol():
    model, contracts = flat(dividend_yield=0.04), option_grid([0.5], [80, 100, 120])
    vols = np.full(len(contracts), 0.3)
    american, european = (
        tree_price(model.carry, contracts, vols, style) for style in (True, False)
    )
    exact = pde_prices(model, contracts)
    assert european == pytest.approx(exact.european, abs=0.03)
    assert american - european == pytest.approx(exact.price - exact.european, abs=0.005)
