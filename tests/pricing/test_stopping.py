"""An issuer's call and a basket's early exercise, against a lattice and published values."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from lovcli.localvol.greeks.bumps import Bumps
from lovcli.market.calendar import Exchange
from lovcli.pricing import monte_carlo
from lovcli.pricing.book import prices
from lovcli.pricing.stopping import with_rules
from lovcli.pricing.trades import Trades, on_one_name
from lovcli.risk.greeks import greeks
from tests.pricing import test_baskets as baskets
from tests.products.books import ZERO, price, read
from tests.support import QUOTE_DATE, book_risk, flat, model_on, pricer_factory, skewed

EXPIRY = "2028-09-15"
CALLABLE = {"product": "note", "call_type": "issuer", "expiry": EXPIRY, "monitoring": "quarterly"}
CALLABLE |= {"coupon": "3.5%", "coupon_barrier": "70%", "barrier": "60%"}
NOTES = {
    "plain": CALLABLE,
    "memory": CALLABLE
    | {"memory": "yes", "coupon_barrier": "90%", "first_call_date": "2026-09-15"},
    "knocked in on its dates": CALLABLE | {"barrier_monitoring": "quarterly", "barrier": "70%"},
    "funded and late": CALLABLE | {"funding_spread": "150bp", "payment_lag": 10, "cap": "10%"},
    "monthly": CALLABLE | {"monitoring": "monthly", "coupon": "1.1%"},
}
# Andersen and Broadie's 95% intervals for a call on the best of several stocks: how many, their
# spot, and the two ends. The strike is 100, the rate 5%, each yield 10% and each vol 20%.
MAX_CALLS = [
    (2, 90, 8.053, 8.082),
    (2, 100, 13.892, 13.934),
    (2, 110, 21.316, 21.359),
    (3, 90, 11.265, 11.308),
    (3, 100, 18.661, 18.728),
    (3, 110, 27.512, 27.663),
    (5, 90, 16.602, 16.655),
    (5, 100, 26.109, 26.292),
    (5, 110, 36.704, 36.832),
]


def lattice(row, vol=0.3, rate=0.05):
    """The value by Gaussian steps from date to date.

    Arrays are by whether it has knocked in, by the coupons missed, and by the log of the level.
    """
    trade, width = read(row).trades[0], 0.004
    terms, days = trade.terms, trade.terms["observation_dates"]
    x = width * np.arange(-800, 801)
    times = np.array([(day - QUOTE_DATE).days for day in days]) / 365
    paid = [trade.payments.day(day, Exchange()) for day in days]
    paid = np.array([(day - QUOTE_DATE).days for day in paid]) / 365
    discounts = np.exp(-(rate + terms.get("funding_spread", 0)) * paid)

    def over(level):
        return np.clip((x - np.log(level)) / width + 0.5, 0, 1)

    def step(years):
        edges = np.r_[-np.inf, x[1:] - width / 2, np.inf] - x[:, None] - (rate - vol**2 / 2) * years
        return np.diff(ndtr(edges / np.sqrt(vol**2 * years - width**2 / 12)))

    counts = np.arange(len(days) + 1 if terms["memory"] else 1)
    safe, earns = over(terms["barrier"]), over(terms["coupon_barrier"])
    whole = 1 + np.clip(np.exp(x) - 1, 0, terms.get("cap", 0))
    value = np.array([whole, np.where(x < 0, np.exp(x), whole)])[:, None] * discounts[-1]
    value = np.repeat(value, len(counts), axis=1)
    for n in reversed(range(len(days))):
        if terms.get("first_call_date", dt.date.min) <= days[n] < days[-1]:
            value = np.minimum(value, discounts[n])
        coupons = terms["coupon"] * (counts[:, None] + 1) * discounts[n]
        value = earns * (coupons + value[:, :1]) + (1 - earns) * value[:, np.append(counts[1:], 0)]
        if "barrier_monitoring" in terms or n == len(days) - 1:
            value[0] = safe * value[0] + (1 - safe) * value[1]
        value = value @ step(times[n] - (times[n - 1] if n else 0)).T
    return value[0, 0, 800]


def on_a_basket(rows, markets, correlation=0.0, **settings):
    names = {"underlying": ";".join("ABCDE"[: len(markets)]), "basket": "worst"}
    book = baskets.read([names | row for row in rows], markets)
    trades = baskets.on_baskets(book, range(len(rows)))
    return baskets.simulation(trades, markets, correlation, **settings)


@pytest.mark.parametrize("row", NOTES.values(), ids=NOTES)
def test_an_issuers_call_by_the_pde_is_the_lattices(row):
    priced = price(read(row)).loc[0]
    assert priced["lov_price"] == pytest.approx(lattice(row), abs=1e-4)
    assert priced["std_error"] == 0
    assert priced["early_exercise_premium"] < -0.01


@pytest.mark.parametrize("row", NOTES.values(), ids=NOTES)
def test_by_regression_on_a_basket_of_one_it_is_within_ten_basis_points_of_the_pde(row):
    found = prices(on_a_basket([row], [flat()], steps=12)).table.loc[0]
    assert abs(found["lov_price"] - lattice(row)) < 0.001
    assert found["std_error"] < 0.0005


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [*NOTES.values(), CALLABLE | {"barrier_monitoring": "continuous", "memory": "yes"}]
)
def test_under_a_skew_the_regression_has_the_pdes_price_and_chances_of_a_call(row):
    market = skewed((0.5, 1.5, 3.0))
    pricer_for = pricer_factory(market, model_on(market, ZERO))
    solved = prices(Trades.of(*on_one_name(read(row).contracts, pricer_for)), paying=[0])
    found = prices(on_a_basket([row], [market]), paying=[0])
    assert abs(found.table["lov_price"][0] - solved.table["lov_price"][0]) < 0.001

    def called_by(priced):
        return np.cumsum([x[0].mean() for key, x in priced.payments.items() if key[2] == "call"])

    assert called_by(found) == pytest.approx(called_by(solved), abs=0.05)
    assert called_by(solved)[-1] > 0.3


def test_the_pdes_payments_add_up_to_its_price_and_its_calls_to_one():
    pricer_for = pricer_factory(flat(), model_on(flat(), ZERO))
    priced = prices(Trades.of(*on_one_name(read(NOTES["memory"]).contracts, pricer_for)), [0])
    payments = [(kind, figures[:, 0]) for (_, _, kind, _), figures in priced.payments.items()]
    assert sum(x[2] for _, x in payments) == pytest.approx(priced.table["lov_price"][0], abs=2e-5)
    assert sum(x[0] for kind, x in payments if kind != "coupon") == pytest.approx(1.0, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_call_that_never_pays_leaves_the_holder_no_better_off(seed):
    rows = [CALLABLE | {"coupon": "1.2%", "call_type": kind} for kind in ("issuer", "none")]
    trades = on_a_basket(rows, [flat(), flat(0.2)], steps=12, paths=256, seed=seed)
    callable_note, plain = prices(trades, max_rounds=1).table["lov_price"]
    assert plain - 0.002 < callable_note <= plain


def test_a_rule_is_priced_on_paths_that_it_was_not_fitted_on(monkeypatch):
    seeds, draw = [], monte_carlo.draw_sobol_shocks

    def noting_the_seed(model, grid, n_paths, generator, *more):
        seeds.append(generator.initial_seed())
        return draw(model, grid, n_paths, generator, *more)

    monkeypatch.setattr(monte_carlo, "draw_sobol_shocks", noting_the_seed)
    prices(on_a_basket([CALLABLE], [flat()], steps=4, paths=256), max_rounds=2)
    assert seeds[0] not in seeds[1:] != []


def test_under_pdv_an_issuer_calls_less_readily_after_a_volatile_quarter():
    trades = on_a_basket([CALLABLE], [skewed((0.5, 1.5, 3.0))], model={"kind": "pdv"}, steps=52)
    by_date = with_rules(trades).contracts[0].rule.by_date
    assert np.mean([float(fit.slopes[:, -1].mean()) < 0 for fit, _ in by_date.values()]) > 0.8


@pytest.mark.slow
def test_with_its_rule_held_fixed_a_basket_of_one_has_the_pdes_greeks():
    market = flat()
    solved = book_risk(read(CALLABLE).contracts, market, ZERO).table.loc[0]
    priced = prices(on_a_basket([CALLABLE], [market], steps=52, paths=32768))
    for name, found in greeks(priced, {"A": Bumps.of(market, 1 / 365)})["A"].items():
        error = found.std(ddof=1) / len(found) ** 0.5
        assert abs(found.mean() - solved[name]) <= 3 * error + 0.03 * abs(solved[name]), name
        assert error < 0.06 * abs(solved[name]) or name not in ("delta", "vega", "rho")


@pytest.mark.parametrize(
    ("n_names", "spot", "low", "high"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (case[1] != 100)) for case in MAX_CALLS],
)
def test_a_bermudan_call_on_the_best_of_several(n_names, spot, low, high):
    markets = [flat(0.2, 0.05, 0.1, float(spot))] * n_names
    row = {"basket": "best", "type": "call", "strike": "100%", "exercise": "bermudan"}
    row |= {"expiry": EXPIRY, "monitoring": "annual", "start_spot": ";".join(["100"] * n_names)}
    trades = on_a_basket([row], markets, steps=4)
    option = replace(trades.contracts[0], t=3.0, closes=tuple(np.arange(1, 10) / 3))
    trades = baskets.simulation([(option, trades.baskets[0])], markets, 0.0, steps=4)
    found, error = 100 * prices(trades).table.loc[0, ["lov_price", "std_error"]]
    assert low - 3 * error < found < high + 3 * error
    assert error < 0.003 * found
