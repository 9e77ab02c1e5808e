"""Gradients of exotics' prices in the sensitivity, by reverse mode through the simulation.

The paths, the particle projection and the payoff are all differentiated. Payoffs that jump are
smoothed as they are for Greeks.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Floats
from lovcli.cores import in_shares
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots
from lovcli.engine.shocks import seed_from, sobol_count, with_control_variates
from lovcli.engine.simulation import draw_sobol_shocks, simulate
from lovcli.pricing.barrier_shift import barrier_shift
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import is_live_knock
from lovcli.pricing.vix.on_paths import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

# The graph keeps about five float32 for each corridor of each path on each step, so a batch of this
# many takes 0.5 GB. With fewer paths than the least, the particle projection would be too coarse.
_CORRIDOR_STEPS_A_BATCH, _LEAST_BATCH = 25_000_000, 256


def pathwise_jacobian(
    contracts: Sequence[Product],
    model: Lov,
    grid: SimulationGrid,
    n_paths: int,
    generator: Generator,
) -> Floats:
    """∂prices/∂(ℓ on the knots) under a centred model: (contracts, knots)."""
    assert isinstance(model.basis, Knots)
    on_knots = model.with_knot_values(model.basis, model.coefficients())
    # Time that goes to one corridor alone does not move smoothly with the path.
    on_knots.corridors = replace(model.corridors, hats=True)
    most = _CORRIDOR_STEPS_A_BATCH // (grid.timeline.n_steps * on_knots.corridors.count)
    total = sobol_count(n_paths)
    size = min(total, max(sobol_count(most + 1) // 2, _LEAST_BATCH))
    seeds = [seed_from(generator) for _ in range(total // size)]
    jacobians = in_shares(
        lambda share: [_batch(contracts, on_knots, grid, size, seed) for seed in share], seeds
    )
    return np.asarray(np.mean(jacobians, axis=0))


@torch.enable_grad()
def _batch(
    contracts: Sequence[Product], model: Lov, grid: SimulationGrid, n_paths: int, seed: int
) -> Floats:
    shocks = draw_sobol_shocks(model, grid, n_paths, Generator().manual_seed(seed))
    recorded = simulate(model, grid, shocks)
    vix_times = np.unique([c.t for c in contracts if isinstance(c, VixFuture)])
    paths = SimulatedObservations(
        grid,
        recorded.log_spot,
        recorded.variance,
        seed,
        vix_levels=VixOnPaths(model, grid, vix_times, n_paths, seed).levels(
            model, grid, shocks, None
        ),
        excess_variance=recorded.variance - recorded.local_variance,
        smoothed=True,
    )
    [values] = model.trained_parameters
    gradients = (
        torch.autograd.grad(_moving_part(each, paths), values, retain_graph=True)[0].flatten()
        for each in contracts
    )
    return to_numpy(torch.stack(list(gradients)))


def _moving_part(contract: Product, paths: SimulatedObservations) -> Tensor:
    """The price, less something that ℓ cannot move and that shares its noise."""
    if is_live_knock(contract):
        return barrier_shift(contract, paths, centred=True, refinement=1.0).mean()
    cash, controls = contract.cash_flows(paths), paths.control_variates(contract)
    return with_control_variates(
        cash, controls - controls.detach().mean(dim=1, keepdim=True)
    ).mean()
