"""The surface's linear response to the quotes, against Black's vega."""

from dataclasses import replace

import numpy as np
import pytest

from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.greeks.response import SurfaceResponse
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from tests.support import option_grid, quotes_around, skewed


def test_a_vol_point_on_one_expiry_moves_its_own_prices_by_vega_and_no_others():
    model = skewed()
    listed = option_grid(model.carry.knots, np.arange(70, 135, 2.5), american=False)
    quotes = quotes_around(listed, pde_prices(model, listed).price, 0.05)
    options, surface = quotes.options, model.surface
    vega = 0.01 * black_vega(model.carry, options, implied_vol(model.carry, options, quotes.mid))
    moves = (options.t == model.carry.knots[:, None]) * np.nan_to_num(vega)
    response = SurfaceResponse(model, quotes, LocalVolSettings())
    for move in moves:
        change = response.to(move)
        nudged = replace(surface, log_vols=surface.log_vols + change / 100)
        moved = 100 * (pde_prices(replace(model, surface=nudged), options).price - quotes.mid)
        assert moved == pytest.approx(move, abs=0.02 * move.max())
