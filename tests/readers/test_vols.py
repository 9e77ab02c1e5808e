"""Vols and mids in place of bids and asks: each layout and unit gives the same quotes."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import norm

from lovcli.errors import InputError
from lovcli.localvol.fit.marks import with_marks_as_quotes
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain
from lovcli.readers.tables.source import FileContent, Frame

SPOT, RATE = 400.0, 0.04
MONTH, YEAR = dt.date(2025, 2, 10), dt.date(2026, 1, 12)  # a year on is a Saturday
OWN_COLUMN = {"columns": {"implied_vol": "Marke"}}
BY_STRIKE = [
    *((MONTH, 360, 0.274), (MONTH, 400, 0.241), (MONTH, 440, 0.226)),
    *((YEAR, 360, 0.264), (YEAR, 400, 0.25), (YEAR, 440, 0.239)),
]


def read(*parts, filters=None, input=None, **market):
    sources = [
        FileContent(f"{n}.csv", part.encode()) if isinstance(part, str) else part
        for n, part in enumerate(parts)
    ]
    market = MarketSettings(**{"date": "2025-01-10", "spot": SPOT, "rate": RATE} | market)
    filters = FilterSettings(**filters or {})
    chain = load_chain(sources, InputSettings(**input or {}), market, filters)
    return with_marks_as_quotes(chain, market.vol_tolerance, filters)


def points(chain):
    quotes = chain.quotes.sort_values(["t", "strike"]).round(9)
    return list(zip(quotes.expiry, quotes.strike, quotes.implied_vol, strict=True))


def matrix(strikes="90%,100%,110%", expiries=("1M", "1Y"), corner="Expiry", form="{:g}"):
    vols = [[27.4, 24.1, 22.6], [26.4, 25.0, 23.9]]
    write = (lambda vol: f"{vol / 100:g}") if form == "fraction" else form.format
    rows = [[label, *map(write, row)] for label, row in zip(expiries, vols, strict=True)]
    return "\n".join(map(",".join, [[corner, *strikes.split(",")], *rows]))


def turned(text):
    return "\n".join(map(",".join, zip(*(row.split(",") for row in text.split("\n")), strict=True)))


def black(quotes, vol):
    sign, deviation = np.where(quotes.type == "call", 1, -1), vol * np.sqrt(quotes.t)
    d1 = np.log(quotes.forward / quotes.strike) / deviation + deviation / 2
    in_money = norm.cdf(sign * d1), norm.cdf(sign * (d1 - deviation))
    return quotes.discount * sign * (quotes.forward * in_money[0] - quotes.strike * in_money[1])


@pytest.mark.parametrize("turn", [str, turned])
@pytest.mark.parametrize(
    "text",
    [
        matrix(),
        matrix(form="{:g}%"),
        matrix(form="fraction"),
        matrix(corner=""),
        matrix("360,400,440"),
        matrix("0.9,1,1.1"),
        matrix("90,100,110"),
        matrix("90%,ATM,110%"),
        matrix("90,100,110", corner="Tenor / Moneyness"),
        matrix(expiries=("31d", "12 months")),
        matrix(expiries=("10 Feb 2025", "2026-01-12"), corner="Date"),
    ],
)
def test_a_matrix_gives_the_same_vols_in_any_unit_and_either_way_round(text, turn):
    assert points(read(turn(text))) == BY_STRIKE


@pytest.mark.parametrize(
    "text",
    [
        "Desk marks\nSpot,400\n\n" + matrix() + "\nSource,the desk",
        matrix().replace(",", ";").replace(".", ","),
        "110%,100%,90%,Tenor\n22.6,24.1,27.4,1M\n23.9,25,26.4,1Y",
        "1Y,1M,Strike\n26.4,27.4,360\n25,24.1,400\n23.9,22.6,440",
        matrix(expiries=("31", "367"), corner="Days"),
        matrix(expiries=("0.085", "1.005"), corner="Maturity"),
        "expiry,strike,implied_vol\n" + "\n".join(f"{e},{k},{v}" for e, k, v in BY_STRIKE),
        "Expiry,Strike (%),IV\n" + "\n".join(f"{e},{k / 4},{v:.1%}" for e, k, v in BY_STRIKE),
        "expiry,moneyness,vol\n" + "\n".join(f"{e},{k / 400},{100 * v}" for e, k, v in BY_STRIKE),
        "ExpiryDate,StrikeType,StrikePillar,VolMid\n"
        + "\n".join(f"{e},Percent,{k / 4},{v}" for e, k, v in BY_STRIKE),
        json.dumps([{"expiry": str(e), "strike": k, "iv": v} for e, k, v in BY_STRIKE]),
    ],
)
def test_other_layouts_give_the_same_vols(text):
    assert points(read(text)) == BY_STRIKE


def test_a_frame_may_hold_its_labels_in_its_index():
    table = pd.DataFrame(BY_STRIKE, columns=["expiry", "strike", "implied_vol"])
    wide = table.pivot(index="expiry", columns="strike", values="implied_vol")
    unnamed = wide.set_axis(["1M", "1Y"])
    for frame in table, table.set_index(["expiry", "strike"]), wide, wide.T, unnamed:
        assert points(read(Frame("chain", frame))) == BY_STRIKE


def test_a_workbook_means_the_percentages_that_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in ["", 0.9, 1, 1.1], [MONTH, 0.274, 0.241, 0.226], [YEAR, 0.264, 0.25, 0.239]:
        book.active.append(row)
        for cell in book.active[book.active.max_row][1:]:
            cell.number_format = "0.0%"
    book.save(tmp_path / "vols.xlsx")
    assert points(read(tmp_path / "vols.xlsx")) == BY_STRIKE


@pytest.mark.parametrize("turn", [str, turned])
@pytest.mark.parametrize(
    "labels",
    ["25P,ATM,10C", "25DP,ATMF,10DC", "P25,atm,10 Delta Call", "75,ATM,10", "-0.25,ATM,0.1"],
)
def test_a_delta_gives_the_strike_that_has_it(labels, turn):
    quotes = read(turn(matrix(labels, corner="Delta"))).quotes.sort_values(["t", "strike"])
    deviation = quotes.implied_vol * np.sqrt(quotes.t)
    deltas = norm.cdf(np.log(quotes.forward / quotes.strike) / deviation + deviation / 2)
    assert list(quotes.implied_vol) == pytest.approx([vol for _, _, vol in BY_STRIKE])
    assert deltas[[0, 2, 3, 5]] == pytest.approx([0.75, 0.1, 0.75, 0.1])
    assert list(quotes.strike.iloc[[1, 4]]) == pytest.approx(
        SPOT * np.exp(RATE * quotes.t.unique())
    )


@pytest.mark.parametrize(
    ("text", "market", "remedy"),
    [
        (matrix("80,90,100"), {"spot": 95}, "input.strike_unit"),
        (matrix("25,50,75"), {"spot": 50}, "input.strike_unit"),
        (turned(matrix("90,100,110", corner="Strike")), {"spot": 105}, "input.strike_unit"),
        ("expiry,strike,vol\n1M,90,27\n1M,110,23", {"spot": 180}, "input.strike_unit"),
        (matrix("25D,50D,75D", ("30D", "90D")), {}, "25P and 25C"),
        (matrix("-10%,0%,10%"), {}, "share of the spot as 90%"),
        (matrix(expiries=("1", "3")), {}, "days, months or years"),
        (matrix(expiries=("1M", "soon")), {}, "Line 3"),
        (matrix().replace("24.1", "0.241"), {}, "'0.241' .* line 2.* one unit"),
        (matrix(form="fraction").replace("0.25", "25"), {}, "'25' .* line 3"),
        ("tenor,vol\n1M,2.4\n1Y,2.5", {}, "input.vol_unit"),
        (matrix() + "\n1Y,30,29,28", {}, "more than once"),
        (matrix(), {"rate": None}, "--rate"),
        (matrix(), {"spot": None}, "--spot"),
        ("tenor,forward,vol\n1M,0.4,24\n1Y,4.1,25", {}, "forwards as prices"),
        ("expiry,strike,type,last,vol\n2025-02-21,400,call,3.5,25", {}, "no column for bid"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_remedy(text, market, remedy):
    with pytest.raises(InputError, match=remedy):
        read(text, **market)


def test_the_settings_settle_what_the_file_leaves_open():
    for unit, strikes in ("price", [80, 90, 100]), ("share", [76, 85.5, 95]):
        chain = read(matrix("80,90,100"), spot=95, input={"strike_unit": unit})
        assert sorted(set(chain.quotes.strike)) == pytest.approx(strikes)
    chain = read("tenor,Marke\n1M,2.4\n1Y,2.5", input=OWN_COLUMN | {"vol_unit": "fraction"})
    assert list(chain.quotes.implied_vol) == [2.4, 2.5]


def test_the_band_is_blacks_price_at_the_tolerance_to_each_side():
    quotes = read(matrix(), vol_tolerance=0.3, dividend_yield=0.01).quotes
    assert list(quotes.forward) == pytest.approx(SPOT * np.exp(0.03 * quotes.t))
    assert list(quotes.discount) == pytest.approx(np.exp(-RATE * quotes.t))
    assert list(quotes.bid) == pytest.approx(black(quotes, quotes.implied_vol - 0.003))
    assert list(quotes.ask) == pytest.approx(black(quotes, quotes.implied_vol + 0.003))


def forwards_from(spot, growth=0.03):
    rows = (f"{n}M,{spot * np.exp(growth * n / 12):.2f},24" for n in (1, 3, 12))
    return "\n".join(["tenor,forward,vol", *rows])


@pytest.mark.parametrize("spot", [410, 340])
def test_forwards_of_another_spot_are_refused(spot):
    with pytest.raises(InputError, match=rf"spot of about {spot}\b.*, not 400"):
        read(forwards_from(spot))


def test_a_steady_carry_is_no_other_spot_and_a_small_fall_may_be_a_dividend():
    for growth in -0.6, 0.03, 0.3:  # a stock that is hard to borrow, a usual one, and a coin
        assert not any("start from" in x for x in read(forwards_from(SPOT, growth)).warnings)
    assert "priced as a dividend" in read(forwards_from(384)).warnings[-1]


def test_given_forwards_and_discounts_hold_beside_cash_dividends():
    text = "tenor,forward,discount,vol\n6M,395,0.97,24\n2Y,380,0.9,25"
    chain = read(text, dividends=[{"ex_date": "2025-03-03", "amount": 6}])
    assert list(chain.quotes.forward) == pytest.approx([395, 380], rel=1e-9)
    assert list(chain.quotes.discount) == pytest.approx([0.97, 0.9], rel=1e-9)


def test_every_vol_is_kept_or_counted():
    text = "Tenor,20%,100%,110%\n0d,30,30,30\n1M,31,24,\n1Y,70,25,24\n1Y,70,25,24\n2Y,60,25,24"
    chain = read(text, filters={"max_days": 400})
    counts = {"expired": 3, "no_quote": 1, "far_out": 1, "duplicate": 3, "too_far": 3}
    assert chain.rejected.reason.value_counts().to_dict() == counts
    assert (len(chain.quotes), chain.rows_read) == (4, 15)


def test_other_numbers_in_a_matrix_draw_a_warning():
    chain = read(matrix("ATM,25RR,25BF"))
    assert any("25RR, 25BF, which are not used" in warning for warning in chain.warnings)


def test_of_a_call_and_a_put_the_vol_out_of_the_money_counts():
    rows = ["360,call,0.3", "360,put,0.27", "440,call,0.22", "440,put,0.3"]
    chain = read("expiry,strike,type,iv\n" + "\n".join(f"1Y,{row}" for row in rows))
    assert points(chain) == [(YEAR, 360, 0.27), (YEAR, 440, 0.22)]


def test_a_mid_has_a_band_of_its_vega_times_the_tolerance():
    t, vol = 367 / 365, 0.25
    d1 = (RATE + vol**2 / 2) * t / (vol * t**0.5)
    call = SPOT * (norm.cdf(d1) - np.exp(-RATE * t) * norm.cdf(d1 - vol * t**0.5))
    put = call - SPOT * (1 - np.exp(-RATE * t))
    quotes = read(f"Expiry,Call Mid,Strike,Put Mid\n{YEAR},{call},400,{put}").quotes
    assert list((quotes.bid + quotes.ask) / 2) == pytest.approx([call, put])
    vega = SPOT * norm.pdf(d1) * t**0.5
    assert list(quotes.ask - quotes.bid) == pytest.approx([2 * 0.005 * vega] * 2, rel=0.01)


QUOTED = "expiry,type,strike,bid,ask{}\n" + "\n".join(
    f"{MONTH},{row}{{}}" for row in ("call,400,11.7,12", "put,400,10.4,10.7", "call,420,4.4,4.6")
)


def test_bids_and_asks_come_before_a_mid_or_a_vol():
    market, settings = MarketSettings(date="2025-01-10"), (InputSettings(), FilterSettings())
    plain, both = (
        load_chain(FileContent("a.csv", text.encode()), settings[0], market, settings[1])
        for text in (QUOTED.format(*[""] * 4), QUOTED.format(",mid,implied_vol", *[",9,0.5"] * 3))
    )
    assert both.vols is None
    pd.testing.assert_frame_equal(plain.quotes, both.quotes)
    with pytest.raises(InputError, match="bids and asks come before"):
        read(QUOTED.format(",Marke", *[",0.5"] * 3), input=OWN_COLUMN)


def test_mids_beside_quotes_count_only_after_the_last_of_those():
    mids = f"expiry,type,strike,mid\n{MONTH},call,400,15\n{YEAR},call,400,47"
    chain = read(QUOTED.format(*[""] * 4), mids)
    assert list(chain.rejected.reason) == ["within_chain"]
    assert list(chain.quotes.bid[:3]) == [11.7, 4.4, 10.4]
    assert list(chain.quotes.mid.dropna()) == [47]


def test_marks_of_another_day_are_not_dropped_in_silence():
    quoted = QUOTED.format(",date", *[",2025-01-10"] * 3)
    chain = read(quoted, "date,tenor,vol\n2025-01-09,1Y,25\n2025-01-09,2Y,25")
    assert "1.csv is not of 2025-01-10, and is not used." in chain.warnings
