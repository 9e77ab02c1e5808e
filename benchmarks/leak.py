"""The largest European leak, in cents on a spot of 100: tanh of amplitude 0.45, half a year."""

import numpy as np
import pandas as pd

from lovcli.pricing.diagnostics import european_shifts
from tests.support import grid_for, model_on, paths_of, skewed, tanh

BANDWIDTHS = {
    "default": {},
    "half the default": {"bandwidth": 0.75},
    "the paper's, wide until 0.25 years": {"bandwidth_min_years": 0.25},
}


def measure() -> pd.DataFrame:
    local_vol, rows = skewed(), []
    model, expiries = model_on(local_vol, tanh(0.45)), local_vol.surface.expiries
    for name, settings in BANDWIDTHS.items():
        grid, row = grid_for(local_vol, expiries, **settings), {"bandwidth": name}
        for n_paths in (512, 8192, 131_072):
            leak = european_shifts(paths_of(model, grid, n_paths), expiries)
            row[f"{n_paths:,} paths"] = 100 * np.abs(leak).max()
        rows.append(row)
    return pd.DataFrame(rows)
