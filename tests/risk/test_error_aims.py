"""The warning of Greeks that stay noisier than their aim."""

import re

from lovcli.localvol.greeks.bumps import DAY
from tests.support import book_risk, contract, flat

ZERO = {"sensitivity": {"kind": "zero"}}


def test_the_warning_names_the_noisy_row_and_its_remedy_meets_the_aim():
    book = [contract("vanilla", 30 * DAY), contract("asian", 30 * DAY, strike=103.0)]
    noisy = book_risk(book, flat(), ZERO, paths=64)
    [warning] = noisy.missed_aims()
    assert "delta in row 2 " in warning
    assert "row 1" not in warning
    assert noisy.table["delta_std_error"][1] > 1.4 * 0.007 * noisy.table["delta"][1]

    paths = int(re.search(r"pricing\.paths=(\d+)", warning)[1])
    better = book_risk(book, flat(), ZERO, paths=paths)
    assert better.table["delta_std_error"][1] < 0.007 * better.table["delta"][1]
    assert not better.missed_aims()
