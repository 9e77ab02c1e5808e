"""When an issuer calls or a holder exercises, where no PDE tells: by Longstaff and Schwartz.

Going back over the dates, the gain from stopping is regressed on what is then known:

    gain = side·(amount − the value of all that is paid later) ≈ Σⱼ βⱼ(level)·xⱼ,

with side +1 for a holder and −1 for an issuer, and each βⱼ linear between knots. The contract is
stopped where that is positive. The rule is fitted on paths of its own and is then fixed, for the
price and for every bump. Any rule is worth less than the best to the side that follows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags
from lovcli.cores import on_all_cores
from lovcli.engine.device import to_numpy
from lovcli.engine.shocks import Stream, seeded
from lovcli.pricing.monte_carlo import batch_sizes, draw_paths
from lovcli.pricing.trades import Trades
from lovcli.pricing.values import Part
from lovcli.products.conditions import NEVER, Condition, Value, smooth_step
from lovcli.products.days import ContractDay
from lovcli.products.observations import Paths
from lovcli.products.product import Product

_PATHS = 8  # times `pricing.paths`, or as many as one batch holds
_KNOTS = 16  # going from 12 to 30 moves a callable note by under 2 basis points
# Each date passes back this share of its fitted value in place of the path's own cash. That takes
# out most of the noise that later dates add. The rest keeps errors of the fit from piling up.
_FITTED_SHARE = 0.5
# The penalty, counted in paths, on the change of each slope βⱼ from one knot to the next. From 300
# to 3,000 it moves a callable note by 5 basis points, and a Bermudan by 0.05% of its price.
_SMOOTHNESS = 1000.0
_LEAST_PATHS = 256  # with fewer in the money on a date, no rule is fitted and none stops
_RIDGE = 1e-2  # in paths: it only keeps the equations solvable where regressors are alike
_LEAST_SPREAD = 1e-4  # of a regressor: anything less is rounding, and is not scaled up
# A name's nearness to the basket's level is exp(−|log gap| / (this vol·√years since the start)).
_NEAR = 0.2
# For Greeks the decision is smoothed for this share of the paths, whose gains are nearest to zero.
_SMOOTHED_SHARE = 0.1


def with_rules(trades: Trades, paying: Flags | None = None) -> Trades:
    """Return the trades with a rule for each contract whose choice is going to be simulated.

    Where there is a PDE, it makes the choice for the price. Under a path-dependent model the trades
    flagged in `paying` still need a rule, since their payments are read off the paths.
    """
    has_memory = not all(pricer.model.is_local_vol for pricer in trades.pricers.values())
    needs = trades.parts[Part.REMAINDER] | (paying is not None and paying & has_memory)
    needs &= [bool(c.exercise_side) and c.t > 0 and c.rule is None for c in trades.contracts]
    if not needs.any():
        return trades
    chosen, contracts, pricer = trades.only(needs), list(trades.contracts), trades.pricer
    sizes = batch_sizes(chosen, _PATHS * pricer.settings.paths)[:1]
    batch = draw_paths(chosen, sizes, seeded(pricer.seed, Stream.STOPPING_RULE))
    with torch.no_grad():
        paths = batch.first.observed()
        rules = on_all_cores(
            lambda n: fit_rule(chosen.contracts[n], paths[n], has_memory), [*paths]
        )
    for n, rule in zip(np.flatnonzero(needs)[[*paths]], rules, strict=True):
        contracts[n] = replace(contracts[n], rule=rule)
    return replace(trades, contracts=contracts)


class _Choice(NamedTuple):
    """What the payoff gives `ContractDay.choice` on one date."""

    day: ContractDay
    paths: Paths
    amount: Value
    state: Sequence[Value]

    def regressors(self, sees_memory: bool) -> tuple[Tensor, Tensor]:
        """Return the level (paths,), and the other regressors x (regressors, paths).

        They are the payoff's own state, how near each name is to the level, and under a model with
        a memory each name's vol since the date before.
        """
        day, paths = self.day, self.paths
        level = day.spot / day.start_spot if day.contract.start else day.spot
        assert isinstance(level, Tensor)
        rows = [level[None][:0], *(x[None] for x in self.state if isinstance(x, Tensor))]
        if len(names := paths.performances(day.t)) > 1:
            past = day.contract.past
            years = day.t - day.contract.start + (past.elapsed if past else 0.0)
            nearness = (names / level).log_().abs_().mul_(-1 / (_NEAR * years**0.5)).exp_()
            rows += [nearness, nearness**3]
        if sees_memory:
            rows.append(paths.recent_variances(max(day.since, 0.0), day.t).sqrt())
        return level, torch.cat(rows)


class _Regression(NamedTuple):
    knots: Tensor
    intercepts: Tensor
    """(knots,)."""
    slopes: Tensor
    """(knots, regressors)."""

    @classmethod
    def fit(cls, level: Tensor, others: Tensor, target: Tensor) -> "_Regression":
        """Least squares, with knots at the level's quantiles. `others` is (regressors, paths)."""
        quantiles = level.new_tensor(np.linspace(0, 1, _KNOTS))
        # The factor keeps the knots apart where many paths have one level.
        knots = level.quantile(quantiles) * (1 + 1e-6 * quantiles)
        mean = others.mean(dim=1)
        spread = (others - mean[:, None]).square().mean(dim=1).sqrt() + _LEAST_SPREAD
        x = torch.cat([torch.ones_like(level)[None], (others - mean[:, None]) / spread[:, None]])
        left, share = _cells(knots, level)
        hats = level.new_zeros(_KNOTS, len(level)).scatter_(0, left[None], 1 - share[None])
        design = (hats.scatter_(0, left[None] + 1, share[None])[:, None] * x).flatten(0, 1)
        changes = np.diff(np.eye(_KNOTS), axis=0)
        penalty = _SMOOTHNESS * np.kron(changes.T @ changes, np.diag(np.arange(len(x)) > 0))
        gram = to_numpy(design @ design.T) + penalty + _RIDGE * np.eye(len(design))
        table = level.new_tensor(np.linalg.solve(gram, to_numpy(design @ target))).view(_KNOTS, -1)
        slopes = table[:, 1:] / spread
        return cls(knots, table[:, 0] - slopes @ mean, slopes)

    def predict(self, level: Tensor, others: Tensor) -> Tensor:
        left, share = _cells(self.knots, level)
        at_knots = torch.addmm(self.intercepts[:, None], self.slopes, others)
        below, above = at_knots.gather(0, torch.stack([left, left + 1]))
        return torch.lerp(below, above, share)


