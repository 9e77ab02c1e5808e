"""Longstaff and Schwartz's backward induction, on raw or on controlled cash flows."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags
from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controlled import OUT_OF_THE_MONEY, ControlTables, blocks, controlled_cash

# The paper's features are always collinear, so the normal equations need this much ridge in
# float32. It is about a hundred times that type's rounding error.
_RIDGE = 1e-5

# A time value is counted in this share of the strike, to be of a size with the other features.
_PRICE_UNIT = 0.02
# Typical spreads across paths of a band's share of time, and of the vol over the local vol's mean.
_BAND_UNIT, _VOL_UNIT = 0.3, 0.15

# Path dependence moves the exercise boundary only a little. Regressing within this share of a
# month's standard deviation of it, and shrinking toward no move, keeps noise from doing harm.
_BOUNDARY_DEVIATIONS = 0.5
_CONTROLLED_SHRINKAGE = 30.0  # a ridge: features are of order one, so it weighs as 30 paths


class Features(NamedTuple):
    """Regressors that all options share (paths, features), and one each (paths, options)."""

    shared: Tensor
    own: Tensor


class Regression(NamedTuple):
    """One least-squares fit for each option."""

    coefficients: Tensor
    """(options, features + 1). Zero where the solver failed."""
    usable: Tensor
    """(options,). There were enough paths, and the solver succeeded."""
    failed: Tensor
    """(options,). There were enough paths, but the equations were singular or not finite."""

    @classmethod
    def fit(
        cls, features: Features, target: Tensor, chosen: Tensor, shrinkage: float
    ) -> "Regression":
        """Minimise Σ chosen·(target − features·β)² + shrinkage·|β|² for each option."""
        shared, own = features
        weight = chosen.float()
        weighted_own, weighted_target = weight * own, weight * target
        n_shared = shared.shape[1]
        outer = (shared[:, :, None] * shared[:, None, :]).flatten(1)
        gram = shared.new_empty(own.shape[1], n_shared + 1, n_shared + 1)
        gram[:, :-1, :-1] = (weight.T @ outer).view(-1, n_shared, n_shared)
        gram[:, -1, :-1] = gram[:, :-1, -1] = weighted_own.T @ shared
        own_square = (weighted_own * own).sum(dim=0)
        gram[:, -1, -1] = own_square
        moments = torch.cat(
            [weighted_target.T @ shared, (weighted_target * own).sum(dim=0)[:, None]], dim=1
        )
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += _RIDGE * diagonal + (shrinkage + 1e-9)
        # Unlike `solve`, this reports each option's status without reading it back from the device.
        coefficients, status = torch.linalg.solve_ex(gram, moments)
        solved = (status == 0) & coefficients.isfinite().all(dim=1)
        enough = weight.sum(dim=0) >= n_shared + (own_square > 0)
        return cls(coefficients.where(solved[:, None], 0.0), enough & solved, enough & ~solved)

    def only(self, chosen: Flags) -> "Regression":
        return Regression(*(part[torch.from_numpy(chosen)] for part in self))

    def predict(self, features: Features) -> Tensor:
        """(paths, options)."""
        common = features.shared @ self.coefficients[:, :-1].T
        return common.addcmul_(features.own, self.coefficients[:, -1])


class PaperFeatures:
    """For a block of options, on one date: the paper's features, in a basis that float32 can solve.

    The paper has Laguerre polynomials of X/X₀ to degree 3, σ·√(T − t), the occupation of five bands
    and their products by X, and the Black-Scholes price at σ. Here the same space is spanned by
    powers of the standardised spot z, σ, the bands and their products by z, and the time value.
    """

    def __init__(self, paths: Paths, options: Vanillas) -> None:
        grid = paths.grid
        self._paths, self._bands = paths, paths.bands
        self._sign = grid.tensor(options.sign)
        self._spot_over_strike = grid.tensor(grid.spot / options.strike)
        time_left = np.maximum(options.t - grid.timeline.times[:, None], 1e-6)
        self._signed_root_time = grid.tensor(options.sign * np.sqrt(time_left))
        at_expiry = grid.timeline.index(options.t)
        self._discount = grid.tensor(grid.discount[at_expiry] / grid.discount[:, None])
        # log(forward / strike) is this plus the path's log-spot.
        drift = grid.log_forward[at_expiry] - grid.log_forward[:, None]
        self._moneyness = grid.tensor(drift) + self._spot_over_strike.log()

    def __call__(self, n: int) -> Features:
        paths, grid = self._paths, self._paths.grid
        log_spot, vol = paths.log_spot[n, :, None], paths.variance[n, :, None].sqrt()
        z = (log_spot - float(grid.log_forward[n])).expm1() / float(grid.deviation[max(n, 1)])
        relative_vol = (vol / grid.variance[n, grid.spot_grid.origin].sqrt() - 1) / _VOL_UNIT
        bands = self._bands[n] / _BAND_UNIT
        shared = [torch.ones_like(z), z, z**2 / 2, z**3 / 6, relative_vol, bands, z * bands]

        moneyness, deviation = log_spot + self._moneyness[n], vol * self._signed_root_time[n]
        d1 = torch.addcdiv(deviation / 2, moneyness, deviation)
        black = moneyness.exp_().mul_(_normal_cdf(d1)).sub_(_normal_cdf(d1 - deviation))
        time_value = black.mul_(self._discount[n]).sub_(log_spot.exp() * self._spot_over_strike - 1)
        return Features(torch.cat(shared, dim=1), time_value.mul_(self._sign / _PRICE_UNIT))


def _normal_cdf(x: Tensor) -> Tensor:
    return x.mul(math.sqrt(0.5)).erf_().add_(1).mul_(0.5)


Rule = dict[int, Regression]
"""On each date, the regression of the continuation value less the exercise value."""


class ExerciseChoice(NamedTuple):
    """The choice on one date, in money of today. Tensors are (paths, options)."""

    stopping: Tensor
    holding: Tensor | float
    """Earned over the next step by not stopping."""
    regressed: Tensor
    """Where the regression decides."""
    stops_by_default: Tensor
    """The decision elsewhere, and where the regression had too few paths or failed."""


@dataclass(frozen=True)
class StoppingProblem:
    """An optimal stopping problem: cash flows and regressors on the dates 0 to `n_dates` − 1."""

    n_dates: int
    choice: Callable[[int], ExerciseChoice]
    features: Callable[[int], Features]
    shrinkage: float = 0.0


def induct(problem: StoppingProblem, rule: Rule | None = None) -> tuple[Tensor, Rule]:
    """Each path's cash (paths, options) under `rule`, or under one fitted here on these paths."""
    used = {} if rule is None else rule
    _, _, cash = deque(_walk_back(problem, used, fit=rule is None), maxlen=1).pop()
    return cash, used


