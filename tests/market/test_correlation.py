"""Correlations as they are given, repaired and estimated."""

import numpy as np
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.correlation import estimated_correlation, given_correlation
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
    assert (found.matrix, found.warnings) == (pytest.approx(MATRIX), ())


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
    assert repaired.matrix == pytest.approx(1.5 * np.eye(3) - 0.5)
    assert "moved by up to 0.020" in repaired.warnings[0]
    with pytest.raises(InputError, match=r"A, B.* C cannot all hold"):
        given_correlation("ABC", -0.7)


def test_an_estimate_is_of_the_last_years_common_days_shrunk_toward_the_mean():
    returns = 0.01 * np.random.default_rng(0).multivariate_normal(np.zeros(3), MATRIX, 400)
    days = pd.bdate_range("2024-01-01", periods=400).date
    closes = {
        n: pd.DataFrame({"date": days, "log_return": x})
        for n, x in zip(NAMES, returns.T, strict=True)
    }
    sample = np.corrcoef(returns[-252:].T)[np.triu_indices(3, 1)]
    found = estimated_correlation(closes)
    expected = (252 * sample + 60 * sample.mean()) / 312
    assert found.matrix[np.triu_indices(3, 1)] == pytest.approx(expected)
    assert "252 daily returns" in found.source and "19% toward" in found.source
    with pytest.raises(InputError, match="29 moves in common"):
        estimated_correlation(closes | {"SPX": closes["SPX"][-30:]})
