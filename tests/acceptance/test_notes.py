"""Issued notes and users' own products, through the commands that value a book."""

import datetime as dt
import json

import pandas as pd
import pytest

import lovcli
from benchmarks.issued import as_row
from lovcli.market.fixings import Market, Markets
from lovcli.market.settings import InputSettings
from lovcli.products.book import HeldBook
from tests.acceptance.commands import refusal, succeed, write_csv
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, QUICK, TUESDAY, WEDNESDAY, chain, model
from tests.acceptance.test_several import universe
from tests.products.test_payoffs import TARN_SOURCE
from tests.support import facts

NO_GREEKS = {"pricing": {"greeks": False}}
DATES = {"expiry": MIDDLE, "start_date": MONDAY, "observation_dates": f"{TUESDAY};{NEAR};{MIDDLE}"}
CALLABLE = DATES | {"product": "note", "call_type": "issuer", "coupon": "3%", "notional": 100_000}
CALLABLE |= {"coupon_barrier": "90%", "barrier": "85%", "payment_lag": 2}
TARN = DATES | {"product": "tarn", "strike": "99%", "target": "6%", "quantity": 100}
TWO_NAMES = {"underlying": "ONE;TWO", "basket": "worst"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notes")
    model().save(folder / "monday")
    model(TUESDAY, 1010.0).save(folder / "tuesday")
    (folder / "tarn.py").write_text(TARN_SOURCE)
    write_csv(pd.DataFrame([TARN]), folder / "tarn.csv")
    return folder


def test_each_issued_note_is_one_row(market_data):
    for filing in pd.read_csv(market_data / "notes/issued_notes.csv").itertuples():
        day = dt.date.fromisoformat(filing.strike_date)
        spots = zip(filing.underlyings.split(";"), filing.initial_levels.split(";"), strict=True)
        markets = {s: Market(facts(symbol=s, spot=x, quote_date=day), float(x)) for s, x in spots}
        held = HeldBook(pd.DataFrame([as_row(filing)]), InputSettings(), day)
        book = held.on(Markets({s: x.facts for s, x in markets.items()}, markets.get), None)
        story = book.contracts[0].payoff(book.contracts[0].observed(None))
        paid = [(x.kind, str(day + dt.timedelta(round(365 * x.t)))) for x in story if x]
        dates = filing.payment_dates.split(";")
        calls = dates[:-1][filing.first_call_number - 1 : filing.last_call_number]
        assert [date for kind, date in paid if kind == "coupon"] == dates
        assert [date for kind, date in paid if kind == "call"] == calls
        assert book.warnings == ()


@pytest.mark.slow
def test_the_issuers_call_of_a_real_note_has_its_independent_value(market_data):
    spx = lovcli.fit(
        market_data / "chains/SPX_2026-08-21.csv.gz", {"filters": {"monthly_only": True}}
    )
    priced = spx.price(market_data / "cases/marks/issuer_call.csv", settings=NO_GREEKS)
    assert priced["lv_price"].iloc[0] == pytest.approx(0.9864, abs=3e-4)
    assert priced.attrs["warnings"] == []


def test_the_spread_that_gives_a_price_is_found_and_the_setting_fills_a_blank():
    rows = [CALLABLE, CALLABLE | {"funding_spread": "400bp"}, CALLABLE | {"funding_spread": 0}]
    settings = {"pricing": {"greeks": False, "funding_spread": "4%"}}
    blank, given, unfunded = model().price(pd.DataFrame(rows), settings=settings)["lov_price"]
    assert blank == given < unfunded - 1e-4
    row = CALLABLE | {"solve": "funding_spread", "target_price": given}
    solved = model().price(pd.DataFrame([row]), settings=NO_GREEKS).loc[0]
    assert solved["solved"] == pytest.approx(0.04, abs=2e-4)
    assert "discounted at a spread of " in solved["terms"]


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("cap", 0.04),
        ("buffer", 0.05),
        ("floor", 0.97),
        ("digital_return", 0.02),
        ("participation", 0.5),
    ],
)
def test_a_growth_notes_terms_can_be_solved_for(term, value):
    row = {"product": "note", "expiry": MIDDLE, "participation": 2}
    [target] = model().price(pd.DataFrame([row | {term: value}]), settings=NO_GREEKS)["lov_price"]
    row |= {term: None, "solve": term, "target_price": target}
    [solved] = model().price(pd.DataFrame([row]), settings=NO_GREEKS)["solved"]
    assert solved == pytest.approx(value, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("names", [{"underlying": "ONE"}, TWO_NAMES], ids=["alone", "basket"])
def test_a_stated_call_becomes_owed_cash_and_an_unstated_one_never_does(names):
    book = pd.DataFrame([CALLABLE | names | {"called_on": x} for x in (TUESDAY, None)])
    table = universe(day=TUESDAY).explain(book, universe(None))
    assert table["status"].tolist() == ["knocked_out", "live"]
    assert table["cash"].tolist() == [0, 0]
    assert table["value"][0] == pytest.approx(103_000, abs=40)
    assert table["value"][1] > table["value"][0] + 100
    assert table["value_before"][0] == pytest.approx(103_000, abs=60)


@pytest.mark.slow
def test_a_users_product_is_priced_explained_and_backtested(folder):
    own = "--contracts", folder / "tarn.csv", "--payoffs", folder / "tarn.py"
    succeed("price", "--run-dir", folder / "monday", *own, "--out", folder / "marks.csv")
    runs = "--run-dir", folder / "tuesday", "--since", folder / "monday"
    succeed("explain", *runs, *own, "--out", folder / "pnl.csv")
    mark, pnl = (pd.read_csv(folder / f"{name}.csv").loc[0] for name in ("marks", "pnl"))
    assert pnl["value_before"] == pytest.approx(mark["value"])
    assert pnl["cash"] == pytest.approx(100 * (1010 - 990))
    assert pnl["spot"] > 500 > abs(pnl["vols"]) + abs(pnl["carry"])
    assert "tarn with strike 99%" in (folder / "monday/report.html").read_text()

    days = pd.concat([chain(), chain(TUESDAY, 1010.0), chain(WEDNESDAY, 1005.0)])
    (folder / "quick.yaml").write_text(json.dumps(QUICK))
    options = "--run-dir", folder / "days", "--config", folder / "quick.yaml", *own
    cash = []
    for source in TARN_SOURCE, TARN_SOURCE.replace("day.pay(gain,", "day.pay(2 * gain,"):
        (folder / "tarn.py").write_text(source)
        succeed("backtest", write_csv(days, folder / "days.csv"), *options)
        cash.append(pd.read_csv(folder / "days/explain.csv")["cash"].sum())
    assert cash == pytest.approx([2000, 4000])


def test_only_the_option_loads_a_users_product(folder):
    book = "--run-dir", folder / "monday", "--contracts", folder / "tarn.csv"
    assert "product is 'tarn'" in refusal("price", *book)
    assert "There is no file" in refusal("price", *book, "--payoffs", folder / "missing.py")
    message = refusal("price", *book, "--payoffs", folder / "tarn.py", "--out", folder / "tarn.py")
    assert "tarn.py" in message
    assert "class Tarn" in (folder / "tarn.py").read_text()


def test_the_report_draws_what_a_note_repays(folder):
    row = {"product": "note", "expiry": MIDDLE, "barrier": "70%", "barrier_monitoring": "daily"}
    row |= {"participation": 2, "cap": "20%", "barrier_shift": "-2%"}
    book = write_csv(pd.DataFrame([row]), folder / "note.csv")
    succeed("price", "--run-dir", folder / "tuesday", "--contracts", book)
    lines = pd.read_csv(folder / "tuesday/repayments.csv").round(6)
    corners = {
        key: dict(x[["final_level", "repayment"]].to_numpy())
        for key, x in lines.groupby("knocked_in")
    }
    assert corners[True] == {0: 0, 0.7: 0.7, 1: 1, 1.1: 1.2, 1.6: 1.2}
    assert corners[False] == corners[True] | {0: 1, 0.7: 1}
    assert "What each note repays" in (folder / "tuesday/report.html").read_text()


@pytest.mark.slow
def test_callable_notes_have_bounds_with_or_without_a_pde():
    row = CALLABLE | {"first_call_date": NEAR, "coupon": "1.5%"}
    rows = [row, row | {"averaging_out_dates": f"{NEAR};{MIDDLE}"}]
    table = model().price(pd.DataFrame(rows), bounds=True, settings=NO_GREEKS)
    assert 1e-4 < table["high"][0] - table["low"][0] < 0.01
    assert 0 < table["high_std_error"][1] < 0.001
