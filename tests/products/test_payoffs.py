"""Users' own products and the conditions that they are written with, and accumulators."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import lovcli
from lovcli.errors import InputError
from lovcli.market.fixings import Market, Markets
from lovcli.market.settings import InputSettings
from lovcli.products.book import HeldBook
from lovcli.products.conditions import at_least
from lovcli.readers.books.terms import OfStartSpot
from tests.pricing import test_baskets as baskets
from tests.products import literal_note as literal
from tests.products.books import YEAR, ZERO, history, price, read
from tests.support import QUOTE_DATE, ROOT, book_risk, facts, flat

[TARN_SOURCE] = re.findall(r"```python\n(from .*?)```", (ROOT / "docs/python.md").read_text(), re.S)
# From V. Bandelier's thesis at EPFL, at targets of 0.3, 0.5, 0.7 and 0.9. The spot is 1.05, the
# strike 1, the vol 20% and the rate zero, and there are 20 fixings, 30 days apart.
TARNS = {
    "no_gain": (0.1954, 0.32865, 0.45057, 0.56331),
    "part_gain": (0.24454, 0.3818, 0.50609, 0.61996),
    "full_gain": (0.29769, 0.43863, 0.56442, 0.67894),
}


@pytest.fixture
def tarn_file(tmp_path):
    (tmp_path / "tarn.py").write_text(TARN_SOURCE)
    return tmp_path / "tarn.py"


def read_with(payoffs, *rows, spots=None, closes=None):
    markets = {
        name: Market(facts(symbol=name, spot=spot), spot, (closes or {}).get(name))
        for name, spot in (spots or {"A": 100.0}).items()
    }
    table = pd.DataFrame([{"expiry": YEAR, "monitoring": "quarterly"} | row for row in rows])
    held = HeldBook(table, InputSettings(), QUOTE_DATE, payoffs)
    return held.on(Markets({name: x.facts for name, x in markets.items()}, markets.get), None)


@pytest.mark.parametrize("last_payment", TARNS)
def test_the_docs_target_redemption_note_has_its_published_values(last_payment, tarn_file):
    row = {"product": "TARN", "strike": 1, "last_payment": last_payment}
    book = read_with(
        tarn_file, *(row | {"target": x} for x in (0.3, 0.5, 0.7, 0.9)), spots={"A": 1.05}
    )
    times = tuple(np.arange(1, 21) * 30 / 365)
    notes = [replace(note, t=times[-1], closes=times) for note in book.contracts]
    found = price(replace(book, contracts=notes), flat(0.2, 0.0, spot=1.05))
    assert (found["std_error"] < 0.003 * found["lov_price"]).all()
    assert (abs(found["lov_price"] - [*TARNS[last_payment]]) < 3 * found["std_error"] + 1e-4).all()


def test_a_users_product_has_a_past(tarn_file):
    days = pd.to_datetime(["2025-06-16", "2025-07-15", "2025-08-15", "2025-09-15"]).date
    closes = {"A": history(days, [90.0, 96.0, 85.0, 100.0])}
    row = {"product": "tarn", "start_date": days[0], "monitoring": "monthly", "strike": "100%"}
    row |= {"last_payment": "part_gain", "payment_lag": 2}
    book = read_with(tarn_file, row | {"target": 12}, row | {"target": 30}, closes=closes)
    assert [contract.status for contract in book.contracts] == ["knocked_out", "live"]
    assert [[(str(x.date), x.amount) for x in paid] for paid in book.paid] == [
        [("2025-07-17", 6)]
    ] * 2
    assert price(book)["lov_price"][0] == pytest.approx(6 * math.exp(-0.05 * 2 / 365))
    assert "tarn with strike 100%, target 12, last_payment part_gain" in book.terms[0]


class Outperformance(lovcli.Payoff):
    pays_in_shares = False

    def pays(self, days):
        for day in days:
            if day.is_last:
                first, second = day.performances
                yield day.pay(first - second, when=day.at_least(first, second))


def test_a_payoff_on_each_names_fixings_has_margrabes_price():
    row = {"product": "outperformance", "underlying": "B;A", "basket": "worst"}
    book = read_with([Outperformance], row, spots={"A": 100.0, "B": 40.0})
    markets = [flat(0.2, dividend_yield=0.08), flat(0.3, spot=40.0)]
    trades = baskets.simulation(baskets.on_baskets(book, [0]), markets, 0.5, steps=12)
    vol = (0.04 + 0.09 - 0.06) ** 0.5
    expected = norm.cdf(0.08 / vol + vol / 2) - math.exp(-0.08) * norm.cdf(0.08 / vol - vol / 2)
    found, error = baskets.price_baskets(trades)[:, 0]
    assert abs(found - expected) < 3 * error < 0.002


def test_smoothed_conditions_keep_the_laws_of_logic():
    spots, sharpness = torch.linspace(80, 120, 4000), torch.tensor(30.0)
    low, high = (at_least(spots, level, sharpness) for level in (99.0, 101.0))
    assert ((low.chance > 0.1) & (low.chance < 0.9)).sum() > 100
    assert not (low & ~low).chance.any()
    assert not (high & ~low).chance.any()
    assert (low | ~low).chance.numpy() == pytest.approx(1.0, abs=1e-6)
    assert (low | at_least(99.0, spots, sharpness)).chance.numpy() == pytest.approx(1.0, abs=1e-6)
    for combined, meant in (low & low, low.chance), (low & ~high, low.chance - high.chance):
        assert (combined.chance - meant).abs().max() < 0.08  # the weight of one shift
        assert float(combined.chance.sum()) == pytest.approx(float(meant.sum()), rel=0.003)


class Corridor(lovcli.Payoff):
    """It pays 1 on each date that it is between its levels, in a needlessly roundabout way."""

    pays_in_shares = False
    lower: lovcli.Level
    upper: lovcli.Level

    def pays(self, days):
        for day in days:
            over, above = (day.at_least(day.spot, x) for x in (self.lower, self.upper))
            yield day.pay(1.0, when=(over | above) & ~above & day.at_least(day.spot, self.lower))


def test_combined_conditions_give_the_greeks_of_the_closed_form():
    def exact(spot=100.0, vol=0.3):
        t = np.array([91, 182, 273, 365]) / 365
        d2 = (np.log(spot / np.array([[108], [116]])) + (0.05 - vol**2 / 2) * t) / (vol * t**0.5)
        return float(np.exp(-0.05 * t) @ -np.diff(norm.cdf(d2), axis=0)[0])

    book = read_with([Corridor], {"product": "corridor", "lower": 108, "upper": 116})
    found = book_risk(book.contracts, flat(), ZERO, paths=65536).table.loc[0]
    expected = {"delta": (exact(100.01) - exact(99.99)) / 0.02}
    expected["vega"] = (exact(vol=0.3001) - exact(vol=0.2999)) * 50
    for name, greek in expected.items():
        slack = 3 * found[f"{name}_std_error"] + 0.01 * abs(greek)
        assert abs(found[name] - greek) < slack < 0.08 * abs(greek)


def test_a_level_of_a_product_that_starts_later_is_a_share_of_the_spot_then():
    row = {"product": "corridor", "lower": "100%", "upper": "900%", "start_date": "2026-06-15"}
    book, t = read_with([Corridor], row), 92 / 365
    assert isinstance(book.contracts[0].lower, OfStartSpot)
    found, error = price(book).loc[0, ["lov_price", "std_error"]]
    assert abs(found - math.exp(-0.05) * norm.cdf(0.005 * t**0.5 / 0.3)) < 3 * error < 0.005


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("total = 0.0", "total = 0.0)", r"tarn.py failed. SyntaxError.*line 14"),
        ("    pays_in_shares = True\n", "", "at line 6 of tarn.py. TypeError: Set pays_in_shares"),
        ("target", "notional", "Every product has a term notional"),
        ("Tarn", "Cliquet", "There is a product cliquet already"),
        ("def pays", "def payments_made", "defines no product"),
        ("day.spot", "day.close", "payoff tarn failed at line 16 of tarn.py. AttributeError"),
        ("when=~is_last", "when=not is_last", "at line 19 of tarn.py.*differs from path to path"),
        ("when=~is_last", "when=gain > 1", "The argument when needs a condition"),
        ("yield day.pay(gain,", "day.pay(gain,", "Yield each day.pay once"),
        ("total = 0.0", "total = sum(day.spot for day in days)", "only once"),
        ("in days:", "in list(days):", "on the day that the loop has reached"),
        ("yield day.end(when=is_last)", "yield gain", "Yield only what day.pay and day.end"),
        ("day.pay(gain,", "day.pay(gain + float('nan'),", "not finite"),
        ("target: lovcli.Level", "target: list", "Annotate target as"),
        ("strike: lovcli.Level", "strike: lovcli.Level\n    leverage: int", "leverage is missing"),
        ("    last_payment:", "    # last_payment:", "last_payment"),
    ],
)
def test_a_fault_in_a_users_file_is_named(old, new, message, tarn_file):
    tarn_file.write_text(TARN_SOURCE.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_with(tarn_file, {"product": "tarn", "strike": 100, "target": 20})


def test_annotations_may_be_text(tarn_file):
    tarn_file.write_text(f"from __future__ import annotations\n{TARN_SOURCE}")
    [note] = read_with(tarn_file, {"product": "tarn", "strike": "90%", "target": 20}).contracts
    assert (note.strike, note.last_payment) == (90, "full_gain")


def test_a_users_column_on_another_product_is_refused(tarn_file):
    with pytest.raises(InputError, match="A vanilla has none"):
        read_with(tarn_file, {"type": "call", "strike": 100, "target": 20, "monitoring": None})


@pytest.mark.slow
@pytest.mark.parametrize("monitoring", ["daily", "monthly"])
@pytest.mark.parametrize(
    ("name", "sign", "strike", "barrier"),
    [("accumulator", 1, 85, 108), ("decumulator", -1, 115, 94)],
)
def test_an_accumulator_is_a_slow_simulations(name, sign, strike, barrier, monitoring):
    row = {"product": name, "strike": strike, "barrier": barrier + 1, "barrier_shift": "-1%"}
    book = read(row | {"gearing": 2, "monitoring": monitoring, "guaranteed_until": "2025-11-17"})
    dates, alive, values = book.trades[0].terms["observation_dates"], True, 0.0
    for day, [spot] in zip(literal.DAYS, 100 * literal.performances(400_000, 36), strict=True):
        if day in dates:
            alive = alive & ((sign * (spot - barrier) < 0) | (str(day) <= "2025-11-17"))
            gain = sign * (spot - strike) * math.exp(-0.05 * literal.years(day))
            values = values + alive * np.where(gain < 0, 2 * gain, gain)
    expected, error = literal.estimate(values)
    assert abs(price(book)["lov_price"][0] - expected) < 3 * error < 0.001 * 100 * len(dates)
