"""A file of scenarios as people write it, and the spots of `--spot`."""

import datetime as dt

import numpy as np
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.shocks import MAX_STRESSES, Shock, Stress, added, factor
from lovcli.readers.scenarios import read_scenarios, read_spots

TODAY, SPOTS = dt.date(2026, 1, 2), {"SPX": 5000.0, "AAA": 100.0}


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (path := tmp_path / "shocks.csv").write_text(text)
        return read_scenarios(path, InputSettings(), [*SPOTS], TODAY)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "name,spot,vol,rate\ndown,-10%,+5%,+0.25%",
        "name,spot,vol,rate\ndown,-0.1,0.05,25bp",
        "Scenario;Spot move;Volatility;Rates\ndown;−10 %;5,0%;0,0025",
        "name,Spot (%),vol_pct,rate (bp)\ndown,-10,5,25",
        "name,spot %,vol [%],rate_bps,description\ndown,-10%,5,25,As in 2008",
        "name,spot,vol,rate\ndown,-10%,,\nDown.,,5%,0.0025",
    ],
)
def test_every_spelling_gives_the_same_shocks(read, text):
    [stress], t = read(text), np.ones(1)
    sizes = factor(stress.shocks, "spot"), *added(stress.shocks, "vol", t)
    assert (*sizes, *added(stress.shocks, "rate", t)) == pytest.approx((0.9, 0.05, 0.0025))


def test_rows_of_one_name_act_together_and_a_name_alone_is_no_change(read):
    both, base = read(
        "name,underlying,spot,days,correlation\n"
        "both,spxw,-10%,3,\nbase,,,,\nboth,AAA,+5%,3,\nboth,,-10%,,0.1"
    )
    assert (both.days, both.correlation, base) == (3, 0.1, Stress("base"))
    moves = [factor(both.shocks_to(symbol), "spot") for symbol in SPOTS]
    assert moves == pytest.approx([0.81, 0.945])


def test_tenors_make_a_curve_that_fades_after_the_last(read):
    [stress] = read("name,vol,tenor\nx,2%,2027-01-02\nx,6%,6m\nx,1%,")
    vols = added(stress.shocks, "vol", np.array([0.1, 0.5, 0.75, 1.0, 4.0]))
    assert vols == pytest.approx([0.07, 0.07, 0.05, 0.03, 0.02])
    assert stress.shocks[1] == Shock(vol=0.06, tenor=0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,spot\nx,-10", "line 2: spot is '-10'"),
        ("name,spot\nx,1.1", "spot is '1.1'"),
        ("name,spot\nx,0.9", "with its sign"),
        ("name,spot\nx,90%", "with its sign"),
        ("name,spot\nx,-100%", "from -90% to"),
        ("name,spot\nx,#N/A", "spot is '#N/A'"),
        ("name,vol\nx,5", "5% for five points"),
        ("name,vol\nx,0.5", "5% for five points"),
        ("name,rate\nx,0.25", "100bp"),
        ("name,correlation\nx,10", "ten points"),
        ("name,days\nx,1.5", "whole calendar days"),
        ("name,vol,tenor\nx,1%,3", "Write 1m"),
        ("name,vol,tenor\nx,1%,2025-06-20", "after 2026-01-02"),
        ("name,spot,tenor\nx,1%,1m", "a tenor places"),
        ("name,spot,vol,tenor\nx,-5%,3%,1m\nx,-5%,1%,1y", "line 3: an earlier row .* its spot"),
        ("name,days\nx,1\nx,2", "already gives its days"),
        ("name,underlying,spot\nx,BBB,1%", "no run of 'BBB'"),
        ("name,underlying,correlation\nx,AAA,10%", "for every pair"),
        ("name,spot,vol\nx,1%,\n,,2%", "line 3: it has no name"),
        ("name,spot\nx,1%\nTotal,1%", "no total"),
        ("name,spot,borrow\nx,1%,2%", "unknown column borrow"),
        ("spot,vol\n1%,2%", "no column for name"),
        ("name,spot", "no rows"),
        ("name,spot\n" + "".join(f"{n},1%\n" for n in range(MAX_STRESSES + 1)), "over 10,000"),
    ],
    ids=lambda text: text[:30],
)
def test_what_could_be_read_in_two_ways_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_names_own_spot_overrules_the_move_of_the_rest():
    moves = read_spots(["aaa=103", "-2.5%"], [*SPOTS], SPOTS.get)
    assert moves == pytest.approx({"SPX": -0.025, "AAA": 0.03})
    assert read_spots(["5,100"], ["SPX"], SPOTS.get) == pytest.approx({"SPX": 0.02})


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["103"], "Write SYMBOL=103"),
        (["2%"], "with its sign"),
        (["AAA=+2"], "with its sign"),
        (["AAA=0.02"], "a move of -100%"),
        (["AAA=abc"], "write a price"),
        (["BBB=+1%"], "no run of 'BBB'"),
        (["SPX=+1%", "SPXW=+2%"], "given twice"),
    ],
)
def test_a_spot_that_is_unclear_is_refused(texts, cause):
    with pytest.raises(InputError, match=cause):
        read_spots(texts, [*SPOTS], SPOTS.get)
