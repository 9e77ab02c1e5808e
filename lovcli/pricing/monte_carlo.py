"""Simulated prices of any product: local vol's on Sobol paths, and a model's shift from them."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.cores import on_all_cores
from lovcli.engine.batches import Batches, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.projection import ProjectionTables
from lovcli.engine.shocks import N_REPLICATES, replicate_means, seed_from, with_control_variates
from lovcli.engine.simulation import draw_sobol_shocks, simulate, walk
from lovcli.pricing.barrier_shift import barrier_shift
from lovcli.pricing.controlled import ControlTables, controlled_shift
from lovcli.pricing.exercise.shift import (
    exercise_shift,
    has_exercise_shift,
    has_smoothed_cash,
    smoothed_cash,
)
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import is_live_knock
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.vix.on_paths import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

# Daily steps give 25 in a tenth of a year. A shorter contract gets as many, to resolve its path.
_SHORT_YEARS, _LEAST_STEPS = 0.1, 25

_ControlSource = Callable[[], Iterable[tuple[Indices, ControlTables]]]


def simulation_dates(contracts: Sequence[Product]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    # A day stands in for a book whose contracts have all ended.
    first = min((contract.t for contract in contracts if contract.t), default=1 / 365)
    early = np.linspace(0, first, _LEAST_STEPS if first < _SHORT_YEARS else 0)
    # A period that starts later needs its own steps, if it is short.
    late = [
        np.linspace(c.start, c.t, _LEAST_STEPS)
        for c in contracts
        if c.start and c.t - c.start < _SHORT_YEARS / 4
    ]
    dates = np.hstack([first, early, *late, *(contract.dates for contract in contracts)])
    return np.unique(dates[dates > 0].round(12))


def can_move(contract: Product, centred: bool) -> bool:
    """Whether the contract's price under a model can differ from local vol's."""
    return contract.t > 0 and not (centred and contract.is_fixed_by_smiles)


class CommonPaths:
    """Common random numbers: Sobol shocks for comparing models and scenarios with the same dates.

    Every result is in money, by randomised QMC replicate: (replicates, contracts). So any
    difference of results has a standard error. Results `for_greeks` allow a small bias, to move
    smoothly with the market. `control_refinement` is that of the PDE behind `barrier_shift`.
    """

    def __init__(
        self,
        contracts: Sequence[Product],
        model: VolatilityModel,
        grid: SimulationGrid,
        n_paths: int,
        generator: torch.Generator,
        for_greeks: bool = False,
        control_refinement: float = 2.0,
    ) -> None:
        self._unchanged = Scenario(grid)
        draw = partial(_Batch, contracts, model, grid, for_greeks, control_refinement)
        self._batches = Batches(sobol_batch_sizes(model, grid, n_paths), draw, generator)

    def local_prices(
        self, contracts: Sequence[Product], scenario: Scenario | None = None
    ) -> Floats:
        """The mean discounted cash flows under local vol."""
        if not contracts:
            return np.zeros((N_REPLICATES, 0))
        market = scenario or self._unchanged
        return self._batches.mean(lambda batch: batch.local_prices(contracts, market))

    def shifts(
        self, contracts: Sequence[Product], model: VolatilityModel, scenario: Scenario | None = None
    ) -> Floats:
        """The model's prices less local vol's, which serve as a control variate.

        A centred model leaves the law of the final spot alone. So any function of that spot has the
        same mean in both, and its difference is a further control variate.
        """
        market, shifts = scenario or self._unchanged, np.zeros((N_REPLICATES, len(contracts)))
        columns = [n for n, c in enumerate(contracts) if can_move(c, _is_centred(model, market))]
        if columns and not model.is_local_vol:
            moved = [contracts[n] for n in columns]
            shifts[:, columns] = self._batches.mean(
                lambda batch: batch.shifts(moved, model, market)
            )
        return shifts

    def means(
        self,
        contracts: Sequence[Product],
        model: VolatilityModel,
        replicates_of: Callable[[SimulatedObservations], Floats],
    ) -> Floats:
        """Of any figures on the model's paths, for as long as the contracts last."""
        return self._batches.mean(
            lambda batch: replicates_of(batch.observe(model, self._unchanged, contracts))
        )

    def controlled_shifts(
        self,
        controls: _ControlSource,
        n_options: int,
        model: VolatilityModel,
        scenario: Scenario | None = None,
    ) -> Floats:
        """The same for calls and puts. `controls()` gives their tables on the scenario's grid."""
        if not n_options:
            return np.zeros((N_REPLICATES, 0))
        market = scenario or self._unchanged
        return self._batches.mean(
            lambda batch: batch.controlled_shifts(controls, n_options, model, market)
        )


