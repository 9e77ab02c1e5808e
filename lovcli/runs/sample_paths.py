"""Simulate the model, check it, and keep what shows its behaviour."""

import numpy as np
import torch

from lovcli.calibration.results import Fit, Result, SharedWork
from lovcli.calibration.simulator import Simulator
from lovcli.cores import in_shares
from lovcli.engine import diagnostics
from lovcli.engine.models.base import Local
from lovcli.engine.models.lov import Lov
from lovcli.pricing.dynamics import behaviour_of, compare_dynamics
from lovcli.pricing.leak import european_shifts
from lovcli.pricing.pricer import Pricer
from lovcli.progress import StepLog
from lovcli.settings import Settings


@torch.no_grad()
def simulate_model(fit: Fit, settings: Settings, log: StepLog, shared: SharedWork) -> Result[None]:
    """The tables are sample paths, their occupation, the forward smile and any sensitivity."""
    simulator = Simulator.calibrated(fit, settings)
    model, expiries = simulator.model, np.unique(fit.data.quotes["t"])
    pricer = simulator.pricer(expiries)
    local = Pricer(Local(model.corridors), pricer.grid, pricer.settings, pricer.seed)
    pricers = [pricer] if model.is_local_vol else [pricer, local]
    behaviours = in_shares(lambda share: [behaviour_of(each.paths) for each in share], pricers)
    paths, grid, count = pricer.paths, pricer.grid, settings.simulation.sample_paths
    if model.reads_surface:
        shared.pricer = pricer

    comparison = compare_dynamics(behaviours[-1], behaviours[0])
    tables = {
        "paths": diagnostics.path_table(paths, count),
        "occupation": diagnostics.occupation_table(paths, count),
        "forward_smile": comparison.forward_smile,
    }
    if isinstance(model, Lov):
        tables["sensitivity"] = diagnostics.sensitivity_table(model, grid)

    martingale_error, martingale_std_error = diagnostics.martingale_error(paths, expiries)
    floored_share = int(paths.n_floored) / paths.variance.numel()
    if floored_share > model.tolerated_floor_share:
        log.warn_of_fit(
            f"The variance hit its floor on {floored_share:.2%} of steps, which moves European "
            "prices. A weaker sensitivity, or the multiplicative form, avoids that."
        )
    largest_shift = 0.0 if model.is_local_vol else np.abs(european_shifts(paths, expiries)).max()
    summary = {
        "paths": paths.n_paths,
        "steps": grid.timeline.n_steps,
        "martingale_error": martingale_error,
        "martingale_std_error": martingale_std_error,
        "european_leak" if model.centred else "european_shift": largest_shift,
        "variance_floors": int(paths.n_floored),
        "floored_share": floored_share,
        "dynamics": comparison.figures,
    }
    return Result(None, summary, tables)
