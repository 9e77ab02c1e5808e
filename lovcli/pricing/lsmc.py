"""Longstaff and Schwartz's backward induction, on raw or on controlled cash flows."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.controls import OUT_OF_THE_MONEY, Controls, controlled_cash
from lovcli.pricing.features import PaperFeatures
from lovcli.pricing.regression import Features, Regression

# Path dependence moves the exercise boundary only a little. Regressing within this share of a
# month's standard deviation of it, and shrinking toward no move, keeps noise from doing harm.
_CONTESTED_DEVIATIONS = 0.5
_CONTROLLED_SHRINKAGE = 30.0

Rule = dict[int, Regression]
"""What holding gains over stopping, on each date."""


class Offer(NamedTuple):
    """The choice on one date, in money of today. Tensors are (paths, options)."""

    stopping: Tensor
    holding: Tensor | float
    """Earned over the next step by not stopping."""
    contested: Tensor
    """Where the regression decides."""
    stops_anyway: Tensor
    """The decision elsewhere, and where too few paths are contested to regress."""


@dataclass(frozen=True)
class StoppingProblem:
    """Offers and features on the dates 0 to `n_dates` − 1."""

    n_dates: int
    offer: Callable[[int], Offer]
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
    offer = problem.offer(problem.n_dates - 1)
    cash = torch.where(offer.stops_anyway, offer.stopping, offer.holding)
    yield problem.n_dates - 1, offer.stops_anyway.expand_as(cash), cash
    for n in reversed(range(problem.n_dates - 1)):
        offer, features = problem.offer(n), problem.features(n)
        cash = cash + offer.holding
        if fit:
            advantage = cash - offer.stopping
            rule[n] = Regression.fit(features, advantage, offer.contested, problem.shrinkage)
        decides = offer.contested & rule[n].usable
        stops = (decides & (rule[n].predict(features) < 0)) | (offer.stops_anyway & ~decides)
        cash = torch.where(stops, offer.stopping, cash)
        yield n, stops, cash


def raw_problem(options: Vanillas, paths: Paths) -> StoppingProblem:
    """Discounted payoffs, with a regression over the paths in the money."""
    lattice = paths.lattice
    expiry = lattice.timeline.index(options.t)
    strike, sign = lattice.tensor(options.strike), lattice.tensor(options.sign)
    due, american = lattice.tensor(expiry), lattice.tensor(options.american) > 0

    def offer(n: int) -> Offer:
        payoff = (sign * (paths.spot(n)[:, None] - strike)).clamp(min=0)
        contested = (payoff > 0) & (american & (due > n))
        return Offer(float(lattice.discount[n]) * payoff, 0.0, contested, due == n)

    return StoppingProblem(int(expiry.max()) + 1, offer, PaperFeatures(paths, options))


def controlled_problem(controls: Controls, paths: Paths) -> StoppingProblem:
    """Cash over and above the local-vol value, with a regression near the local-vol boundary."""
    lattice = paths.lattice
    log_nodes = lattice.tensor(lattice.grid.nodes).log()
    radius = _CONTESTED_DEVIATIONS * lattice.local_vol.deviation(1 / 12)
    near = ((log_nodes[:, None] - log_nodes).abs() <= radius).float()

    def offer(n: int) -> Offer:
        margin = controls.margin[n]
        stops = margin < 0
        share_stopping = near @ stops.float() / near.sum(dim=1, keepdim=True)
        contested = (share_stopping > 0) & (share_stopping < 1) & (margin < OUT_OF_THE_MONEY)
        # Today every path is in one state, so there is nothing to regress on.
        contested &= n > 0
        on_paths = (table.index_select(0, paths.node[n]) for table in (contested, stops))
        return Offer(*controlled_cash(controls, paths, n), *on_paths)

    features = PaperFeatures(paths, controls.options)
    return StoppingProblem(controls.n_steps, offer, features, _CONTROLLED_SHRINKAGE)
