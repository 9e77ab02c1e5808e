"""VIX in the model, against closed forms and a nested simulation."""

import numpy as np
import pytest
import torch

from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_sobol_shocks, walk
from lovcli.engine.state import ProjectionTables
from lovcli.localvol.model import LocalVol
from lovcli.localvol.surface import Surface
from lovcli.market.curves import Carry
from lovcli.pricing.vix.index import IndexFunction
from lovcli.pricing.vix.pricer import VixOptions, VixPricer
from lovcli.pricing.vix.windows import VixWindows, vix_dates
from lovcli.products.vix import WINDOW
from tests.planted_tables import planted_tables
from tests.support import CALL, PUT, grid_for, model_on, options, skewed

EXPIRY = 0.08
MARKET = skewed((0.1, 0.25))
EXPIRIES = (0.06, EXPIRY, 0.11)  # so that the tables overlap it from both sides
GRID = grid_for(MARKET, vix_dates(np.array(EXPIRIES)))
PDV = {"kind": "pdv", "pdv": {"base": 0.3, "fast_mass": 0.5, "slow_trend": -0.5, "slow_bend": 1.0}}


def priced(local_vol, model_settings, strikes, signs, future, n_paths=4096, seed=0):
    listed = options(EXPIRY, strikes, signs, american=False)
    vix = VixOptions(listed, np.full(len(listed), future), np.full(len(listed), 0.99))
    pricer = VixPricer(vix, grid_for(local_vol, vix_dates(listed.t)))
    return pricer.prices(model_on(local_vol, model_settings), n_paths, seed)


def test_with_vol_that_depends_on_time_alone_it_is_the_next_30_days():
    log_vols = np.log([[0.2] * 4, [0.4] * 4])
    local_vol = LocalVol(
        Carry.flat(100.0, 0.05), Surface(np.array([0.12, 0.5]), log_vols, 100.0, 0.0, 0.3)
    )
    expected = 100 * np.sqrt((0.04 * 0.04 + 0.16 * (WINDOW - 0.04)) / WINDOW)
    found = priced(local_vol, {"sensitivity": {"kind": "zero"}}, [30, 36], [CALL, PUT], 34.0)
    assert found.model_future == pytest.approx(expected, rel=1e-3)
    assert found.price == pytest.approx([0.99 * 4, 0.99 * 2], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("table_expiries", [(), (EXPIRY,), EXPIRIES])
@torch.no_grad()
def test_it_agrees_with_a_nested_simulation(table_expiries):
    model, tables, first = (
        planted_tables(model_on(MARKET, PDV), GRID, table_expiries),
        ProjectionTables(),
        GRID.timeline.index(np.array([EXPIRY]))[0],
    )
    shocks = draw_sobol_shocks(model, GRID, 32768, seeded(0, Stream.VIX_FIT))
    for _ in walk(model, GRID, shocks, tables=tables):
        pass
    [sample] = VixWindows(GRID, np.array([EXPIRY])).sample(model, shocks)
    regressed, n_outer, n_inner = IndexFunction.fit(sample)(sample), 96, 1024

    # Each of some paths is run again many times: the same until the expiry, and anew after it.
    again = shocks[:, :, :n_outer].repeat_interleave(n_inner, dim=2)
    again[:, first:] = torch.randn(again[:, first:].shape, generator=seeded(1, Stream.PRICE))
    end = GRID.timeline.index(np.array([EXPIRY + WINDOW]))[0]
    steps = list(walk(model, GRID, again[:, :end], tables=tables.freeze()))[first:]
    realised = sum(step.variance * step.state.dt / WINDOW for step in steps).view(n_outer, n_inner)
    nested = 100 * realised.mean(dim=1).sqrt()
    noise = 0.5 * realised.std(dim=1) / realised.mean(dim=1) / n_inner**0.5

    gap = (regressed[:n_outer] / nested).log()
    from_local_vol = (100 * sample.local[:n_outer].sqrt() / nested).log()
    # Tables that overlap triple VIX's spread, and the regression misses a little more of it.
    allowed = max(2 * noise.square().mean().sqrt(), 0.05 * nested.log().std())
    assert gap.std() < allowed < from_local_vol.std() / 3
    assert abs(gap.mean()) < 0.005
    # Smoothing would show as too little spread.
    assert abs(regressed[:n_outer].log().std() / nested.log().std() - 1) < 0.03


def test_the_basis_gives_parity_on_the_markets_future():
    found = priced(MARKET, PDV, [35, 35], [CALL, PUT], future=36.0)
    assert found.model_future[0] < 34
    assert found.price[0] - found.price[1] == pytest.approx(
        0.99, abs=4 * np.hypot(*found.std_error)
    )


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    runs = [priced(MARKET, PDV, [32, 45], CALL, 32.0, 2048, seed) for seed in range(24)]
    spread = np.std([run.price for run in runs], axis=0, ddof=1)
    claimed = np.sqrt(np.mean([run.std_error**2 for run in runs], axis=0))
    assert spread / claimed == pytest.approx(1, abs=3 / np.sqrt(2 * len(runs)))


@pytest.mark.slow
def test_paths_are_added_only_to_an_expiry_that_misses_the_aims_that_it_has():
    listed = options(np.repeat([0.06, 0.11], 3), [10, 15, 32] * 2, CALL, american=False)
    pricer = VixPricer(VixOptions(listed, np.full(6, 32.0), np.ones(6)), GRID)
    first = pricer.prices(model := model_on(MARKET, PDV), 4096, seed=0)
    aims = first.std_error * np.array([np.nan, np.nan, 1.1, np.nan, np.nan, 0.1])
    more = pricer.prices(model, 4096, seed=0, error_aims=aims)
    assert list(more.price[:3]) == list(first.price[:3])
    # Sixteen rounds leave a quarter. The first error is from 32 replicates, and so good to 13%.
    assert more.std_error[5] / first.std_error[5] == pytest.approx(0.25, rel=0.4)
    assert more.price[5] == pytest.approx(first.price[5], abs=4 * first.std_error[5])
    slack = 4 * first.future_slope_std_error[5]
    assert more.future_slope[5] == pytest.approx(first.future_slope[5], abs=slack)
    assert abs(first.future_slope[5]) > slack
    assert more.model_future[5] == pytest.approx(first.model_future[5], rel=0.01)


def test_calls_and_puts_keep_parity_and_share_one_error():
    found = priced(MARKET, PDV, [25, 25, 90, 90], [CALL, PUT] * 2, 32.0)
    calls, puts = found.price.reshape(2, 2).T
    assert calls - puts == pytest.approx(0.99 * (32 - np.array([25, 90])), abs=1e-9)
    assert found.std_error[::2] == pytest.approx(found.std_error[1::2])


@torch.no_grad()
def test_states_unlike_any_in_the_regression_do_not_give_an_absurd_index():
    model = model_on(MARKET, PDV)
    shocks = draw_sobol_shocks(model, GRID, 4096, seeded(0, Stream.VIX_FIT))
    [sample] = VixWindows(GRID, np.array([EXPIRY])).sample(model, shocks)
    index = IndexFunction.fit(sample)
    moves = 30 * torch.randn(sample.state.shape, generator=seeded(1, Stream.PRICE))
    unlike = sample._replace(state=sample.state + moves * sample.state.std(dim=1, keepdim=True))
    assert index(unlike).max().item() == pytest.approx(2 * index(sample).max().item())
