"""Which closes of an earlier release's run may be fixings."""

import numpy as np
import pandas as pd
import pytest

from lovcli.runs.store.reader import read_closes, read_run
from lovcli.runs.store.upgrade import upgrade_table
from tests.support import ROOT

DATES = pd.bdate_range("2025-01-06", periods=40).date
CENTS = (100 + np.random.default_rng(0).normal(size=40).cumsum()).round(2)
BEFORE_ROW_20 = np.arange(40) < 20


def upgraded(traded=CENTS, warnings=(), **understood):
    closes = pd.DataFrame({"date": DATES, "close": traded, "log_return": 0.0, "traded": traded})
    summary = {"understood": {"column": "the close"} | understood, "warnings": list(warnings)}
    return upgrade_table("closes", closes, lambda step: summary)


def doubted_rows(closes):
    return list(np.flatnonzero(closes["doubt"] != ""))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_clean_closes_of_a_released_run_stay_fixings(version):
    closes = read_closes(read_run(ROOT / "tests" / "fixtures" / f"format_{version}" / "run"))
    assert (closes["split"] == 1).all()
    assert doubted_rows(closes) == []


@pytest.mark.parametrize(("written", "ratio"), [("3", 3), ("0.3333", 1 / 3), ("1.5", 1.5)])
def test_a_split_that_the_file_stated_is_recovered_exactly(written, ratio):
    closes = upgraded(CENTS / np.where(BEFORE_ROW_20, ratio, 1), splits=f"{DATES[20]}:{written}")
    assert list(closes["split"]) == [1] * 20 + [ratio] + [1] * 19
    assert doubted_rows(closes) == []


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        ({"warnings": [f"h.csv seems to hold a split, on {DATES[20]} (2 for 1), line 22."]}, [21]),
        ({"warnings": [f"h.csv ends early, on {DATES[39]}, 3 weekdays before the chain."]}, []),
        ({"traded": CENTS * np.where(BEFORE_ROW_20, 0.99317, 1)}, [20]),
        ({"traded": CENTS * 0.99317}, []),
        ({"column": "the adjusted close", "columns": "date, adjusted = Adj Close"}, [39]),
        ({"column": "the adjusted close", "columns": "date, close = Close, adjusted = Adj"}, []),
    ],
    ids=["guess", "early end", "adjusted", "never in cents", "only adjusted", "both columns"],
)
def test_closes_before_a_guess_or_an_adjustment_are_doubted(given, rows):
    assert doubted_rows(upgraded(**given)) == rows


def test_a_last_close_that_was_mended_is_no_fixing():
    closes = upgraded(warnings=[f"h.csv has a close that jumps, on {DATES[39]}, line 41."])
    assert list(np.flatnonzero(closes["traded"].isna())) == [39]
    assert doubted_rows(closes) == [38, 39]
