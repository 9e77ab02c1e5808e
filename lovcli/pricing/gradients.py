"""How far a model moves prices from local vol, and the gradient of that in its sensitivity.

For a listed option, with the paths and exercise times held, the controlled estimator
∫G·(σ² − σ²_loc)·dt is linear in σ², and σ² is linear in the model's coefficients. What that leaves
out, the paths' own response, is of second order in the sensitivity.

An exotic's gradient is by reverse mode through the paths, the particle projection and the payoff.
Payoffs that jump are smoothed as they are for Greeks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_shares, on_all_cores
from lovcli.engine.batches import Batches, antithetic_batch_sizes, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import seed_from, sobol_count, with_control_variates
from lovcli.engine.simulation import draw_shocks, draw_sobol_shocks, simulate, walk
from lovcli.pricing.controlled import ControlBlocks, ControlTables, build_controls
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.settings import PricingSettings
from lovcli.pricing.step_bias import step_biases
from lovcli.pricing.stopping import with_rules
from lovcli.pricing.timetable_shift import GammaTables, timetable_shift
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Part, values
from lovcli.pricing.vix.index import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

# The gradient costs far more a step than the price, and varies ever more slowly. So it is sampled
# on dates whose gaps grow to this share of the steps gone.
_SAMPLING_GAP = 0.1
_MANY_BLOCKS = 8  # their sums then cost more than the paths, which each core must simulate
# Of the local variance: under a third of ℓ's ceiling, and wide so that payoffs' jumps average out.
_BUMP = 0.15

# The graph keeps about five float32 for each corridor of each path on each step, so a batch of this
# many takes 0.5 GB. With fewer paths than the least, the particle projection would be too coarse.
_CORRIDOR_STEPS_A_BATCH, _LEAST_BATCH = 25_000_000, 256


@dataclass(frozen=True)
class Linearisation:
    """Shifts from the local-vol prices (options,), and their Jacobian (options, coefficients)."""

    shifts: Tensor
    jacobian: Tensor
    origin: Tensor

    def shifts_at(self, coefficients: Tensor) -> Tensor:
        return torch.addmv(self.shifts, self.jacobian, (coefficients - self.origin).flatten())


@torch.no_grad()
def linearise(
    model: Lov,
    grid: SimulationGrid,
    blocks: ControlBlocks,
    shocks: Tensor,
    with_jacobian: bool = True,
) -> Linearisation:
    """Simulate once, under the local-vol exercise rule, keeping nothing but the sums."""
    origin, tables = model.coefficients(), [controls for _, controls in blocks]
    sums = partial(_sums, model, grid, shocks, with_jacobian)
    found = in_shares(sums, tables) if len(tables) >= _MANY_BLOCKS else sums(tables)
    order = torch.from_numpy(np.argsort(np.hstack([rows for rows, _ in blocks]))).to(origin.device)
    held_today = torch.cat([controls.held_today for controls in tables]) / shocks.shape[-1]
    shifts, jacobian = (torch.cat(parts) for parts in zip(*found, strict=True))
    return Linearisation(
        (held_today * shifts)[order], (held_today[:, None] * jacobian)[order], origin
    )


def _sums(
    model: Lov,
    grid: SimulationGrid,
    shocks: Tensor,
    with_jacobian: bool,
    tables: Sequence[ControlTables],
) -> list[tuple[Tensor, Tensor]]:
    """Each block's shifts and Jacobian, summed over the paths."""
    origin, n_paths = model.coefficients(), shocks.shape[-1]
    quadrature = _quadrature_weights(grid.timeline.times) * with_jacobian
    time_weights = model.basis.time_weights(grid.tensor(grid.timeline.times[:-1]))
    totals = [_BlockSums(controls, n_paths, origin) for controls in tables]
    for n, step in enumerate(walk(model, grid, shocks, with_occupation=with_jacobian)):
        state = step.state
        node = state.node
        # The first column is σ² − σ²_loc itself, and the rest are its derivatives, which a
        # floored variance does not have.
        columns = step.excess_variance[:, None]
        if quadrature[n]:
            directions = model.directions(state, step.variance).masked_fill(
                step.floored[:, None], 0.0
            )
            columns = torch.cat([columns, directions], dim=1)
        by_node = columns.new_zeros(grid.spot_grid.size, columns.shape[1])
        if model.centred:
            by_node.index_add_(0, node, columns)
        for total in totals:
            if n < total.controls.n_steps:
                total.add(n, node, columns, by_node, float(quadrature[n]) * time_weights[n])
    return [(total.shifts, total.jacobian.flatten(1)) for total in totals]


