"""VIX tables with known values, for tests of a model that has them."""

import numpy as np

from lovcli.calibration.vix_tables import NORMAL_SCORES, _flat_tables
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.vix.pricer import VixOptions, VixPricer
from tests.support import option_grid

BENT = 0.15 * NORMAL_SCORES + 0.04 * NORMAL_SCORES**2


def vix_options(expiries, strikes=(32.0,), future=32.0):
    """Those out of the money."""
    listed = option_grid(expiries, strikes, american=False)
    listed = listed[(listed.sign > 0) == (listed.strike >= future)]
    return VixOptions(listed, np.full(len(listed), future), np.ones(len(listed)))


def planted_tables(model, grid, expiries, values=BENT):
    if not len(expiries):
        return model
    pricer = VixPricer(vix_options(expiries), grid)
    flat = _flat_tables(model, pricer, 8192, seeded(99, Stream.VIX_FIT))
    return model.with_vix_tables(flat.with_values(np.broadcast_to(values, flat.values.shape)))
