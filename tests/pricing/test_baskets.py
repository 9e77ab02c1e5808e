"""Baskets at flat vols, against published values and a simulation that is written out in full."""

import datetime as dt
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from lovcli.engine.joint_shocks import joint_shocks
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.market.correlation import FALL_SCALE, Correlation
from lovcli.market.fixings import Market, Markets
from lovcli.market.settings import InputSettings
from lovcli.pricing.book import price_contracts, prices
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import Models, Trades
from lovcli.pricing.values import values
from lovcli.products import registry
from lovcli.products.book import book_of
from lovcli.readers.books.table import read_table
from lovcli.risk.greeks import greeks
from tests.support import (
    QUOTE_DATE,
    facts,
    flat,
    grid_for,
    model_on,
    pricer_factory,
    skewed,
    with_dividends,
)

ZERO = {"sensitivity": {"kind": "zero"}}
YEAR = "2026-09-15"
# Haug's and Firth's, from QuantLib's tests, at a rate of 5%: kind, type, strike, spots, yields,
# years, vols, correlation and price.
TWO_ASSETS = [
    ("worst", "call", 100, (100, 100), (0, 0), 1.0, (0.3, 0.3), 0.9, 10.898),
    ("worst", "call", 100, (100, 100), (0, 0), 1.0, (0.5, 0.7), 0.0, 4.981),
    ("best", "call", 100, (80, 120), (0, 0), 1.0, (0.3, 0.3), 0.3, 30.141),
    ("worst", "put", 100, (100, 100), (0, 0), 2.0, (0.3, 0.3), 0.1, 19.268),
    ("best", "put", 100, (100, 100), (0, 0), 1.0, (0.3, 0.3), 0.5, 4.818),
    ("worst", "put", 98, (100, 105), (0.06, 0.09), 0.5, (0.11, 0.16), 0.63, 3.5224),
    ("best", "call", 98, (100, 105), (0.06, 0.09), 0.5, (0.11, 0.16), 0.63, 8.0701),
]
# Krekel's five-year calls on four stocks at 100 and a vol of 40%: strike, correlation and price.
KREKEL = [
    (50, 0.5, 54.310176),
    (150, 0.5, 15.16401),
    (100, -0.1, 17.756916),
    (100, 0.95, 33.918687),
]


def read(rows, local_vols, closes=None):
    """The names are A, B and so on."""
    own = {
        name: Market(
            facts(symbol=name, spot=each.carry.spot), each.carry.spot, (closes or {}).get(name)
        )
        for name, each in zip("ABCDE", local_vols, strict=False)
    }
    markets = Markets({name: each.facts for name, each in own.items()}, own.__getitem__)
    return book_of(
        read_table(pd.DataFrame(rows), InputSettings(), False, registry.PRODUCTS), markets
    )


def simulation(
    trades, local_vols, correlation, model=ZERO, steps=252, seed=0, skew=0.0, **settings
):
    def pricer(local_vol, dates):
        grid = grid_for(local_vol, dates, steps_per_year=steps)
        return Pricer(model_on(local_vol, model), grid, PricingSettings(**settings), seed)

    pricers = {name: partial(pricer, x) for name, x in zip("ABCDE", local_vols, strict=False)}
    tied = Correlation(correlation + (1 - correlation) * np.eye(len(local_vols)), skew)
    return Trades.of(dict(enumerate(trades)), Models(pricers.get, lambda names: tied))


def on_baskets(book, rows):
    return [(book.contracts[row], book.underlyings[row]) for row in rows]


def price_baskets(trades, max_rounds=None):
    return prices(trades, max_rounds=max_rounds).table[["lov_price", "std_error"]].to_numpy().T


def option_on(kind, type, strike, years, local_vols):
    """On stocks that all started at 100, to an expiry that need not be a trading day."""
    names, starts = "; ".join("ABCDE"[: len(local_vols)]), "; ".join(["100"] * len(local_vols))
    row = {"underlying": names, "basket": kind, "type": type, "strike": f"{strike}%"}
    [(option, basket)] = on_baskets(
        read([row | {"expiry": YEAR, "start_spot": starts}], local_vols), [0]
    )
    return replace(option, t=years), basket


def check(trade, local_vols, correlation, published):
    """At flat vols a step of any length is exact."""
    found = price_baskets(simulation([trade], local_vols, correlation, steps=12))
    [price], [error] = 100 * np.array(found)
    assert error < 0.003 * published
    assert price == pytest.approx(published, abs=3 * error + 0.002 * published)


def check_two_assets(kind, type, strike, spots, yields, years, vols, correlation, published):
    own = [flat(v, 0.05, q, s) for v, q, s in zip(vols, yields, spots, strict=True)]
    check(option_on(kind, type, strike, years, own), own, correlation, published)