@torch.no_grad()
def slopes_along_shapes(model: Lov, prices_under: Callable[[Lov], Floats]) -> tuple[Floats, Floats]:
    """Smooth shapes of ℓ (shapes, knots), and each price's slope along them (prices, shapes).

    They come from bumps, for prices that have no controlled estimator.
    """
    knots = model.knots
    values, shapes = model.coefficients().flatten(), knots.smooth_shapes()
    step = _BUMP / model.relative(torch.ones(())).item()
    base, *bumped = on_all_cores(
        lambda moved: prices_under(model.with_knot_values(knots, moved)),
        [values, *(values + step * shapes)],
    )
    return to_numpy(shapes), (np.array(bumped) - base).T / step


class _BlockSums:
    """Running sums over paths and dates for one block of options."""

    def __init__(self, controls: ControlTables, n_paths: int, coefficients: Tensor) -> None:
        n_options = len(controls.options)
        self.controls = controls
        self.shifts = coefficients.new_zeros(n_options)
        self.jacobian = coefficients.new_zeros(n_options, *coefficients.shape)
        self._alive = coefficients.new_ones(n_paths, n_options)

    def add(self, n: int, node: Tensor, columns: Tensor, by_node: Tensor, weights: Tensor) -> None:
        controls = self.controls
        self._alive *= (controls.margin[n] >= 0).float().index_select(0, node)
        gamma = controls.gamma[n].index_select(0, node).mul_(self._alive)
        sums = columns.T @ gamma - by_node.T @ controls.european_gamma[n]
        self.shifts += sums[0]
        if len(sums) > 1:
            self.jacobian.addcmul_(sums[1:].T[:, None, :], weights[:, None])


def _quadrature_weights(times: Floats) -> Floats:
    """Each step's weight in the gradient's time integral, in its own lengths; zero if skipped."""
    lengths = np.diff(times)
    counts = np.zeros(len(lengths))
    start = 0
    while start < len(lengths):
        stop = min(start + 1 + int(_SAMPLING_GAP * start), len(lengths))
        group = lengths[start:stop]
        # The middle step of the group, unless that is a dividend's instant.
        usual = np.flatnonzero(group > group.mean() / 2)
        chosen = usual[len(usual) // 2]
        counts[start + chosen] = group.sum() / group[chosen]
        start = stop
    return counts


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

    def step_bias(self, model: VolatilityModel, n_paths: int, generator: Generator) -> Floats:
        """What the time steps add to this model's shifts, and a price leaves out: (contracts,)."""
        biases = step_biases(self._trades(model), Part.SHIFT.alone, n_paths, generator)
        return np.asarray(biases[Part.SHIFT].mean(axis=0))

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
        trades = with_rules(Trades(np.arange(len(self._contracts)), self._contracts, pricers))
        self._contracts = trades.contracts  # later models keep the first one's stopping rules
        return trades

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
    on_knots = model.with_knot_values(model.knots, model.coefficients())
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
        excess_variance=recorded.excess_variance,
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
    if timetable := contract.timetable:
        today, spread = paths.grid.local_vol, contract.funding_spread
        return timetable_shift(timetable, paths, True, GammaTables(), today, 1.0, spread).mean()
    cash, controls = contract.cash_flows(paths), paths.control_variates(contract)
    cash, controls = (x - x.detach().mean(dim=-1, keepdim=True) for x in (cash, controls))
    # A call spread that one path barely enters has a tiny spread and a full gradient, so its weight
    # would swamp the result. A ridge of one path's worth holds that down.
    return with_control_variates(cash, controls, ridge=1.0).mean()
