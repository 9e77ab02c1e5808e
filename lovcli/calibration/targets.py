"""What a model is fitted to: listed American options, other quoted contracts, and VIX options."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import check_differentiable, check_quote_steps, to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.shocks import Array, seed_from
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.engine.state import SimulatedStep
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import ROUNDING, PdePrices, Quotes, Vanillas
from lovcli.pricing.controlled import ControlBlocks, build_controls
from lovcli.pricing.gradients import Linearisation, ModelShifts, linearise
from lovcli.pricing.lsmc import in_sample_prices
from lovcli.pricing.vix.pricer import VixOptions, VixPricer
from lovcli.pricing.vix.windows import Parameters
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.settings import CalibrationSettings

ShiftsAt = Callable[[Tensor], Tensor]
"""From a model's coefficients to each quote's price less the target's base for it: (quotes,)."""

PricesUnder = Callable[[VolatilityModel], Floats]

PATH_MULTIPLE = 8
"""These quotes have no PDE as a control variate, so they get this many times a put's paths."""
# Past this many tolerances, an error counts in proportion to its size and not to its square.
_OUTLIER = 2.0
# An ℓ of cost 0.1, such as a tanh of amplitude 0.35, counts as one quote missed by its tolerance.
_PRIOR_WEIGHT = 10.0

_PAPER_VEGA_FLOOR = 0.01  # the paper's own
# The edge penalty starts this many half-spreads from the mid, to leave room for noise. Its weight
# makes it as large at the bid or ask as the pull toward the mid.
_EDGE_STARTS = 0.8
_EDGE_WEIGHT = 1 / (1 - _EDGE_STARTS) ** 2
# The loss grows only as a log past at least this much, which is a miss by 0.3 of a half-spread.
_LEAST_OUTLIER = 8.0
# On 300 quotes, an ℓ of cost 0.1, such as a tanh of amplitude 0.35, must cut the misfit by a tenth.
# It multiplies the misfit, so it shrinks more where the quotes are noisier.
_SHRINKAGE = 300.0

# A quote with no spread, such as a consensus price, is fitted to this share of itself.
_LEAST_SHARE_TOLERATED = 0.002

# Half a tick, in points. It is also about the simulation's noise in one batch.
_LEAST_VIX_TOLERANCE = 0.005
# In multiples of the future. Further calls are bought against a jump, and few paths diffuse so far.
_HIGHEST_STRIKE = 3.0


class Target(Protocol):
    """Quotes that a model's path dependence can move. `shifts` are as `ShiftsAt` gives them."""

    is_noisy: bool
    """Whether one epoch's paths leave an error in its prices that is as large as their spreads."""

    def __len__(self) -> int:
        """The number of quotes."""

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        """The model's shifts on new paths."""

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """The same near the model's present coefficients, with a gradient in them."""

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        """What training minimises, a quote, given the `cost` of the sensitivity."""

    def prices(self, shifts: Tensor) -> Floats:
        """The base plus the shifts."""

    def inside(self, shifts: Tensor) -> Flags:
        """Which of those lie between bid and ask."""


class SimulatedQuotes(ABC):
    """A `Target` with noisy prices. It keeps nothing from one epoch to the next.

    `base` is what shifts are taken from, and `tolerance` the error that counts as one.
    """

    is_noisy = True

    def __init__(
        self,
        grid: SimulationGrid,
        bid: Floats,
        ask: Floats,
        tolerance: Floats,
        base: Floats,
        settings: CalibrationSettings,
    ) -> None:
        self.grid, self.bid, self.ask, self.tolerance, self.base = grid, bid, ask, tolerance, base
        self._settings = settings

    @abstractmethod
    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        """Prices under any model like this one, all from one set of shocks."""

    @abstractmethod
    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """∂prices/∂(the model's coefficients): (quotes, coefficients)."""

    @abstractmethod
    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest prices that fit the quotes as well as these do."""

    def __len__(self) -> int:
        return len(self.bid)

    def errors(self, prices: Floats) -> Floats:
        """From the mid, in tolerances."""
        return (prices - (self.bid + self.ask) / 2) / self.tolerance

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        prices = self.on_common_shocks(model, PATH_MULTIPLE * n_paths, generator)(model)
        return self.grid.tensor(prices - self.base)

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """A Jacobian's noise matters less than a price's, so it takes a quarter of the paths."""
        shifts = self.shifts(model, n_paths, generator)
        jacobian = self.grid.tensor(self.jacobian(model, PATH_MULTIPLE * n_paths // 4, generator))
        return Linearisation(shifts, jacobian, model.coefficients().detach()).shifts_at

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        """The cost is added, so that it still determines ℓ when a few quotes are met exactly."""
        errors = self.grid.tensor(self.errors(self.base)) + shifts / self.grid.tensor(
            self.tolerance
        )
        prior = _PRIOR_WEIGHT * self._settings.shrinkage * cost
        return (robust_squares(errors).sum() + prior) / len(self)

    def prices(self, shifts: Tensor) -> Floats:
        return self.base + to_numpy(shifts)

    def inside(self, shifts: Tensor) -> Flags:
        prices = self.prices(shifts)
        return (self.bid <= prices) & (prices <= self.ask)


def robust_squares(errors: Array) -> Array:
    """The pseudo-Huber loss ρ(e) = 2k²·(√(1 + e²/k²) − 1), which is e² for small errors."""
    return 2 * _OUTLIER**2 * ((1 + (errors / _OUTLIER) ** 2) ** 0.5 - 1)


def robust_weights(errors: Floats) -> Floats:
    """ρ'(e) / 2e: the weights under which least squares has the same optimum."""
    return 1 / np.hypot(1, errors / _OUTLIER)


