"""Longstaff and Schwartz's backward induction, on raw or on controlled cash flows."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controlled import OUT_OF_THE_MONEY, ControlTables, controlled_cash
from lovcli.pricing.exercise.features import PaperFeatures
from lovcli.pricing.exercise.regression import Features, Regression

# Path dependence moves the exercise boundary only a little. Regressing within this share of a
# month's standard deviation of it, and shrinking toward no move, keeps noise from doing harm.
_BOUNDARY_DEVIATIONS = 0.5
_CONTROLLED_SHRINKAGE = 30.0  # a ridge: features are of order one, so it weighs as 30 paths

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
