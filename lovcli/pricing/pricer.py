"""Prices of calls and puts under any volatility model, with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import in_shares
from lovcli.engine.batches import Batches, antithetic_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.shocks import Stream, mean_and_error, pair_means, seeded
from lovcli.engine.simulation import Paths, draw_shocks, repricing_walk, simulate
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
from lovcli.pricing.lsmc import Rule, controlled_problem, induct, raw_problem
from lovcli.pricing.settings import PricingSettings
from lovcli.progress import with_progress

# A learned rule must beat the local-vol rule by this many standard errors, which a rule that is no
# better does 0.6% of the time.
_SIGNIFICANT_ERRORS = 2.5
# An exercise rule is fitted only where the duality gap is over this share of the spot. A rule gains
# at most a seventh of the gap, and under this one it gained at most a tenth of a basis point.
_MIN_DUALITY_GAP = 4e-4
# Noise in an exercise rule or in a search direction costs a price only to second order.
_PRICING_PATHS_PER_AUXILIARY = 4
_PATHS_FOR_DISTANCE = 1024  # it is only compared with thresholds, so a few percent of error will do
NEAR_LOCAL_VOL = 0.03
"""A model whose `distance_from_local_vol` is less moves no vanilla's delta by more than about
0.0005. Nor can a rule of its own gain anything on local vol's, whose loss is of second order."""

_Estimate = tuple[Floats, Floats]
"""A mean and its standard error."""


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

    The last comes in as many batches as memory needs. The first two are at most one batch each.
    """

    def __init__(
        self, model: VolatilityModel, grid: SimulationGrid, settings: PricingSettings, seed: int
    ) -> None:
        self.model, self.grid, self.settings, self.seed = model, grid, settings, seed

    @property
    def paths(self) -> Paths:
        """The first batch of the paths that give the prices. Nothing is fitted on them."""
        return self._pricing.first

    @cached_property
    def distance_from_local_vol(self) -> float:
        """The root mean square of σ² / σ²_loc − 1, over paths and steps."""
        if self.model.is_local_vol:
            return 0.0
        n_paths = antithetic_batch_sizes(self.model, self.grid, _PATHS_FOR_DISTANCE)[0]
        shocks = draw_shocks(self.model, self.grid, n_paths, seeded(0, Stream.PRICE))
        with torch.no_grad():
            return _distance(simulate(self.model, self.grid, shocks, walker=repricing_walk))

    @property
    def n_auxiliary_paths(self) -> int:
        """For what needs less precision than a price: an exercise rule, a search direction."""
        return self.settings.paths // (2 * _PRICING_PATHS_PER_AUXILIARY) * 2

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

        def record(rows: Indices, columns: dict[str, Floats]) -> None:
            for name, values in columns.items():
                found[name][rows] = values

        plain = self.settings.method == "plain"
        if not self.model.is_local_vol:
            moved = np.flatnonzero(self.model.can_move(options, carry))
            if len(moved):
                record(moved, self._shifts(options[moved], built))
            found["controlled_shift"][:] = found["price"]
            # The few options worth a rule are gathered into blocks of their own.
            tried = np.flatnonzero(found["tried_rule"])
            tried_blocks = [] if plain else [tried[rows] for rows in blocks(options[tried])]
            learned = in_shares(
                lambda share: [self._learned_shifts(options[rows]) for rows in share], tried_blocks
            )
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

    def _shifts(self, options: Vanillas, built: ControlBlocks | None) -> dict[str, Floats]:
        """The model's prices less local vol's, under the local-vol exercise rule."""
        in_blocks = list(blocks(options))
        order = np.argsort(np.hstack(in_blocks))

        def on_batch(paths: Paths) -> dict[str, Floats]:
            def of_block(n: int) -> dict[str, Floats]:
                own = options[in_blocks[n]]
                return self._block_shifts(
                    built[n][1] if built else block_controls(self.grid, own), paths
                )

            found = with_progress(of_block, range(len(in_blocks)), "blocks of options")
            return {name: np.hstack([each[name] for each in found])[order] for name in found[0]}

        by_batch = self._pricing.map(on_batch)
        shifts = {
            "tried_rule": by_batch[0]["tried_rule"],
            "european": self._pricing.average([each["european"] for each in by_batch]),
        }
        for mean, error in (("price", "std_error"), ("upper_bound", "upper_std_error")):
            estimates = [(each[mean], each[error]) for each in by_batch]
            shifts[mean], shifts[error] = self._pricing.pool(estimates)
        return shifts

    def _block_shifts(self, controls: ControlTables, paths: Paths) -> dict[str, Floats]:
        shifts = dict.fromkeys(
            ("european", "upper_bound", "upper_std_error", "tried_rule"),
            np.zeros(len(controls.options)),
        )
        european = integral_to_expiry(controls.european_gamma, paths)
        control = self._control_variate(controls, european)
        if not self.model.centred:
            shifts["european"] = to_numpy(european.mean(dim=0))
        cash = integral_to_exercise(controls, paths)
        shifts["price"], shifts["std_error"] = _controlled_estimate(cash, control)
        if self.settings.upper_bound:
            dual = foresight_value(controls, paths)
            shifts["upper_bound"], shifts["upper_std_error"] = _controlled_estimate(dual, control)
        if paths is self.paths and self._may_learn(controls.options):
            # No rule can gain more than the duality gap.
            fitting = self._fitting
            gap = foresight_value(controls, fitting) - integral_to_exercise(controls, fitting)
            shifts["tried_rule"] = to_numpy(gap.mean(dim=0) > _MIN_DUALITY_GAP * self.grid.spot)
        return shifts

    def _may_learn(self, options: Vanillas) -> bool:
        wanted = self.settings.learn_exercise and bool(options.american.any())
        return wanted and self._is_far_from_local_vol

    @cached_property
    def _is_far_from_local_vol(self) -> bool:
        return _distance(self.paths) > NEAR_LOCAL_VOL

    def _learned_shifts(self, options: Vanillas) -> tuple[Flags, dict[str, Floats]]:
        """The options for which LSMC's rule beats the local-vol one, and their shifts under it."""
        controls = block_controls(self.grid, options)
        _, rule = induct(controlled_problem(controls, self._fitting))
        learned, _ = induct(controlled_problem(controls, self._choosing), rule)
        gain, error = _estimate(learned - integral_to_exercise(controls, self._choosing))
        wins = gain > _SIGNIFICANT_ERRORS * error
        if not wins.any():
            return wins, {}
        controls, rule = controls.only(wins), {n: fit.only(wins) for n, fit in rule.items()}

        def on_batch(paths: Paths) -> _Estimate:
            cash, _ = induct(controlled_problem(controls, paths), rule)
            european = integral_to_expiry(controls.european_gamma, paths)
            return _controlled_estimate(cash, self._control_variate(controls, european))

        price, error = self._pricing.pool(self._pricing.map(on_batch))
        return wins, {"price": price, "std_error": error, "learned_rule": np.ones(len(price))}

    def _control_variate(self, controls: ControlTables, european: Tensor) -> Tensor:
        """The European integral where its mean should be zero, and zero elsewhere."""
        return european * (controls.held_today & self.model.centred)

    def _raw_prices(self, options: Vanillas) -> dict[str, Floats]:
        _, rule = induct(raw_problem(options, self._fitting))
        _check_solved(rule)

        def on_batch(paths: Paths) -> _Estimate:
            return _estimate(induct(raw_problem(options, paths), rule)[0])

        price, error = self._pricing.pool(self._pricing.map(on_batch))
        learned = options.american.astype(float)
        return {"price": price, "std_error": error, "tried_rule": learned, "learned_rule": learned}

    @cached_property
    def _pricing(self) -> Batches[Paths]:
        sizes = antithetic_batch_sizes(self.model, self.grid, self.settings.paths)
        draw = partial(_simulate, self.model, self.grid)
        return Batches(sizes, draw, seeded(self.seed, Stream.PRICE))

    @cached_property
    def _fitting(self) -> Paths:
        return self._rule_paths(Stream.RULE_FIT)

    @cached_property
    def _choosing(self) -> Paths:
        return self._rule_paths(Stream.RULE_CHOICE)

    def _rule_paths(self, stream: Stream) -> Paths:
        n_paths = self.settings.paths if self.settings.method == "plain" else self.n_auxiliary_paths
        n_paths = antithetic_batch_sizes(self.model, self.grid, n_paths)[0]
        return _simulate(self.model, self.grid, n_paths, seeded(self.seed, stream))