def check_krekel(strike, correlation, published):
    own = [flat(0.4, 0.0)] * 4
    check(option_on("average", "call", strike, 5.0, own), own, correlation, published)


@pytest.mark.parametrize("case", TWO_ASSETS)
def test_options_on_the_worst_and_the_best_of_two(case):
    check_two_assets(*case)


@pytest.mark.parametrize("case", KREKEL)
def test_calls_on_an_average_of_four(case):
    check_krekel(*case)


@pytest.mark.slow
def test_the_whole_of_both_tables(market_data):
    for x in pd.read_csv(market_data / "reference/two_asset_min_max.csv").itertuples():
        kind, terms = "worst" if x.on == "min" else "best", (x.type, x.strike, (x.s1, x.s2))
        check_two_assets(kind, *terms, (x.q1, x.q2), x.years, (x.vol1, x.vol2), x.rho, x.pub_price)
    for x in pd.read_csv(market_data / "reference/krekel_basket.csv").itertuples():
        check_krekel(x.strike, x.rho, x.pub_call)


@pytest.mark.slow
def test_a_worst_of_autocallable_against_a_plain_simulation():
    vols, yields, correlation = np.array([0.2, 0.3, 0.45]), np.array([0.0, 0.03, 0.01]), 0.5
    dates = [
        dt.date(2025, 12, 15),
        dt.date(2026, 3, 16),
        dt.date(2026, 6, 15),
        dt.date(2026, 9, 15),
    ]
    own = [flat(v, 0.05, q, s) for v, q, s in zip(vols, yields, (50.0, 100.0, 400.0), strict=True)]
    row = {"underlying": "A;B;C", "product": "Worst-of Autocall", "expiry": YEAR, "memory": "yes"}
    row |= {"monitoring": "quarterly", "coupon": "3%", "coupon_barrier": "75%", "barrier": "60%"}
    joint = simulation(on_baskets(read([row], own), [0]), own, correlation, steps=12)

    def plain(rho):
        random, n = np.random.default_rng(1), 400_000
        mix, logs, last = np.linalg.cholesky(rho + (1 - rho) * np.eye(3)), np.zeros((n, 3)), 0.0
        alive, owed, value = np.ones(n, bool), np.zeros(n), np.zeros(n)
        for t in [(date - QUOTE_DATE).days / 365 for date in dates]:
            shocks = random.normal(size=(n, 3)) @ mix.T
            logs += (0.05 - yields - vols**2 / 2) * (t - last) + vols * (t - last) ** 0.5 * shocks
            worst, owed, last = np.exp(logs.min(axis=1)), owed + 0.03, t
            value += np.exp(-0.05 * t) * alive * (owed * (worst >= 0.75) + (worst >= 1))
            alive, owed = alive & (worst < 1), owed * (worst < 0.75)
        return value + np.exp(-0.05 * t) * alive * np.where(worst < 0.6, worst, 1.0)

    [price], [error] = price_baskets(joint)
    cash = plain(correlation)
    assert price == pytest.approx(cash.mean(), abs=3 * np.hypot(error, cash.std() / 400_000**0.5))
    slope = (plain(0.6) - plain(0.4)).mean() / 20
    risk = greeks(prices(joint), dict.fromkeys("ABC", Bumps()))["A"]["correlation_risk"]
    assert risk.mean() == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize(("kind", "correlation"), [("worst", 0.3), ("average", -0.4)])
def test_a_rising_correlation_against_a_plain_simulation(kind, correlation):
    """This one adds a common factor of its own, where the product's reuses the names' shocks."""
    vols, skew, n_paths, dt = np.array([0.2, 0.3, 0.45]), 0.8, 400_000, 1 / 12
    own, random = [flat(vol, 0.05) for vol in vols], np.random.default_rng(2)
    mix = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3))
    logs, fall = np.zeros((n_paths, 3)), np.zeros((n_paths, 1))
    for _ in range(12):
        rise, normals = skew * np.tanh(fall / FALL_SCALE), random.normal(size=(n_paths, 4))
        shocks = np.sqrt(1 - rise) * (normals[:, :3] @ mix.T) + np.sqrt(rise) * normals[:, 3:]
        logs += (0.05 - vols**2 / 2) * dt + vols * dt**0.5 * shocks
        fall = np.maximum(fall * np.exp(-dt) - dt**0.5 * shocks.mean(axis=1, keepdims=True), 0)
    level = np.exp(logs).min(axis=1) if kind == "worst" else np.exp(logs).mean(axis=1)
    puts = np.exp(-0.05) * np.maximum(0.9 - level, 0)

    # One round of raw paths, on the same monthly steps: a price would take out their bias.
    def simulated(skew):
        put = option_on(kind, "put", 90, 1.0, own)
        trades = simulation([put], own, correlation, steps=12, skew=skew)
        paths = draw_paths(trades, 2**17, seeded(0, Stream.SOBOL))
        return mean_and_error(values(trades, [TODAY], paths).total[0, :, 0])

    price, error = simulated(skew)
    tolerance = 3 * np.hypot(error, puts.std() / n_paths**0.5)
    assert price == pytest.approx(puts.mean(), abs=tolerance)
    assert abs(simulated(0.0)[0] - price) > 10 * tolerance