class AmericanQuotes:
    """A `Target`, priced under the local-vol exercise rule.

    The paper's loss is L = rms(w·(price − mid)) with w = 1/(vega·spread), and its threshold α is L
    with every price on its bid. A few quotes with floored vegas dominate both. So the robust
    objective floors vega at its median, adds a steep penalty near the bid and ask, limits the
    influence of outliers, and shrinks ℓ toward zero:

        mean[c·log(1 + (ω·z² + 25·(|z| − 0.8)₊²)/c)]·(1 + 300·shrinkage·cost(ℓ) / quotes),

    with z in half-spreads. Quotes that contradict others count for nothing in it, since no model
    could meet them.
    """

    is_noisy = False

    def __init__(
        self,
        quotes: Quotes,
        local: PdePrices,
        grid: SimulationGrid,
        settings: CalibrationSettings,
        contradictory: Flags,
    ) -> None:
        check_quote_steps(int(grid.timeline.index(quotes.options.t).sum()))
        self.grid = grid
        carry, half_spread = grid.local_vol.carry, quotes.half_spread
        vol = implied_vol(carry, quotes.options, local.european)
        vega = np.maximum(np.nan_to_num(black_vega(carry, quotes.options, vol)), _PAPER_VEGA_FLOOR)
        self._settings, self._quotes, self._local = settings, quotes, local.price
        self._half_spread = grid.tensor(half_spread)
        self._is_consistent = grid.tensor(~contradictory)
        self._local_errors = grid.tensor((local.price - quotes.mid) / half_spread)
        self._paper_weight = grid.tensor(1 / (2 * vega))
        self._robust_weight = grid.tensor(np.minimum(np.median(vega) / vega, 1.0) ** 2)
        self.threshold = float(np.sqrt(np.mean(1 / (2 * vega) ** 2)))
        typical = np.quantile(self._squares(self._local_errors).cpu().numpy(), 0.85)
        self._outlier_loss = max(_LEAST_OUTLIER, 4 * float(typical))

    def __len__(self) -> int:
        return len(self._quotes)

    @cached_property
    def controls(self) -> ControlBlocks:
        return list(build_controls(self.grid, self._quotes.options))

    def shifts(self, model: Lov, n_paths: int, generator: Generator) -> Tensor:
        if model.is_local_vol:
            return model.strength.new_zeros(len(self))
        shocks = draw_shocks(model, self.grid, n_paths, generator)
        return linearise(model, self.grid, self.controls, shocks, with_jacobian=False).shifts

    def differentiable_shifts(self, model: Lov, n_paths: int, generator: Generator) -> ShiftsAt:
        """Linear in the coefficients or, by the plain method, simulated anew at every call."""
        grid, settings = self.grid, self._settings
        if settings.method == "plain":
            most_paths = max(settings.initial_paths, settings.final_paths)
            check_differentiable(most_paths, grid.timeline.n_steps, model.corridors.count)
        shocks = draw_shocks(model, grid, n_paths, generator)
        if settings.method == "controlled":
            return linearise(model, grid, self.controls, shocks).shifts_at

        def simulated_anew(_: Tensor) -> Tensor:
            paths = simulate(model, grid, shocks)
            return in_sample_prices(self._quotes.options, paths) - grid.tensor(self._local)

        return simulated_anew

    def paper_loss(self, shifts: Tensor) -> Tensor:
        """L."""
        weighted = self._paper_weight * self._errors(shifts)
        return (weighted.square().mean() + 1e-20).sqrt()

    def misfit(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        if self._settings.objective == "paper":
            return self.paper_loss(shifts)
        scale = self._outlier_loss
        losses = scale * torch.log1p(self._squares(self._errors(shifts)) / scale)
        return losses.mean() * (1 + _SHRINKAGE * self._settings.shrinkage * cost / len(self))

    def prices(self, shifts: Tensor) -> Floats:
        return np.asarray(self._local + shifts.detach().cpu().numpy())

    def inside(self, shifts: Tensor) -> Flags:
        return self._quotes.inside(self.prices(shifts))

    def misses(self, shifts: Tensor) -> float:
        """Count the misses of consistent quotes. One of under a half-spread counts in part."""
        return (self._is_consistent * (self._errors(shifts).abs() - 1).clamp(0, 1)).sum().item()

    def n_consistent_inside(self, shifts: Tensor) -> int:
        return int(to_numpy(self._is_consistent) @ self.inside(shifts))

    def _errors(self, shifts: Tensor) -> Tensor:
        return self._local_errors + shifts / self._half_spread

    def _squares(self, z: Tensor) -> Tensor:
        near_edge = (z.abs() - _EDGE_STARTS).clamp(min=0)
        return self._is_consistent * (self._robust_weight * z**2 + _EDGE_WEIGHT * near_edge**2)


class ContractQuotes(SimulatedQuotes):
    """Each is judged against its half-spread."""

    def __init__(
        self,
        contracts: Sequence[Product],
        bid: Floats,
        ask: Floats,
        local: Floats,
        grid: SimulationGrid,
        settings: CalibrationSettings,
    ) -> None:
        least = np.maximum(_LEAST_SHARE_TOLERATED * np.abs(local), 1e-6)
        super().__init__(grid, bid, ask, np.maximum((ask - bid) / 2, least), local, settings)
        self._shifts = ModelShifts(contracts, grid)

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        """All take this model's step bias, whose noise then stays out of their differences."""
        base = self.base - self._shifts.step_bias(model, n_paths, generator)
        shifts_under = self._shifts.on_common_shocks(model, n_paths, generator)
        return lambda other: base + shifts_under(other).mean(axis=0)

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        return self._shifts.jacobian(model, n_paths, generator)

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        noise = self.tolerance / 4
        return np.minimum(self.bid, prices - noise), np.maximum(self.ask, prices + noise)


def is_fixed_by_smiles(contract: Product, local_vol: LocalVol) -> bool:
    if isinstance(contract, Vanilla) and contract.listed_like:
        return not Vanillas.of([contract.listed_like]).may_exercise_early(local_vol.carry)[0]
    return contract.is_fixed_by_smiles or not contract.t


def why_out_of_reach(
    contract: Product, bid: float, ask: float, local: float, noise: float, local_vol: LocalVol
) -> str | None:
    """What proves that no centred model prices the contract between this bid and ask, if anything.

    `local` is its price under local vol, which is known to within `noise`.
    """
    if is_fixed_by_smiles(contract, local_vol):
        missed = not bid - noise <= local <= ask + noise
        return f"the listed options fix its price at {local:.6g}" if missed else None
    if ask < contract.least_value:
        return f"it is never worth less than {contract.least_value:g}"
    if option := contract.option:
        [european] = pde_prices(local_vol, Vanillas.of([option])).european
        if contract.as_european and ask < european - ROUNDING:
            return f"it is worth at least the same option with no early exercise, {european:.6g}"
        if contract.is_capped_by_its_option and bid > european + ROUNDING:
            return f"it is worth at most the same option with no barrier, {european:.6g}"
    return None


def worth_fitting(listed: VixOptions) -> Flags:
    """Those out of the money, since parity gives the others, and within the paths' reach."""
    return np.equal(listed.intrinsic, 0) & (
        listed.options.strike <= _HIGHEST_STRIKE * listed.future
    )


def vix_tolerance(bid: Floats, ask: Floats) -> Floats:
    return np.hypot((ask - bid) / 2, _LEAST_VIX_TOLERANCE)


class VixQuotes(SimulatedQuotes):
    """Each is judged against its half-spread."""

    def __init__(
        self,
        listed: VixOptions,
        bid: Floats,
        ask: Floats,
        grid: SimulationGrid,
        settings: CalibrationSettings,
    ) -> None:
        # Shifts are from the mid, since nothing here needs local vol's own prices.
        super().__init__(grid, bid, ask, vix_tolerance(bid, ask), (bid + ask) / 2, settings)
        self.pricer = VixPricer(listed, grid)

    def on_common_shocks(
        self, model: VolatilityModel, n_paths: int, generator: Generator
    ) -> PricesUnder:
        seed = seed_from(generator)
        return lambda other: self.pricer.prices(other, n_paths, seed).price

    def jacobian(self, model: Lov, n_paths: int, generator: Generator) -> Floats:
        """Exact at local vol, whose VIX depends only on the spot; and close while ℓ is small."""
        time_weights = model.basis.time_weights(self.grid.tensor(self.grid.timeline.times[:-1]))
        n_times, n_features = model.coefficients().shape

        def slopes(step: SimulatedStep) -> Iterator[tuple[int, Tensor]]:
            directions = model.directions(step.state, step.variance)
            for knot, weight in enumerate(time_weights[step.state.n].tolist()):
                if weight:
                    yield knot, weight * directions

        parameters = Parameters((n_times, n_features), slopes, read_occupation=True)
        batches = self.pricer.batches(model, n_paths, generator, parameters)
        return np.asarray(np.mean([batch.jacobian[: len(self)] for batch in batches], axis=0))

    def allowed(self, prices: Floats) -> tuple[Floats, Floats]:
        low, high = prices - self.tolerance, prices + self.tolerance
        return np.minimum(self.bid, low), np.maximum(self.ask, high)