@torch.no_grad()
def _simulate(
    model: VolatilityModel, grid: SimulationGrid, n_paths: int, generator: torch.Generator
) -> Paths:
    shocks = draw_shocks(model, grid, n_paths, generator)
    return simulate(Local(model.corridors) if model.is_local_vol else model, grid, shocks)


def _distance(paths: Paths) -> float:
    return float((paths.variance / paths.local_variance - 1).square().mean().sqrt())


def _check_solved(rule: Rule) -> None:
    """Raw payoffs have no rule to fall back on: a failed date would forbid exercise on it.

    Today does not count. All paths share its state, and the intrinsic value floors the price.
    """
    if n_failed := sum(bool(fit.failed.any()) for n, fit in rule.items() if n):
        raise InputError(
            f"The exercise regression could not be solved on {n_failed} of {len(rule)} dates, so "
            "American prices would be too low. Set pricing.method to controlled."
        )


def _estimate(samples: Tensor) -> _Estimate:
    """From antithetic samples (paths, options)."""
    mean, error = mean_and_error(pair_means(samples))
    return to_numpy(mean), to_numpy(error)


def _controlled_estimate(cash: Tensor, control: Tensor) -> _Estimate:
    """The mean of cash − control, both (paths, options), and its error for interacting particles.

    Centring pins the control's mean far more tightly than its spread over paths suggests. So the
    error is that of the samples' residual, after their regression on the control.
    """
    samples = cash - control
    pairs, control = pair_means(samples), pair_means(control)
    pairs, control = pairs - pairs.mean(dim=0), control - control.mean(dim=0)
    slope = (pairs * control).sum(dim=0) / control.square().sum(dim=0).clamp(min=1e-30)
    return to_numpy(samples.mean(dim=0)), to_numpy(mean_and_error(pairs - slope * control)[1])


PricerFactory = Callable[[Floats], Pricer]
"""Gives a pricer whose grid lands on the dates."""