@pytest.mark.parametrize("pair", [0.4, 1.0, -1.0])
def test_each_names_shocks_stay_independent_normals_as_the_correlation_rises(pair):
    n_paths, correlation = 200_000, Correlation(pair + (1 - pair) * np.eye(2), skew=0.7, fall=0.3)
    independent = torch.randn(2, 6, n_paths, generator=torch.Generator().manual_seed(0))
    shocks, rises = joint_shocks(independent, correlation, np.full(6, 0.1))
    tolerance = 4 * (2 / n_paths) ** 0.5
    for own in shocks:
        assert (own @ own.T / n_paths).numpy() == pytest.approx(np.eye(6), abs=tolerance)
    products = shocks[0] * shocks[1]
    assert products[0].mean() == pytest.approx(correlation.after(0.3)[0, 1], abs=tolerance)
    is_down = rises[-1] > rises[-1].median()
    expected = pair + (1 - pair) * rises[-1, is_down].mean().item()
    assert products[-1, is_down].mean() == pytest.approx(expected, abs=2 * tolerance)


PUT = {"type": "put", "strike": "100%"}
NOTE = {"monitoring": "quarterly", "coupon": "1%", "barrier": "85%"}
PRODUCTS = [
    PUT | {"exercise": "european", "payment_date": "2026-03-16"},
    PUT | {"product": "digital"},
    PUT | {"product": "down_and_out", "barrier": "85%", "rebate": "2%"},
    PUT | {"product": "down_and_in", "barrier": "88%", "monitoring": "weekly"},
    {"product": "no_touch", "lower": "85%", "upper": "115%"},
    PUT | {"product": "asian"},
    PUT | {"product": "lookback"},
    {"product": "range_accrual", "lower": "92%", "upper": "108%"},
    {"product": "corridor_variance", "upper": "100%"},
    {"product": "variance_swap", "strike": "10%", "monitoring": "weekly"},
    {"product": "cliquet", "monitoring": "monthly", "local_cap": "3%", "global_floor": 0},
    NOTE
    | {"product": "autocallable", "barrier_monitoring": "continuous", "autocall_level": "120%"},
    NOTE | {"product": "reverse_convertible", "barrier_monitoring": "daily"},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "kind", "start"),
    [("A", "average", "2025-09-15"), ("A;B", "worst", "2025-08-15"), ("A;B", "best", "2025-10-15")],
)
def test_a_basket_of_one_stock_or_of_its_copies_is_that_stock(names, kind, start):
    stock = with_dividends(skewed(), [0.15], [8.0])
    days = pd.bdate_range("2025-07-01", QUOTE_DATE).date
    close = 100 * np.exp(0.04 * np.sin(np.arange(len(days))[::-1] / 4))
    closes = pd.DataFrame(
        {"date": days, "close": close, "traded": close, "split": 1.0, "doubt": ""}
    )
    closes = dict.fromkeys("AB", closes.assign(log_return=np.log(closes["close"]).diff()))
    rows = [row | {"expiry": "2025-12-15", "start_date": start, "notional": 1} for row in PRODUCTS]
    alone = read([row | {"underlying": "A"} for row in rows], [stock], closes)
    own = [stock] * len(names.split(";"))
    basket = read([row | {"underlying": names, "basket": kind} for row in rows], own, closes)

    single = price_contracts(
        alone.contracts, pricer_factory(stock, model_on(stock, ZERO), paths=2048)
    )
    expected, errors = single[["lov_price", "std_error"]].to_numpy().T * alone.quantities
    # Each on its own, since a simulation keeps only the dates that its contracts observe.
    joint = [simulation(on_baskets(basket, [n]), own, 1.0, paths=4096) for n in range(len(rows))]
    found, own_errors = np.hstack([price_baskets(each, max_rounds=1) for each in joint])
    # A PDE gives the stock's barriers, which are then free of the daily steps' error.
    slack = 4 * np.hypot(errors, own_errors) + 0.005 * np.minimum(np.abs(expected), 0.1)
    assert np.flatnonzero(np.abs(found * basket.quantities - expected) > slack).tolist() == []
    assert [[p.amount for p in paid] for paid in basket.paid] == [
        [p.amount for p in x] for x in alone.paid
    ]


