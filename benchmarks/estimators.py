"""The front file's puts under a strong tanh sensitivity, to a worst standard error of one cent.

Times for the two plain methods are extrapolated, since their error falls as the root of the work.
QuantLib's engine has no LOV: it is timed at flat vol, on the middle strike of each expiry.
"""

import numpy as np
import pandas as pd

from benchmarks.fitted import fit_of, quotes_of
from benchmarks.harness import FRONT, timed
from lovcli.localvol.vanillas import Vanillas
from tests import quantlib
from tests.quantlib import ql
from tests.support import model_on, model_prices, tanh

CENT, PATHS = 0.01, 8192


def measure() -> pd.DataFrame:
    local_vol, options = fit_of(FRONT).model, quotes_of(FRONT)[1].options
    puts, model = options[options.sign < 0], model_on(local_vol, tanh(0.45))
    rows = []
    for name, method in {"controlled": "controlled", "plain LSMC": "plain"}.items():
        seconds, found = timed(lambda m=method: model_prices(local_vol, model, puts, method=m))
        rows.append((name, seconds, found.std_error.max()))
    rows.append(("QuantLib MCAmericanEngine", *_quantlib(puts, local_vol.carry.spot)))
    table = pd.DataFrame(rows, columns=["method", "seconds", "worst standard error"])
    # The controlled estimator is already under a cent, and takes no credit for the surplus.
    needed = table["seconds"] * np.maximum(table["worst standard error"] / CENT, 1) ** 2
    return table.assign(**{"seconds to one cent": needed, "times ours": needed / needed[0]})


def _quantlib(puts: Vanillas, spot: float) -> tuple[float, float]:
    seconds, errors = 0.0, []
    for rows in puts.by_expiry():
        t, strike = puts.t[rows[0]], np.median(puts.strike[rows])
        engine = ql.MCAmericanEngine(
            quantlib.flat_process(spot, 0.046, 0.35),
            "pseudorandom",
            timeStepsPerYear=252,
            antitheticVariate=True,
            requiredSamples=PATHS // 2,
            seed=1,
        )
        option = quantlib.vanilla(t, strike, -1, True, engine)
        seconds += len(rows) * timed(option.NPV)[0]
        errors.append(option.errorEstimate())
    return seconds, max(errors)
