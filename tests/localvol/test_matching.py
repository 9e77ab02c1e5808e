"""A surface with chosen implied vols has the local vol that Dupire's formula gives for them."""

import numpy as np
import pytest

from lovcli.localvol.greeks.bumps import with_spot
from lovcli.localvol.matching import VolMatcher
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.market.curves import Carry

EXPIRIES = np.array([2, 10, 90, 365]) / 365


def market(vols):
    log_vols = np.log(vols)[:, None] * np.ones(21)
    return LocalVol(Carry.flat(100.0, 0.03), Surface(EXPIRIES, log_vols, 100.0, 0.03, 0.2))


def test_flat_vols_at_another_spot_give_a_flat_local_vol():
    model = market([0.3, 0.25, 0.2, 0.2])
    matched = VolMatcher(model).matched(with_spot(model, 85.0).carry, lambda t, _: 0 * t + 0.35)
    local_vols = matched.model.surface.vol(np.array([0.1, 0.6]), np.array([75.0, 85.0, 95.0]))
    assert local_vols == pytest.approx(0.35, abs=0.002)
    assert matched.misses.max() < 0.001


def test_an_expiry_with_no_vols_does_not_keep_the_later_ones_from_theirs():
    model = market([0.6, 0.2, 0.2, 0.2])  # whose first two days hold more variance than ten at 15%
    matched = VolMatcher(model).matched(model.carry, lambda t, _: np.where(t > 0.01, 0.15, np.nan))
    assert matched.misses.max() < 0.001


def test_a_butterfly_arbitrage_is_missed_and_sends_no_local_vol_out_of_bounds():
    def steep(t, strikes):  # from 10% to 40% within a tenth under the spot
        return np.interp(strikes, [85.0, 95.0], [0.4, 0.1])

    model = market([0.2] * 4)
    matched = VolMatcher(model).matched(model.carry, steep)
    assert np.exp(matched.model.surface.log_vols.max()) == pytest.approx(0.8)
    assert matched.misses.max() > 0.01


def test_opening_the_long_end_changes_no_local_vol_up_to_the_horizon():
    ends, slices = (
        np.array([1.5, 2.0, 3.0, 5.0]),
        np.random.default_rng(0).normal(-1.5, 0.2, (4, 21)),
    )
    surface = market([0.3, 0.25, 0.2, 0.22]).surface.with_long_end(ends, slices)
    t, spots, opened = np.linspace(0.0, 2.0, 81), np.linspace(60.0, 150.0, 7), surface.opened(2.0)
    assert opened.vol(t, spots) == pytest.approx(surface.vol(t, spots), rel=1e-12)
    assert (list(opened.expiries[4:]), opened.last_listed) == ([1.5, 2.0, 3.0], 1.0)
