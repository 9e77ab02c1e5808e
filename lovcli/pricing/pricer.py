"""Prices of calls and puts under any volatility model, with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import on_all_cores
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.limits import check_paths
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.local import Local
from lovcli.engine.shocks import Stream, mean_and_error, pair_means, seeded
from lovcli.engine.simulation import Paths, draw_shocks, simulate
from lovcli.errors import InputError
from lovcli.localvol.vanillas import PdePrices, Vanillas
from lovcli.pricing.controlled import (
    ControlBlocks,
    ControlTables,
    block_controls,
    blocks,
    foresight_value,
    integral_to_exercise,
    integral_to_expiry,
)
from lovcli.pricing.exercise.lsmc import Rule, controlled_problem, induct, raw_problem
from lovcli.pricing.settings import PricingSettings

# A learned rule must beat the local-vol rule by this many standard errors to be used.
_CONVINCING = 2.5
_WORTH_TRYING = 1e-4  # of the spot
_SIDE_SHARE = 4
WEAK = 0.03
"""A model that `strays` by less moves no vanilla's delta by more than about 0.0005. Nor can a rule
of its own gain anything on local vol's, whose loss is of second order."""


@dataclass(frozen=True)
class ModelPrices:
    """All in money, one entry an option. The upper bound is NaN unless it was asked for."""

    price: Floats
    std_error: Floats
    european: Floats
    controlled_shift: Floats
    """The price less local vol's, under local vol's exercise rule."""
    upper_bound: Floats
    upper_std_error: Floats
    tried_rule: Flags
    learned_rule: Flags
    """Whether LSMC fitted an exercise rule, and whether that rule gave the price."""
    raised: Flags
    """Whether the estimate fell under the intrinsic or the European value, and was raised to it."""


