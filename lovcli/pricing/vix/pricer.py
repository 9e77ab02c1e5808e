"""Monte Carlo prices of listed VIX options, with their Jacobian and each future's slope.

Each batch of paths gives the index, the basis and the prices. A path's index comes from a
regression that leaves out its own replicate. The basis matches the batch's mean to the market's
future, which makes the future a control variate. Gains from trading the underlying are others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_shares
from lovcli.engine.batches import sample_in_rounds, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.shocks import (
    N_REPLICATES,
    Stream,
    mean_and_error,
    replicate_means,
    seed_from,
    seeded,
    sobol_count,
    with_control_variates,
)
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.engine.state import SimulatedStep
from lovcli.localvol.black import implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry
from lovcli.pricing.scenario import first_day_steps
from lovcli.pricing.vix.index import IndexFunction, settlement, variance_basis
from lovcli.pricing.vix.windows import Observer, Parameters, VixWindows, WindowSample, WindowSlopes

# The kernel's width depends on the number of particles, so a fit and its prices use batches of one
# size. It is that of an exotic's at the default `pricing.paths`.
_LARGEST_BATCH = 32768
# A year. Past returns move VIX for good through the spot, for a month through the masses, and for a
# week through the fast trend.
_HOLDING_DECAYS = (0.0, 12.0, 50.0)
# This many rounds cut the standard error to a quarter. Cutting it further would take minutes.
_MAX_ROUNDS = 16


@dataclass(frozen=True)
class VixOptions:
    """Options on VIX, with each one's market future and discount factor: (options,)."""

    options: Vanillas
    future: Floats
    discount: Floats

    def __getitem__(self, rows: Flags) -> "VixOptions":
        return VixOptions(self.options[rows], self.future[rows], self.discount[rows])

    @property
    def intrinsic(self) -> Floats:
        """The discounted payoff at the future, which no price is under."""
        return self.discount * np.maximum(
            self.options.sign * (self.future - self.options.strike), 0
        )

    def vols(self, prices: Floats) -> Floats:
        """Black vols, each against its own future."""
        return implied_vol(
            Carry.flat(1.0, 0.0), self._on_a_unit(), prices / self.discount / self.future
        )

    def _on_a_unit(self) -> Vanillas:
        options = self.options
        return Vanillas(options.t, options.strike / self.future, options.sign, options.american)


class VixBatch(NamedTuple):
    """What one simulation gives, in index points."""

    prices: Floats
    """(replicates, options). Their spread includes the regression's noise."""
    future_slopes: Floats
    """Each future's move for a 1% rise of the spot on the first day: (replicates, expiries)."""
    model_futures: Floats
    """Before the basis: (expiries,)."""
    jacobian: Floats
    """Of the prices, and then of the slopes: (options + expiries, parameters)."""


@dataclass(frozen=True)
class VixPrices:
    """The means of `VixBatch`'s figures, with their standard errors: (options,)."""

    price: Floats
    std_error: Floats
    future_slope: Floats
    future_slope_std_error: Floats
    model_future: Floats


