"""Simulate the model, check it, and keep what shows its behaviour."""

from typing import Any

import numpy as np
import torch

from lovcli.cores import in_shares
from lovcli.engine import diagnostics
from lovcli.engine.models.local import Local
from lovcli.engine.models.lov import Lov
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.simulation import VARIANCE_FLOOR
from lovcli.pricing.dynamics import behaviour_of, compare_dynamics
from lovcli.pricing.leak import european_shifts
from lovcli.pricing.pricer import Pricer
from lovcli.runs.run_model import LISTED_PRICER, RunModel
from lovcli.runs.steps.context import Context

_NOTABLE_FLOORED_SHARE = 0.001


@torch.no_grad()
def run(context: Context) -> dict[str, Any]:
    """Write sample paths, their occupation, the forward smile and, for LOV, the sensitivity."""
    settings = context.settings
    run_model = RunModel.calibrated(context, settings)
    model, expiries = run_model.model, np.unique(context.quotes["t"])
    pricer = run_model.pricer(expiries)
    local = Pricer(Local(model.corridors), pricer.grid, pricer.settings, pricer.seed)
    pricers = [pricer] if model.is_local_vol else [pricer, local]
    behaviours = in_shares(lambda share: [behaviour_of(each.paths) for each in share], pricers)
    paths, grid, count = pricer.paths, pricer.grid, settings.simulation.sample_paths
    if run_model.reads_surface:
        context.shared[LISTED_PRICER] = pricer

    context.write_parquet("paths.parquet", diagnostics.path_table(paths, count))
    context.write_parquet("occupation.parquet", diagnostics.occupation_table(paths, count))
    if isinstance(model, Lov):
        context.write_parquet("sensitivity.parquet", diagnostics.sensitivity_table(model, grid))

    comparison = compare_dynamics(behaviours[-1], behaviours[0])
    context.write_csv("forward_smile.csv", comparison.forward_smile)

    martingale_error, martingale_std_error = diagnostics.martingale_error(paths, expiries)
    floored_share = int(paths.n_floored) / paths.variance.numel()
    # A ratio is never negative, so under pdv a floor adds at most a hundredth of the local
    # variance.
    if floored_share > _NOTABLE_FLOORED_SHARE / (VARIANCE_FLOOR if isinstance(model, Pdv) else 1):
        context.warn(
            f"The variance hit its floor on {floored_share:.2%} of steps, which moves European "
            "prices. A weaker sensitivity, or the multiplicative form, avoids that."
        )
    largest_shift = 0.0 if model.is_local_vol else np.abs(european_shifts(paths, expiries)).max()
    return {
        "paths": paths.n_paths,
        "steps": grid.timeline.n_steps,
        "martingale_error": martingale_error,
        "martingale_std_error": martingale_std_error,
        "european_leak" if model.centred else "european_shift": largest_shift,
        "variance_floors": int(paths.n_floored),
        "floored_share": floored_share,
        "dynamics": comparison.figures,
    }
