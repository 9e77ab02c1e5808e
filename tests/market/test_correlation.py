"""Correlations as they are given, repaired and estimated."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from lovcli.errors import InputError
from lovcli.market.correlation import (
    FALL_SCALE,
    daily_falls,
    daily_shocks,
    estimated_correlation,
    given_correlation,
)
from lovcli.market.settings import InputSettings
from lovcli.readers.correlations import read_pairs

NAMES = ("AMZN", "BRK.B", "SPX")
MATRIX = np.array([[1, 0.3, 0.7], [0.3, 1, -0.2], [0.7, -0.2, 1]])


@pytest.mark.parametrize(
    "text",
    [
        ",SPX,AMZN,BRKB\nAMZN,0.7,1,0.3\nBRK.B,-0.2,0.3,1\n^SPX,1,0.7,-0.2\n",
        "symbol;AMZN;BRK.B;SPX\nAMZN;1;;\nBRK.B;0,3;1;\nSPX;0,7;-0,2;1\n",
        "first,second,correlation\nAMZN,BRK.B,30%\nspx,amzn,70%\nSPX,BRK.B,-20%\nSPX,TSLA,10%\n",
        "AMZN,BRK.B,0.3\nAMZN,SPX,0.7\nBRK.B,SPX,-0.2\n",
    ],
)
def test_a_matrix_or_pairs_are_read_by_their_names(text, save):
    found = given_correlation(NAMES, read_pairs(save(text), InputSettings()))
    assert (found.at_peak, found.warnings) == (pytest.approx(MATRIX), ())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",A,B\nA,1,0.5\nB,0.6,1\n", "is 0.6, and must also be 0.5"),
        (",A,B\nA,0.04,0.01\nB,0.01,0.09\n", "is 0.04, and must also be 1"),
        ("a,b,rho\nA,B,60\n", "Give a number from -1 to 1"),
        ("a,b,rho\nA,B,\n", "Give a number from -1 to 1"),
        ("a,b,rho\nA,C,0.5\n", "none for A and B"),
        ("A,B\n1,0.5\n0.5,1\n", "neither a matrix"),
    ],
)
def test_a_file_that_does_not_say_what_a_pair_is_is_refused(text, words, save):
    with pytest.raises(InputError, match=words):
        given_correlation("AB", read_pairs(save(text), InputSettings()))


def test_a_matrix_that_is_nearly_valid_is_repaired_and_any_other_refused():
    assert given_correlation("ABC", 1.0).warnings == ()
    repaired = given_correlation("ABC", -0.52)
    assert repaired.at_peak == pytest.approx(1.5 * np.eye(3) - 0.5)
    assert "moved by up to 0.020" in repaired.warnings[0]
    with pytest.raises(InputError, match=r"A, B.* C cannot all hold"):
        given_correlation("ABC", -0.7)


def planted_closes(n_days, skew, seed=0, at_peak=MATRIX):
    """Synthetic returns whose vol wanders, with a correlation that rises as the model says."""
    random, mix, fall, rows = np.random.default_rng(seed), np.linalg.cholesky(at_peak), 0.0, []
    for normals in random.normal(size=(n_days, 4)):
        rise = skew * np.tanh(fall / FALL_SCALE)
        rows.append(np.sqrt(1 - rise) * mix @ normals[:3] + np.sqrt(rise) * normals[3])
        fall = max(fall * np.exp(-1 / 252) - rows[-1].mean() / 252**0.5, 0)
    vols = 0.01 * np.exp(0.5 * np.sin(np.arange(n_days) / 90))
    return as_closes(
        pd.DataFrame(rows, pd.bdate_range("2000-01-03", periods=n_days), NAMES).mul(vols, axis=0)
    )


def as_closes(returns):
    return {
        name: pd.DataFrame({"date": returns.index, "log_return": returns[name].to_numpy()})
        for name in returns
    }


@pytest.mark.parametrize("skew", [0.0, 0.35, 0.7])
def test_a_planted_skew_is_recovered(skew):
    found = [estimated_correlation(planted_closes(5000, skew, seed)) for seed in range(4)]
    # One estimate has a standard error of about 0.05, and a pair's at the peak about as much.
    assert np.mean([each.skew for each in found]) == pytest.approx(skew, abs=0.07)
    mean_pair = np.mean([each.at_peak[np.triu_indices(3, 1)] for each in found])
    assert mean_pair == pytest.approx(MATRIX[np.triu_indices(3, 1)].mean(), abs=0.07)


def test_few_closes_shrink_the_skew_and_always_leave_a_valid_matrix():
    found = [estimated_correlation(planted_closes(60, 0.7, seed)) for seed in range(20)]
    assert np.mean([each.skew for each in found]) < 0.25
    falls = (0.0, 0.3, 10.0)
    assert min(np.linalg.eigvalsh(x.after(fall))[0] for x in found for fall in falls) > -1e-9


def test_the_level_is_of_recent_common_days_shrunk_toward_the_mean_pair():
    closes = planted_closes(3000, 0.0, at_peak=np.eye(3))
    recent = planted_closes(3000, 0.0, seed=1)
    closes = {name: pd.concat([closes[name][:1500], recent[name][1500:]]) for name in NAMES}
    found, pairs = estimated_correlation(closes, skew=0.0), MATRIX[np.triu_indices(3, 1)]
    # A half-life of a year counts as 730 days, whose standard error is under 0.04.
    expected = 0.86 * pairs + 0.14 * pairs.mean()
    assert found.at_peak[np.triu_indices(3, 1)] == pytest.approx(expected, abs=0.1)
    assert "2,999 daily returns" in found.source and "14% toward" in found.source
    with pytest.raises(InputError, match="29 moves in common"):
        estimated_correlation(closes | {"SPX": closes["SPX"][-30:]})
    with pytest.raises(InputError, match=r"too little correlated .* Give at most 0\.\d"):
        estimated_correlation(closes, skew=0.99)


def test_names_that_move_as_one_have_a_correlation_of_one():
    closes = planted_closes(300, 0.0)["SPX"]
    found = estimated_correlation({"A": closes, "B": closes})
    assert (found.after(0.0), found.skew) == (pytest.approx(np.ones((2, 2))), 0)


@pytest.mark.slow
def test_the_rise_beats_a_constant_on_later_years_of_real_funds(market_data):
    table = pd.read_csv(market_data / "notes/ETF_closes.csv")
    returns = np.log(table.pivot(index="date", columns="symbol", values="close")).diff().dropna()
    gains = []
    for names in combinations(returns, 2):
        shocks, n_fitted = daily_shocks(returns[list(names)]), (returns.index < "2022").sum()
        later = list(zip(shocks, daily_falls(shocks), strict=False))[n_fitted:]
        earlier = as_closes(returns[list(names)][:n_fitted])
        rising, constant = (
            sum(multivariate_normal.logpdf(z, cov=fitted.after(fall)) for z, fall in later)
            for fitted in (estimated_correlation(earlier), estimated_correlation(earlier, 0.0))
        )
        gains.append(rising - constant)
    print("Gains in log-likelihood:", np.round(gains))
    assert min(gains) > 0