def _cells(knots: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Return the knot under each level, and its share of the way to the next."""
    left = torch.bucketize(level, knots[1:-1])
    return left, ((level - knots[left]) / knots.diff()[left]).clamp(0, 1)


@dataclass(frozen=True, eq=False)
class RegressionRule:
    sees_memory: bool
    by_date: dict[int, tuple[_Regression, float]] = field(default_factory=dict)
    """By the day's number, the regression of the gain and the width of its smoothing."""

    def decides(
        self, day: ContractDay, paths: Paths, amount: Value, state: Sequence[Value]
    ) -> Condition:
        if day.number not in self.by_date:
            return NEVER
        regression, width = self.by_date[day.number]
        gain = regression.predict(*_Choice(day, paths, amount, state).regressors(self.sees_memory))
        stops = smooth_step(gain / width) if day.sharpness is not None else (gain > 0).float()
        return Condition(stops * (amount > 0))


@dataclass(frozen=True, eq=False)
class _NeverStops:
    """A rule that never stops and records each choice, so the payoff yields all its payments."""

    choices: list[_Choice] = field(default_factory=list)

    def decides(
        self, day: ContractDay, paths: Paths, amount: Value, state: Sequence[Value]
    ) -> Condition:
        self.choices.append(_Choice(day, paths, amount, state))
        return NEVER


def fit_rule(contract: Product, paths: Paths, sees_memory: bool) -> RegressionRule:
    """Return the rule that is best for the holder or the issuer, on these paths."""
    never, rule, nothing = _NeverStops(), RegressionRule(sees_memory), 0 * paths.spot(0.0)
    after: dict[int, Tensor] = {}  # by the number of choices so far, what is paid until the next
    for payment in replace(contract, rule=never).payments(paths):
        after[len(never.choices)] = after.get(len(never.choices), nothing) + payment.value
    later = nothing
    while never.choices:
        later, choice = later + after.get(len(never.choices), nothing), never.choices.pop()
        now = choice.paths.pay(nothing + choice.amount, choice.day.paid)
        if (pays := now > 0).sum() < _LEAST_PATHS:
            continue
        level, others = choice.regressors(sees_memory)
        regression = _Regression.fit(
            level[pays], others[:, pays], contract.exercise_side * (now - later)[pays]
        )
        gain = regression.predict(level, others)
        width = float(gain[pays].abs().quantile(_SMOOTHED_SHARE))
        rule.by_date[choice.day.number] = regression, width + 1e-9
        later = later.lerp(now - contract.exercise_side * gain, _FITTED_SHARE * pays)
        later = torch.where(pays & (gain > 0), now, later)
    return rule