def test_each_name_keeps_its_smile_and_its_dividends_on_the_joint_paths():
    own = [
        with_dividends(skewed(), [0.11], [4.0]),
        with_dividends(flat(0.5, spot=40.0), [0.2], [1.0]),
    ]
    rows = [
        {"underlying": name, "type": "put", "strike": strike, "exercise": "european"}
        for name in "AB"
        for strike in ("85%", "105%")
    ]
    alone = read([row | {"expiry": "2025-12-15"} for row in rows], own)
    weights = {"A": "1; 0", "B": "0; 1"}
    joint = [row | {"underlying": "A;B", "weights": weights[row["underlying"]]} for row in rows]
    trades = on_baskets(read([row | {"expiry": "2025-12-15"} for row in joint], own), range(4))
    found, errors = price_baskets(simulation(trades, own, 0.6, {"kind": "pdv"}, paths=4096), 1)
    for row, contract in enumerate(alone.contracts):
        stock = own[row // 2]
        price = price_contracts([contract], pricer_factory(stock, model_on(stock, ZERO)))[
            "lv_price"
        ]
        expected = price.item() / stock.carry.spot
        assert found[row] == pytest.approx(expected, abs=4 * errors[row] + 0.005 * expected)


def test_a_seasoned_basket_takes_its_fixings_from_each_names_closes():
    days = pd.bdate_range("2025-07-15", QUOTE_DATE).date

    def closes(*marks):
        close = np.interp(
            [d.toordinal() for d in days],
            [days[0].toordinal(), dt.date(2025, 8, 15).toordinal(), QUOTE_DATE.toordinal()],
            marks,
        )
        return pd.DataFrame(
            {
                "date": days,
                "close": close,
                "traded": close,
                "split": 1.0,
                "doubt": "",
                "log_return": np.append(np.nan, np.diff(np.log(close))),
            }
        )

    history = {"A": closes(80, 88, 100), "B": closes(125, 105, 100)}
    row = {"underlying": "A/B", "product": "autocallable", "monitoring": "monthly", "coupon": "1%"}
    row |= {"coupon_barrier": "82%", "trade_date": days[0], "expiry": "2025-12-15"}
    book = read(
        [row | {"basket": kind} for kind in ("worst", "best", "average")], [flat()] * 2, history
    )
    # The two fixings are 84% and 80% of the worst, 110% of the best, and 97% and 102.5% on average.
    paid = [[(each.date.month, each.kind) for each in own] for own in book.paid]
    assert paid == [
        [(8, "coupon")],
        [(8, "coupon"), (8, "call")],
        [(8, "coupon"), (9, "coupon"), (9, "call")],
    ]
    assert "on the worst of A over 80; B over 125" in book.terms[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"basket": None}, "basket is missing"),
        ({"basket": "median"}, "Give one of worst, best, average"),
        ({"underlying": "A;Z"}, "no run of Z"),
        ({"underlying": None, "basket": None}, "every row must name its own"),
        ({"strike": 95}, "A basket starts at 1"),
        ({"exercise": "american"}, "give european, or bermudan"),
        ({"weights": "50%;50%"}, "The worst of a basket has none"),
        ({"basket": "average", "weights": "0.5;0.4"}, "add up to 100%"),
        ({"basket": "average", "weights": "1"}, "one for each of the 2 names"),
        ({"start_spot": 100}, "one for each of the 2 names"),
        ({"start_date": "2025-08-15"}, "for A, it began on 2025-08-15"),
        ({"product": "Best-of option"}, "The product's name says otherwise"),
        ({"underlying": ";".join("AB" * 6)}, "at most 10 names"),
        ({"barrier": "80%"}, "A vanilla has none"),
    ],
)
def test_a_basket_that_has_no_meaning_is_refused(changes, words):
    row = PUT | {"underlying": "A;B", "basket": "worst", "expiry": YEAR}
    with pytest.raises(InputError, match=words):
        read([row | changes], [flat()] * 2)


def test_a_books_own_columns_called_basket_and_weights_make_no_basket():
    rows = [PUT | {"expiry": YEAR, "Basket": "Technology"}, PUT | {"expiry": YEAR, "Weights": 1}]
    book = read(rows, [flat()])
    assert [contract.strike for contract in book.contracts] == [100, 100]
    assert ["basket is not used" in book.warnings[0], "weights is not" in book.warnings[1]] == [
        1,
        1,
    ]
