"""A return on given earnings is no evidence of how lively the stock is."""

import numpy as np
import pandas as pd
import pytest

from lovcli.calibration.history import Closes, fit_history
from lovcli.engine.dynamics import Dynamics
from lovcli.engine.settings import PdvSettings
from tests.support import QUOTE_DATE, facts

DEFAULT = Dynamics.of(PdvSettings(), typical_vol=0.2, least_share=0.4)


def fitted(jump, earnings):
    """Returns of 1% either way, but for the one on the last Friday."""
    returns = 0.01 * (-1.0) ** np.arange(200)
    returns[0], returns[-2] = np.nan, jump
    dates = pd.bdate_range(end=QUOTE_DATE, periods=200).date
    prices = 100 * np.exp(np.nancumsum(returns) - np.nansum(returns))
    table = pd.DataFrame({"date": dates, "close": prices, "traded": prices, "log_return": returns})
    return fit_history(Closes(table, facts(earnings=earnings)), DEFAULT, None, learn=False).dynamics


@pytest.mark.parametrize("earnings", ["2025-09-11", "2025-09-12:before"])
def test_it_moves_the_trends_but_not_the_masses(earnings):
    quiet, given, not_given = fitted(0.01, []), fitted(-0.1, [earnings]), fitted(-0.1, [])
    assert given.typical_vol == pytest.approx(quiet.typical_vol)
    assert given.start[2:].tolist() == pytest.approx(quiet.start[2:].tolist())
    assert given.start[:2].tolist() == pytest.approx(not_given.start[:2].tolist())
    assert not_given.start[2] > 1.5 * quiet.start[2]
