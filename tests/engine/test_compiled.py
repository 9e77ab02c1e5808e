"""The compiled step against torch's, which defines each model, on the same shocks."""

import os
import subprocess
import sys
from collections import deque

import numpy as np
import pytest
import torch

from lovcli.engine import simulation
from lovcli.engine.compiled import jit
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, kept_paths, repricing_walk, walk
from lovcli.engine.state import ProjectionTables
from lovcli.pricing.vix.windows import vix_dates
from tests.planted_tables import planted_tables
from tests.support import grid_for, model_on, skewed, tanh, with_dividends

MARKET = with_dividends(skewed((0.05, 0.1)), [0.03, 0.12], [1.0, 2.0])
VIX_EXPIRIES = np.array([0.04, 0.08])  # their windows overlap
GRID = grid_for(MARKET, np.append(vix_dates(VIX_EXPIRIES), 0.2), bandwidth_min_years=0.01)
BENT = {"fast_bend": 0.4, "slow_bend": -0.3, "spot_tilt": 0.3, "time_tilt": -0.2}
MODELS = {
    "local vol": {"sensitivity": {"kind": "zero"}},
    "lov": tanh(0.4),
    "lov with hats and no decay": tanh(0.4, partition="hat", kappa=0.0),
    "lov that forgets at once": tanh(0.4, partition="hat", kappa=1e6, corridors=16),
    "additive, and floored": {"sensitivity": {"kind": "ema", "amplitude": 3.0}, "partition": "hat"},
    "pdv": {"kind": "pdv"},
    "pdv, bent and tilted": {"kind": "pdv", "pdv": BENT},
    "pdv with a sensitivity": tanh(0.4, kind="pdv", partition="hat"),
    "pdv with VIX tables": {"kind": "pdv"},
}


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(params=MODELS)
def model(request):
    model = model_on(MARKET, MODELS[request.param])
    return planted_tables(model, GRID, VIX_EXPIRIES) if "VIX" in request.param else model


def shocks_for(model, n_paths=2000, seed=0):
    return draw_shocks(model, GRID, n_paths, seeded(seed, Stream.PRICE))


def assert_alike(found, expected, scale):
    """But for a rare path, which rounding puts in another corridor."""
    errors = ((found - expected) / scale).abs()
    assert errors.mean() < 2e-5
    assert errors.flatten().quantile(0.99) < 3e-4


def assert_same_steps(compiled, eager):
    assert len(compiled) == len(eager) == GRID.timeline.n_steps
    for read in (lambda step: step.variance, lambda step: step.state.local_variance):
        expected = torch.stack([*map(read, eager)])
        assert_alike(torch.stack([*map(read, compiled)]), expected, expected.mean())
    assert_alike(compiled[-1].next_log_spot, eager[-1].next_log_spot, 0.1)
    assert (compiled[-1].state.node == eager[-1].state.node).float().mean() > 0.99
    if len(eager[-1].state.memory):
        assert_alike(compiled[-1].state.memory, eager[-1].state.memory, 0.1)


def test_each_step_is_torchs(model):
    shocks = shocks_for(model)
    assert simulation._compiled(model, GRID, shocks, None)
    assert_same_steps([*repricing_walk(model, GRID, shocks)], [*walk(model, GRID, shocks)])


def test_frozen_centring_is_torchs_on_other_paths_and_far_from_any_particle(model):
    shocks, others, steps = shocks_for(model), 1.5 * shocks_for(model, 500, seed=1), []
    for walker in repricing_walk, walk:
        tables = ProjectionTables()
        deque(walker(model, GRID, shocks, tables=tables), maxlen=0)
        steps.append([*walker(model, GRID, others, tables=tables.freeze())])
    assert_same_steps(*steps)


def test_the_dates_that_are_kept_are_torchs(model, monkeypatch):
    kept = np.isin(np.arange(GRID.timeline.n_steps + 1), [0, 1, 7, 30, 31, 45])
    found = kept_paths(model, GRID, shocks_for(model), kept, with_excess=True)
    monkeypatch.setattr(simulation, "can_compile", lambda like: False)
    expected = kept_paths(model, GRID, shocks_for(model), kept, with_excess=True)
    for part in ("log_spot", "variance", "excess_variance"):
        assert_alike(getattr(found, part), getattr(expected, part), 0.1)


@pytest.mark.parametrize("kind", ["uncentred", "guyon", "running_max", "lsv"])
def test_other_models_stay_on_torch(kind):
    model = model_on(MARKET, {"kind": kind})
    assert simulation._compiled(model, GRID, shocks_for(model), None) is None


def test_a_gradient_stays_on_torch():
    model = model_on(MARKET, tanh(0.4))
    with torch.enable_grad():
        assert [*repricing_walk(model, GRID, shocks_for(model))][-1].variance.requires_grad


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("exp", np.linspace(-30, 30, 601)),
        ("log", np.geomspace(1e-12, 1e12, 600)),
        ("asinh", np.linspace(-50, 50, 600)),
        ("tanh", np.linspace(-60, 60, 600)),
    ],
)
def test_the_elementary_functions_are_numpys(name, points):
    points = points.astype(np.float32)
    found = [getattr(jit, name)(x) for x in points]
    assert found == pytest.approx(getattr(np, name)(points.astype(float)), rel=3e-6)


def test_a_position_that_is_not_a_number_reads_no_memory_outside_the_table():
    places = [jit.locate(np.float32(x), 5)[0] for x in (np.nan, np.inf, -np.inf, 2.5)]
    assert places == [0, 3, 0, 2]


def test_a_loop_compiles_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would go, since permissions do not hold back root."""
    for blocked in (tmp_path / "home", tmp_path / "__pycache__"):
        blocked.touch()
    (tmp_path / "script.py").write_text(
        "from lovcli.engine.compiled.jit import F, compiled, exp\n"
        "@compiled\n"
        "def grown(x): return exp(F(x))\n"
        "print(round(float(grown(1.0)), 4), grown.stats.cache_path)\n"
    )
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    command = [sys.executable, "script.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | homes, text=True)
    assert printed.split() == ["2.7183", "None"]
