"""The sample chain, and the demo that finds what was planted in it."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.acceptance.commands import KEY, prices_of, summary_of
from tests.support import ROOT, SAMPLE

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def maker():
    return runpy.run_path(SAMPLE.with_name("make_chain.py"))


def test_the_csv_and_the_parquet_are_one_chain():
    parquet = pd.read_parquet(SAMPLE.with_suffix(".parquet"))
    assert parquet.to_csv(index=False).splitlines() == SAMPLE.read_text().splitlines()


def test_the_quotes_bracket_the_prices_of_the_model_that_made_them(demo, maker):
    quotes = prices_of(demo)
    true = maker["true_prices"](quotes, summary_of(demo)["price"]["paths"])
    # The demo's model is close to the planted one, and so are its errors on as many paths.
    slack = 4 * quotes["std_error"]
    outside = ~pd.Series(true).between(quotes["bid"] - slack, quotes["ask"] + slack)
    assert quotes.loc[outside, KEY].to_dict("records") == []


def test_the_demo_fits_the_puts_that_local_vol_misses(demo):
    price = summary_of(demo)["price"]
    assert price["lv_inside"] < 0.97
    assert price["inside"] >= 0.99


def test_the_demo_recovers_the_planted_sensitivity(demo, maker):
    table, planted = pd.read_parquet(demo / "sensitivity.parquet"), maker["PLANTED"]
    moneyness = np.log(table["level"] / table["spot"])
    true, found = planted.amplitude * np.tanh(planted.steepness * moneyness), table["sensitivity"]
    assert np.corrcoef(true, found)[0, 1] > 0.9
    # Quotes with a spread ask for only part of the size, and shrinkage gives no more than that.
    assert 0.5 < found @ true / (true @ true) < 1.5


def test_make_demo_draws_no_warning(tmp_path):
    for folder in "sample_data", "configs":
        (tmp_path / folder).symlink_to(ROOT / folder)
    command = ["make", "--file", ROOT / "Makefile", "--old-file", "install", "demo"]
    command.append(f"BIN={Path(sys.executable).parent}")
    made = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert made.returncode == 0, made.stderr
    assert [line for line in made.stderr.splitlines() if line.startswith("warning")] == []
    reports = sorted(path.parent.name for path in tmp_path.glob("runs/*/report.html"))
    assert reports == ["days", "demo", "index"]