class VixPricer:
    """Prices one set of options under any model, on a grid that holds their `vix_dates`."""

    def __init__(self, listed: VixOptions, grid: SimulationGrid) -> None:
        self.listed, self.grid = listed, grid
        self.expiries, first, self._expiry_of = np.unique(listed.options.t, True, True)
        self.futures = listed.future[first]
        self.windows = VixWindows(grid, self.expiries)

    def prices(
        self, model: VolatilityModel, n_paths: int, seed: int, error_aims: Floats | None = None
    ) -> VixPrices:
        """Given `error_aims`, it adds rounds of `n_paths` for expiries that are `too_noisy`.

        A price's standard error is √(Σ error²) / n over its n independent batches. An estimate
        from the 16 replicates' running means would in some round be low by chance, which would end
        the rounds early and understate the error.
        """
        generator, n_options = seeded(seed, Stream.VIX_PRICE), len(self.listed.future)
        aims = np.full(n_options, np.nan) if error_aims is None else error_aims
        variance_sums, n_batches = np.zeros((2, n_options))

        def simulate(number: int, wanted: Flags) -> Floats:
            rows = wanted[0]
            pricer = self if rows.all() else VixPricer(self.listed[rows], self.grid)
            batches, expiry_of = pricer.batches(model, n_paths, generator), pricer._expiry_of
            figures = np.zeros((len(wanted), N_REPLICATES, n_options))
            for batch in batches:
                figures[0][:, rows] += batch.prices
                figures[1][:, rows] += batch.future_slopes[:, expiry_of]
                figures[2][:, rows] += batch.model_futures[expiry_of]
                variance_sums[rows] += mean_and_error(batch.prices)[1] ** 2
                n_batches[rows] += 1
            return figures / len(batches)

        def errors() -> Floats:
            return np.sqrt(variance_sums) / n_batches

        prices, slopes, futures = sample_in_rounds(
            np.ones((3, n_options), bool),
            simulate,
            lambda n_rounds, means: self.too_noisy(errors(), aims),
            _MAX_ROUNDS,
        )
        # Control variates can take the price of an option that no path reaches just under zero.
        price = prices.mean(axis=0).clip(min=self.listed.intrinsic)
        return VixPrices(price, errors(), *mean_and_error(slopes), futures[0])

    def too_noisy(self, errors: Floats, error_aims: Floats) -> Flags:
        """All the options of each expiry whose median standard error is over its aim.

        Both are in points: (options,). An aim that is NaN does not count.
        """
        ratios = pd.Series(errors / error_aims)
        return ratios.groupby(self._expiry_of).transform("median").to_numpy() > 1

    def batches(
        self,
        model: VolatilityModel,
        n_paths: int,
        generator: Generator,
        parameters: Parameters | None = None,
    ) -> list[VixBatch]:
        """At least two, of equal size and independent, that hold at least `n_paths` in all."""
        total = sobol_count(n_paths)
        size = sobol_batch_sizes(model, self.grid, min(total // 2, _LARGEST_BATCH))[0]
        n_steps = self.windows.spans[-1][1]

        def simulate(seeds: Sequence[int]) -> list[VixBatch]:
            generators = (Generator().manual_seed(seed) for seed in seeds)
            shocks = (
                draw_sobol_shocks(model, self.grid, size, each, n_steps) for each in generators
            )
            return [self._batch(model, each, parameters) for each in shocks]

        return in_shares(simulate, [seed_from(generator) for _ in range(total // size)])

    @torch.no_grad()
    def _batch(
        self, model: VolatilityModel, shocks: Tensor, parameters: Parameters | None
    ) -> VixBatch:
        gains = _TradingGains(self.windows)
        slopes = WindowSlopes(self.windows, parameters) if parameters else None
        observers: list[Observer] = [gains, slopes] if slopes else [gains]
        occupation = bool(parameters and parameters.read_occupation)
        samples = self.windows.sample(
            model, shocks, observers=observers, with_occupation=occupation
        )

        n_options, n_expiries = len(self.listed.future), len(self.expiries)
        time_values, future_slopes = (np.zeros((N_REPLICATES, n)) for n in (n_options, n_expiries))
        n_parameters = math.prod(parameters.shape) if parameters else 0
        model_futures, jacobian = (
            np.zeros(n_expiries),
            np.zeros((n_options + n_expiries, n_parameters)),
        )
        first_move = gains.first_move - gains.first_move.mean()
        first_move *= 0.01 / first_move.var()
        for window, rows in enumerate(self.listed.options.by_expiry()):
            strikes, strike_of = np.unique(self.listed.options.strike[rows], return_inverse=True)
            future, controls = float(self.futures[window]), gains.on_dates[window]
            found = self._expiry(strikes, future, samples[window], controls, first_move)
            time_values[:, rows] = to_numpy(found.time_values)[:, strike_of]
            future_slopes[:, window], model_futures[window] = to_numpy(found.slopes), found.future
            if slopes:
                chained = to_numpy(slopes.chained(window, found.weights))
                jacobian[[*rows, n_options + window]] = chained[[*strike_of, -1]]
        jacobian[:n_options] *= self.listed.discount[:, None]
        prices = self.listed.intrinsic + time_values * self.listed.discount
        return VixBatch(prices, future_slopes, model_futures, jacobian)

    def _expiry(
        self,
        strikes: Floats,
        future: float,
        sample: WindowSample,
        controls: Tensor,
        first_move: Tensor,
    ) -> "_Expiry":
        """With S the settlement, dS = (dVIX² + dc) / 2S, and dc is what keeps the mean of S.

        Each strike is priced once, out of the money: by parity, that is the time value of both its
        call and its put. The future's slope is E[S·`first_move`], so it is one more payoff.
        """
        strike = self.grid.tensor(strikes)[:, None]
        sign = torch.where(strike < future, -1.0, 1.0)
        index, regression_noise = IndexFunction.fit(sample).out_of_sample(sample)
        level = settlement(index, variance_basis(index, future))
        payoffs = (level - strike).mul_(sign).clamp_(min=0)

        per_variance, deltas = 0.5 / level, torch.cat([payoffs.sign().mul_(sign), first_move[None]])
        by_future = (deltas @ per_variance / per_variance.sum())[:, None]
        weights = deltas.sub_(by_future).mul_(per_variance / len(level))
        hedged = with_control_variates(payoffs.addcmul_(by_future[:-1], future - level), controls)
        noise = (regression_noise * index.square()) @ weights.T
        time_values = replicate_means(hedged.T) + noise[:, :-1]
        slopes = replicate_means((level - future) * first_move) + noise[:, -1]
        return _Expiry(time_values, slopes, index.mean().item(), weights)


class _Expiry(NamedTuple):
    time_values: Tensor
    """Undiscounted: (replicates, strikes)."""
    slopes: Tensor
    future: float
    weights: Tensor
    """Each one's derivative in VIX² on each path, and then the slope's: (strikes + 1, paths)."""


class _TradingGains:
    """An observer that keeps Σ e^(−κ(T − t))·σᵖ·ΔW on each VIX date T, for p = 0, 1, 2: (9, paths).

    They are martingale gains, and so have mean zero. It also keeps the first day's log-return.
    """

    def __init__(self, windows: VixWindows) -> None:
        self._dates = [first for first, _ in windows.spans]
        self._decays = windows.grid.tensor(np.array(_HOLDING_DECAYS))[:, None, None]
        self._first_day = first_day_steps(windows.grid)
        self._gains = self.first_move = torch.zeros((), device=windows.grid.device)
        self.on_dates: list[Tensor] = []

    def __call__(self, step: SimulatedStep) -> None:
        state = step.state
        if state.n in self._dates:
            self.on_dates.append(self._gains.flatten(0, 1))
        if state.n < min(self._first_day, self._dates[0]):
            self.first_move = step.next_log_spot
        if state.n < self._dates[-1]:
            # The delta of a call grows with the vol, so holdings are its first three powers.
            shock = state.shocks[0] * state.dt**0.5
            gains = torch.stack([shock, step.variance.sqrt() * shock, step.variance * shock])
            self._gains = torch.addcmul(gains, self._gains, (-self._decays * state.dt).exp())