class Pricer:
    """A model on a grid, with three independent sets of paths, simulated when first needed:
    one to fit exercise rules, one to choose between rules, and one that gives the prices.
    """

    def __init__(
        self, model: VolatilityModel, grid: SimulationGrid, settings: PricingSettings, seed: int
    ) -> None:
        check_paths(settings.paths, grid.timeline.n_steps, model.corridors.count)
        self.model, self.grid, self.settings, self.seed = model, grid, settings, seed

    @cached_property
    def paths(self) -> Paths:
        """The paths that give the prices. Nothing is fitted on them."""
        return self._simulate(Stream.PRICE, self.settings.paths)

    @cached_property
    def strays(self) -> float:
        """How far the model is from local vol: the root mean square of σ² / σ²_loc − 1."""
        if self.model.is_local_vol:
            return 0.0
        return float((self.paths.variance / self.paths.local_variance - 1).square().mean().sqrt())

    @property
    def n_side_paths(self) -> int:
        """Paths for what needs less precision than a price: an exercise rule, a Greek's shift."""
        return self.settings.paths // (2 * _SIDE_SHARE) * 2

    @torch.no_grad()
    def prices(
        self, options: Vanillas, local: PdePrices, built: ControlBlocks | None = None
    ) -> ModelPrices:
        """Prices of options that expire on the grid's dates, given their local-vol prices.

        `built` are the controls of those that the model can move, if the caller has them.
        """
        carry = self.grid.local_vol.carry
        options = options.with_exercise_that_matters(carry)
        early = options.american
        found = {field.name: np.zeros(len(options)) for field in fields(ModelPrices)}

        def record(rows: Indices, columns: dict[str, Tensor]) -> None:
            for name, values in columns.items():
                found[name][rows] = values.cpu().numpy()

        plain = self.settings.method == "plain"
        if not self.model.is_local_vol:
            moved = np.flatnonzero(self.model.can_move(options, carry))
            in_blocks = [moved[rows] for rows in blocks(options[moved])]

            def shifts_of(n: int) -> dict[str, Tensor]:
                own = options[in_blocks[n]]
                return self._shifts(built[n][1] if built else block_controls(self.grid, own))

            for n, shifts in enumerate(on_all_cores(shifts_of, range(len(in_blocks)))):
                record(in_blocks[n], shifts)
            found["controlled_shift"][:] = found["price"]
            # The few options worth a rule are gathered into blocks of their own.
            tried = np.flatnonzero(found["tried_rule"] * (not plain))
            tried_blocks = [tried[rows] for rows in blocks(options[tried])]
            learned = on_all_cores(lambda rows: self._learned_shifts(options[rows]), tried_blocks)
            for rows, (wins, shifts) in zip(tried_blocks, learned, strict=True):
                record(rows[wins], shifts)
        found["price"] += local.price
        found["european"] += local.european
        found["upper_bound"] += local.price if self.settings.upper_bound else np.nan
        if plain:
            for rows in blocks(options):
                record(rows, self._raw_prices(options[rows]))

        intrinsic = early * options.payoff(np.array([carry.spot]))[:, 0]
        floor = np.maximum(intrinsic, early * found["european"])
        price = np.maximum(found["price"], floor)
        return ModelPrices(
            price,
            found["std_error"],
            np.maximum(found["european"], 0.0),
            found["controlled_shift"],
            np.maximum(found["upper_bound"], floor),
            found["upper_std_error"],
            tried_rule=found["tried_rule"] > 0,
            learned_rule=found["learned_rule"] > 0,
            raised=price > found["price"],
        )

    def _shifts(self, controls: ControlTables) -> dict[str, Tensor]:
        """The model's prices less local vol's, under the local-vol exercise rule."""
        european = integral_to_expiry(controls.european_gamma, self.paths)
        leak = self._leak(controls, european)
        shifts = {"european": european.mean(dim=0) * (not self.model.centred)}
        cash = integral_to_exercise(controls, self.paths)
        shifts["price"], shifts["std_error"] = _less_leak(cash, leak)
        if self.settings.upper_bound:
            foresight = foresight_value(controls, self.paths)
            shifts["upper_bound"], shifts["upper_std_error"] = _less_leak(foresight, leak)
        may_gain = controls.options.american.any() and self.strays > WEAK
        if self.settings.learn_exercise and may_gain:
            # No rule can gain more than hindsight does.
            fitting = self._fitting
            room = foresight_value(controls, fitting) - integral_to_exercise(controls, fitting)
            shifts["tried_rule"] = room.mean(dim=0) > _WORTH_TRYING * self.grid.spot
        return shifts

    def _learned_shifts(self, options: Vanillas) -> tuple[Flags, dict[str, Tensor]]:
        """The options for which LSMC's rule beats the local-vol one, and their shifts under it."""
        controls = block_controls(self.grid, options)
        _, rule = induct(controlled_problem(controls, self._fitting))
        learned, _ = induct(controlled_problem(controls, self._choosing), rule)
        gain, error = mean_and_error(learned - integral_to_exercise(controls, self._choosing))
        wins = gain > _CONVINCING * error
        shifts = {}
        if wins.any():
            cash, _ = induct(controlled_problem(controls, self.paths), rule)
            leak = self._leak(controls, integral_to_expiry(controls.european_gamma, self.paths))
            price, error = _less_leak(cash[:, wins], leak[:, wins])
            shifts = {"price": price, "std_error": error, "learned_rule": wins[wins]}
        return wins.cpu().numpy(), shifts

    def _leak(self, controls: ControlTables, european: Tensor) -> Tensor:
        return european * (controls.held_today & self.model.centred)

    def _raw_prices(self, options: Vanillas) -> dict[str, Tensor]:
        _, rule = induct(raw_problem(options, self._fitting))
        _check_solved(rule)
        price, error = mean_and_error(induct(raw_problem(options, self.paths), rule)[0])
        learned = self.grid.tensor(options.american)
        return {"price": price, "std_error": error, "tried_rule": learned, "learned_rule": learned}

    @cached_property
    def _fitting(self) -> Paths:
        return self._simulate(Stream.RULE_FIT, self._n_rule_paths)

    @cached_property
    def _choosing(self) -> Paths:
        return self._simulate(Stream.RULE_CHOICE, self._n_rule_paths)

    @property
    def _n_rule_paths(self) -> int:
        return self.settings.paths if self.settings.method == "plain" else self.n_side_paths

    @torch.no_grad()
    def _simulate(self, stream: Stream, n_paths: int) -> Paths:
        shocks = draw_shocks(self.model, self.grid, n_paths, seeded(self.seed, stream))
        model = Local(self.model.corridors) if self.model.is_local_vol else self.model
        return simulate(model, self.grid, shocks)


def _check_solved(rule: Rule) -> None:
    """Raw payoffs have no rule to fall back on: a failed date would forbid exercise on it.

    Today does not count. All paths share its state, and the intrinsic value floors the price.
    """
    if n_failed := sum(bool(fit.failed.any()) for n, fit in rule.items() if n):
        raise InputError(
            f"The exercise regression could not be solved on {n_failed} of {len(rule)} dates, so "
            "American prices would be too low. Set pricing.method to controlled."
        )


def _less_leak(cash: Tensor, leak: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of cash − leak and its error, allowing for the paths not being independent.

    Centring pins the leak's mean far more tightly than its spread over paths suggests, so the part
    of the samples that moves with the leak adds no error.
    """
    samples = cash - leak
    spread, leak = pair_means(samples), pair_means(leak)
    spread, leak = spread - spread.mean(dim=0), leak - leak.mean(dim=0)
    slope = (spread * leak).sum(dim=0) / leak.square().sum(dim=0).clamp(min=1e-30)
    return samples.mean(dim=0), (spread - slope * leak).std(dim=0) / len(spread) ** 0.5


PricerFactory = Callable[[Floats], Pricer]
"""Gives a pricer whose grid lands on the dates."""
