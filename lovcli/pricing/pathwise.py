"""How far models move contracts from local vol, and the gradient of that in the sensitivity.

An exotic's gradient is by reverse mode through the paths, the particle projection and the payoff.
Payoffs that jump are smoothed as they are for Greeks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_shares
from lovcli.engine.batches import Batches, antithetic_batch_sizes, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities.knots import Knots
from lovcli.engine.shocks import seed_from, sobol_count, with_control_variates
from lovcli.engine.simulation import draw_shocks, draw_sobol_shocks, simulate
from lovcli.pricing.barrier_shift import barrier_shift
from lovcli.pricing.controlled import ControlBlocks, build_controls
from lovcli.pricing.linearisation import linearise
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import is_live_knock
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Part, values
from lovcli.pricing.vix.on_paths import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

# The graph keeps about five float32 for each corridor of each path on each step, so a batch of this
# many takes 0.5 GB. With fewer paths than the least, the particle projection would be too coarse.
_CORRIDOR_STEPS_A_BATCH, _LEAST_BATCH = 25_000_000, 256


class ModelShifts:
    """Contracts on one grid, for comparing one centred model with another."""

    def __init__(self, contracts: Sequence[Product], grid: SimulationGrid) -> None:
        self._contracts, self._grid = contracts, grid
        self._controls: ControlBlocks | None = None

    def on_common_shocks(
        self, like: VolatilityModel, n_paths: int, generator: Generator
    ) -> Callable[[VolatilityModel], Floats]:
        """A function from a model to its shifts from local vol: (replicates, contracts)."""
        trades = self._trades(like)
        paths = draw_paths(trades, n_paths, generator, controls=self._americans(trades)[1])

        def shifts_under(model: VolatilityModel) -> Floats:
            scenario = Scenario(models={"": model})
            return np.asarray(values(trades, [scenario], paths, Part.SHIFT.alone).total[0])

        return shifts_under

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """∂shifts/∂(the model's coefficients on its knots): (contracts, coefficients)."""
        trades, grid = self._trades(model), self._grid
        jacobian = np.zeros((len(trades), model.coefficients().numel()))
        if (exotic := trades.can_move(centred=True) & ~trades.is_listed).any():
            contracts = trades.only(exotic).contracts
            jacobian[exotic] = _pathwise_jacobian(contracts, model, grid, n_paths, generator)
        american, controls = self._americans(trades)
        if controls:
            sizes = antithetic_batch_sizes(model, grid, n_paths)
            jacobian[american] = Batches(sizes, partial(draw_shocks, model, grid), generator).mean(
                lambda shocks: to_numpy(linearise(model, grid, controls, shocks).jacobian)
            )
        return jacobian

    def _trades(self, model: VolatilityModel) -> Trades:
        pricers = {"": Pricer(model, self._grid, PricingSettings(), seed=0)}
        return Trades(np.arange(len(self._contracts)), self._contracts, pricers)

    def _americans(self, trades: Trades) -> tuple[Flags, ControlBlocks]:
        """The listed options that can move, and their tables, which serve every model."""
        american = trades.can_move(centred=True) & trades.is_listed
        if self._controls is None:
            self._controls = list(build_controls(self._grid, trades.options(american)))
        return american, self._controls


def _pathwise_jacobian(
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
    size = min(
        sobol_batch_sizes(model, grid, total)[0], max(sobol_count(most + 1) // 2, _LEAST_BATCH)
    )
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
    [knot_values] = model.trained_parameters
    gradients = (
        torch.autograd.grad(_moving_part(c, paths), knot_values, retain_graph=True)[0].flatten()
        for c in contracts
    )
    return to_numpy(torch.stack(list(gradients)))


def _moving_part(contract: Product, paths: SimulatedObservations) -> Tensor:
    """The price, less something that ℓ cannot move and that shares its noise."""
    if is_live_knock(contract):
        return barrier_shift(contract, paths, centred=True, refinement=1.0).mean()
    cash, controls = contract.cash_flows(paths), paths.control_variates(contract)
    cash, controls = (x - x.detach().mean(dim=-1, keepdim=True) for x in (cash, controls))
    # A call spread that one path barely enters has a tiny spread and a full gradient, so its weight
    # would swamp the result. A ridge of one path's worth holds that down.
    return with_control_variates(cash, controls, ridge=1.0).mean()
