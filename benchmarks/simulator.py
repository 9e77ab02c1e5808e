"""Path-steps a second, shocks included: 8,192 paths of 252 steps on a skewed local vol, one thread.

pfhedge is timed if it is installed. It pins an older NumPy, so use `pip install --no-deps pfhedge
tqdm`. It is given a smile in closed form, which is cheaper than our table.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import median_seconds
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, kept_paths
from lovcli.localvol.tables import curves, surface_table
from tests import quantlib
from tests.quantlib import ql
from tests.support import grid_for, model_on, paths_of, skewed, tanh

PATHS, STEPS, REPEATS = 8192, 252, 15
MODELS = {
    "lovcli, local vol": {"sensitivity": {"kind": "zero"}},
    "lovcli, pdv": {"kind": "pdv"},
    "lovcli, lov": tanh(0.25),
}


def measure() -> pd.DataFrame:
    local_vol = skewed((0.2, 0.6, 1.0))  # whole days, as QuantLib needs
    grid = grid_for(local_vol, [1.0], steps_per_year=STEPS, coarsen_after=None)
    models = {name: model_on(local_vol, settings) for name, settings in MODELS.items()}
    jobs: dict[str, tuple[int, Callable[[], object]]] = {}
    for name, model in models.items():
        jobs[f"{name}, compiled"] = PATHS, partial(_compiled, model, grid)
        jobs[f"{name}, torch"] = PATHS, partial(paths_of, model, grid, PATHS)
    if find_spec("pfhedge"):
        jobs["pfhedge, local vol"] = PATHS, _pfhedge
    process = quantlib.exported_process(surface_table(local_vol), curves(local_vol))
    uniform = ql.UniformRandomSequenceGenerator(STEPS, ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniform)
    generator = ql.GaussianPathGenerator(process, 1.0, STEPS, normals, False)
    jobs["QuantLib, local vol"] = 256, lambda: [generator.next() for _ in range(256)]

    n_paths, work = zip(*jobs.values(), strict=True)
    rates = pd.Series(n_paths) * STEPS / median_seconds(work, REPEATS) / 1e6
    table = pd.DataFrame({"simulator": list(jobs), "millions a second": rates})
    peer = 2 * len(MODELS)  # pfhedge if it is there, and else QuantLib
    return table.assign(**{f"times {[*jobs][peer]}": rates / rates[peer]})


def _compiled(model: VolatilityModel, grid: SimulationGrid) -> object:
    shocks = draw_shocks(model, grid, PATHS, seeded(0, Stream.PRICE))
    return kept_paths(model, grid, shocks, np.ones(grid.timeline.n_steps + 1, bool))


def _pfhedge() -> object:
    from pfhedge.stochastic import generate_local_volatility_process

    def vol(t: torch.Tensor, spot: torch.Tensor) -> torch.Tensor:
        return 0.3 * (-0.2 * (spot.log() / (0.3 * (t + 0.1).sqrt())).tanh()).exp()

    return generate_local_volatility_process(PATHS, STEPS + 1, vol, dt=1 / STEPS)