class _Batch:
    """As many of `CommonPaths` as fit in memory."""

    def __init__(
        self,
        contracts: Sequence[Product],
        model: VolatilityModel,
        grid: SimulationGrid,
        for_greeks: bool,
        control_refinement: float,
        n_paths: int,
        generator: torch.Generator,
    ) -> None:
        self._shocks = draw_sobol_shocks(model, grid, n_paths, generator)
        self._today, self._for_greeks = grid, for_greeks
        self._control_refinement = control_refinement
        self._seed = seed_from(generator)
        vix_times = np.unique([c.t for c in contracts if isinstance(c, VixFuture)])
        self._vix = VixOnPaths(model, grid, vix_times, n_paths, self._seed)
        self._local_vol = Local(model.corridors)
        self._latest: tuple[Scenario, SimulatedObservations] | None = None
        self._centrings: dict[VolatilityModel, tuple[ProjectionTables, float]] = {}

    def local_prices(self, contracts: Sequence[Product], scenario: Scenario) -> Floats:
        paths = self._local_paths(scenario, contracts)
        return np.column_stack(on_all_cores(lambda c: _by_replicate(_cash(c, paths)), contracts))

    def shifts(
        self, contracts: Sequence[Product], model: VolatilityModel, scenario: Scenario
    ) -> Floats:
        own, centred = self.observe(model, scenario, contracts), _is_centred(model, scenario)

        def shift(contract: Product) -> Tensor:
            if self._for_greeks and is_live_knock(contract):
                return barrier_shift(contract, own, centred, self._control_refinement)
            if self._for_greeks and has_exercise_shift(contract):
                return exercise_shift(contract, own, centred)
            both = own, self._local_paths(scenario, contracts)
            raw = torch.sub(*(_cash(contract, each) for each in both))
            if not centred:
                return raw
            controls = torch.sub(*(each.control_variates(contract) for each in both))
            return with_control_variates(raw, controls)

        return np.column_stack(on_all_cores(lambda c: _by_replicate(shift(c)), contracts))

    def controlled_shifts(
        self, controls: _ControlSource, n_options: int, model: VolatilityModel, scenario: Scenario
    ) -> Floats:
        shifts, paths = np.zeros((N_REPLICATES, n_options)), None
        for rows, tables in controls():
            if paths is None:
                shocks, centring = self._shocks_for(model, scenario)
                paths = simulate(model, scenario.grid, shocks, tables=centring)
            shift = controlled_shift(tables, paths, _is_centred(model, scenario))
            shifts[:, rows] = _by_replicate(shift)
        return shifts

    @torch.no_grad()
    def observe(
        self, model: VolatilityModel, scenario: Scenario, contracts: Sequence[Product]
    ) -> SimulatedObservations:
        """Simulate for as long as the contracts last, and keep only what payoffs need."""
        grid, (shocks, tables) = scenario.grid, self._shocks_for(model, scenario)
        n_steps, n_paths = self._steps_for(contracts), shocks.shape[-1]
        log_spot = shocks.new_zeros(n_steps + 1, n_paths)
        variance = shocks.new_empty(n_steps, n_paths)
        excess = torch.empty_like(variance) if self._for_greeks and not model.is_local_vol else None
        for n, step in enumerate(walk(model, grid, shocks[:, :n_steps], tables=tables)):
            log_spot[n + 1], variance[n] = step.next_log_spot, step.variance
            if excess is not None:
                excess[n] = step.variance - step.state.local_variance
        vix, calendar = self._vix.levels(model, grid, shocks, tables), self._today.timeline
        return SimulatedObservations(
            grid, log_spot, variance, self._seed, vix, calendar, excess, self._for_greeks
        )

    def _local_paths(
        self, scenario: Scenario, contracts: Sequence[Product]
    ) -> SimulatedObservations:
        latest, paths = self._latest or (None, None)
        if not (paths and latest is scenario and len(paths.variance) >= self._steps_for(contracts)):
            paths = self.observe(self._local_vol, scenario, contracts)
            self._latest = scenario, paths
        return paths

    def _steps_for(self, contracts: Sequence[Product]) -> int:
        last = max(contract.t for contract in contracts)
        return max(int(self._today.timeline.index(np.array([last]))[0]), 1)

    def _shocks_for(
        self, model: VolatilityModel, scenario: Scenario
    ) -> tuple[Tensor, ProjectionTables | None]:
        """With the centring of today's market, if the scenario is to keep it."""
        if not scenario.first_day_shock or model.is_local_vol:
            return scenario.shocks(self._shocks), None
        if model not in self._centrings:
            tables = ProjectionTables()
            steps = walk(model, self._today, self._shocks, tables=tables)
            first = next(steps)
            deque(steps, maxlen=0)
            ratio = float(first.variance[0] / first.state.local_variance[0]) ** 0.5
            self._centrings[model] = tables.freeze(), ratio
        tables, vol_ratio = self._centrings[model]
        return scenario.shocks(self._shocks, vol_ratio), tables


def _is_centred(model: VolatilityModel, scenario: Scenario) -> bool:
    return model.centred and not scenario.first_day_shock


def _by_replicate(samples: Tensor) -> Floats:
    return to_numpy(replicate_means(samples))


def _cash(contract: Product, paths: SimulatedObservations) -> Tensor:
    """Discounted cash flows (paths,).

    On VIX, the spread over replicates takes in the regression's noise; the mean does not.
    """
    if paths.smoothed and has_smoothed_cash(contract):
        return smoothed_cash(contract, paths)
    cash = contract.cash_flows(paths)
    if not isinstance(contract, VixFuture):
        return cash
    noisy = contract.cash_flows(replace(paths, vix_by_replicate=True))
    return noisy - noisy.mean() + cash.mean()