def exercise_dates(problem: StoppingProblem) -> Tensor:
    """The date on which each path stops (paths, options), under a rule fitted on these paths."""
    dates: Tensor | int = problem.n_dates - 1
    for n, stops, _ in _walk_back(problem, {}, fit=True):
        dates = torch.where(stops, n, dates)
    return torch.as_tensor(dates)


def _walk_back(
    problem: StoppingProblem, rule: Rule, fit: bool
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Yield each date, where paths stop on it, and their cash. With `fit`, fill in `rule`."""
    choice = problem.choice(problem.n_dates - 1)
    cash = torch.where(choice.stops_by_default, choice.stopping, choice.holding)
    yield problem.n_dates - 1, choice.stops_by_default.expand_as(cash), cash
    for n in reversed(range(problem.n_dates - 1)):
        choice, features = problem.choice(n), problem.features(n)
        cash = cash + choice.holding
        if fit:
            advantage = cash - choice.stopping
            rule[n] = Regression.fit(features, advantage, choice.regressed, problem.shrinkage)
        decides = choice.regressed & rule[n].usable
        stops = (decides & (rule[n].predict(features) < 0)) | (choice.stops_by_default & ~decides)
        cash = torch.where(stops, choice.stopping, cash)
        yield n, stops, cash


def raw_problem(options: Vanillas, paths: Paths) -> StoppingProblem:
    """Discounted payoffs, with a regression over the paths in the money."""
    grid = paths.grid
    expiry = grid.timeline.index(options.t)
    strike, sign = grid.tensor(options.strike), grid.tensor(options.sign)
    due, american = grid.tensor(expiry), grid.tensor(options.american) > 0

    def choice(n: int) -> ExerciseChoice:
        payoff = (sign * (paths.spot(n)[:, None] - strike)).clamp(min=0)
        regressed = (payoff > 0) & (american & (due > n))
        return ExerciseChoice(float(grid.discount[n]) * payoff, 0.0, regressed, due == n)

    return StoppingProblem(int(expiry.max()) + 1, choice, PaperFeatures(paths, options))


def controlled_problem(controls: ControlTables, paths: Paths) -> StoppingProblem:
    """Cash over and above the local-vol value, with a regression near the local-vol boundary."""
    grid = paths.grid
    log_nodes = grid.tensor(grid.spot_grid.nodes).log()
    radius = _BOUNDARY_DEVIATIONS * grid.local_vol.deviation(1 / 12)
    near = ((log_nodes[:, None] - log_nodes).abs() <= radius).float()

    def choice(n: int) -> ExerciseChoice:
        margin = controls.margin[n]
        stops = margin < 0
        share_stopping = near @ stops.float() / near.sum(dim=1, keepdim=True)
        regressed = (share_stopping > 0) & (share_stopping < 1) & (margin < OUT_OF_THE_MONEY)
        # Today every path is in one state, so there is nothing to regress on.
        regressed &= n > 0
        on_paths = (table.index_select(0, paths.node[n]) for table in (regressed, stops))
        return ExerciseChoice(*controlled_cash(controls, paths, n), *on_paths)

    features = PaperFeatures(paths, controls.options)
    return StoppingProblem(controls.n_steps, choice, features, _CONTROLLED_SHRINKAGE)


def in_sample_prices(options: Vanillas, paths: Paths) -> Tensor:
    """mean[D(τ)·payoff(X_τ)] in money, as the paper trains on it: (options,).

    The gradient holds each path's τ fixed. The controlled estimator's Jacobian cannot stand in for
    it: that holds only for a small sensitivity, and none removes in-sample LSMC's look-ahead bias.
    """
    grid = paths.grid
    with torch.no_grad():
        rows = list(blocks(options))
        dates = torch.cat([exercise_dates(raw_problem(options[block], paths)) for block in rows], 1)
        dates = dates[:, np.argsort(np.hstack(rows))]
    spots = paths.spot(slice(None)).T.gather(1, dates)
    payoff = (grid.tensor(options.sign) * (spots - grid.tensor(options.strike))).clamp(min=0)
    return (grid.tensor(grid.discount)[dates] * payoff).mean(dim=0)
