"""Simulated prices of any product: local vol's on Sobol paths, and a model's shift from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.local import Local
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.engine.sobol import N_REPLICATES
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.vix.on_paths import VixOnPaths
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

_RAMP_WIDTH = 0.5
_RAMP_STARTS = np.arange(-3.0, 2.0, _RAMP_WIDTH)  # in standard deviations from the forward
# A contract shorter than this many years still gets enough steps for its path to be averaged.
_SHORT, _LEAST_STEPS = 0.1, 25


def simulation_dates(contracts: Sequence[Product]) -> Floats:
    """The dates that a simulation of these contracts must land on."""
    # A day stands in for a book whose contracts have all ended.
    first = min((contract.t for contract in contracts if contract.t), default=1 / 365)
    early = np.linspace(0, first, _LEAST_STEPS if first < _SHORT else 0)
    # A period that starts later needs its own steps, if it is short.
    late = [
        np.linspace(c.start, c.t, _LEAST_STEPS)
        for c in contracts
        if c.start and c.t - c.start < _SHORT / 4
    ]
    dates = np.hstack([first, early, *late, *(contract.dates for contract in contracts)])
    return np.unique(dates[dates > 0].round(12))


def can_move(model: VolatilityModel, contract: Product) -> bool:
    """Whether the contract's price under such a model can differ from local vol's."""
    return contract.t > 0 and not (model.centred and contract.is_fixed_by_smiles)


class CommonPaths:
    """One set of Sobol shocks, on which markets and models with the same dates are compared.

    Every result is (replicates, contracts), so that any difference of them has a standard error.
    """

    def __init__(
        self,
        contracts: Sequence[Product],
        model: VolatilityModel,
        grid: SimulationGrid,
        n_paths: int,
        generator: torch.Generator,
    ) -> None:
        self.shocks = draw_sobol_shocks(model, grid, n_paths, generator)
        self._seed = int(torch.randint(2**31, (), generator=generator))
        self._vix = VixOnPaths(model, grid, self.shocks, self._seed)
        self._vix_times = np.unique([c.t for c in contracts if isinstance(c, VixFuture)])
        self._local_vol = Local(model.corridors)
        self._latest: SimulatedObservations | None = None

    def local_prices(self, contracts: Sequence[Product], grid: SimulationGrid) -> Floats:
        prices = np.zeros((N_REPLICATES, len(contracts)))
        for column, contract in enumerate(contracts):
            prices[:, column] = replicate_means(_cash(contract, self._local_paths(grid)))
        return prices

    def shifts(
        self, contracts: Sequence[Product], model: VolatilityModel, grid: SimulationGrid
    ) -> Floats:
        """The model's prices less local vol's.

        A centred model leaves the law of the final spot alone. So any function of that spot has the
        same mean in both, and the part of a difference that such functions explain is only noise.
        """
        shifts = np.zeros((N_REPLICATES, len(contracts)))
        moved = [column for column, contract in enumerate(contracts) if can_move(model, contract)]
        if not moved or model.is_local_vol:
            return shifts
        both = (
            self._observe(model, grid),
            self._local_paths(grid),
        )
        for column in moved:
            contract = contracts[column]
            shift = torch.sub(*(_cash(contract, each) for each in both))
            if model.centred:
                shift = _less_noise(
                    shift, torch.sub(*(_europeans(contract, each) for each in both))
                )
            shifts[:, column] = replicate_means(shift)
        return shifts

    def _observe(self, model: VolatilityModel, grid: SimulationGrid) -> SimulatedObservations:
        vix = self._vix.levels(model, grid, self._vix_times)
        return SimulatedObservations.of(model, grid, self.shocks, self._seed, vix)

    def _local_paths(self, grid: SimulationGrid) -> SimulatedObservations:
        if self._latest is None or self._latest.grid is not grid:
            self._latest = self._observe(self._local_vol, grid)
        return self._latest


def mean_and_error(replicates: Floats) -> tuple[Floats, Floats]:
    return replicates.mean(axis=0), replicates.std(axis=0, ddof=1) / len(replicates) ** 0.5


def replicate_means(samples: Tensor) -> Floats:
    """From (paths, ...) to (replicates, ...)."""
    return to_numpy(samples.view(N_REPLICATES, -1, *samples.shape[1:]).mean(dim=1))


def _cash(contract: Product, paths: SimulatedObservations) -> Tensor:
    """On VIX, the spread over replicates takes in the regression's noise; the mean does not."""
    cash = contract.cash_flows(paths)
    if not isinstance(contract, VixFuture):
        return cash
    noisy = contract.cash_flows(replace(paths, vix_by_replicate=True))
    return noisy - noisy.mean() + cash.mean()


def _europeans(contract: Product, paths: SimulatedObservations) -> Tensor:
    """Ramps in the spot at expiry, and the contract's own call or put: (controls, paths).

    The last makes a knock-in and a knock-out add up to their option exactly.
    """
    grid, n = paths.grid, int(paths.grid.timeline.index(np.array([contract.t]))[0])
    deviations = (paths.log_spot[n] - float(grid.log_forward[n])) / float(grid.deviation[n])
    ramps = ((deviations - grid.tensor(_RAMP_STARTS)[:, None]) / _RAMP_WIDTH).clamp(0, 1)
    option = contract.option
    return torch.cat([ramps, option.held_to_expiry(paths)[None]]) if option else ramps


def _less_noise(samples: Tensor, controls: Tensor) -> Tensor:
    """Each half of the paths takes its least-squares weights from the other half."""
    halves, targets = controls.view(len(controls), 2, -1).transpose(0, 1), samples.view(2, -1, 1)
    gram = halves @ halves.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-6 * diagonal + 1e-9
    weights: Tensor = torch.linalg.solve(gram, halves @ targets).flip(0)
    return samples - (weights.mT @ halves).flatten()
