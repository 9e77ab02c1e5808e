"""A basket's level on joint paths, as the payoffs of single stocks observe a spot."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats, Indices
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.state import KeptPaths
from lovcli.localvol.pde.grids import Timeline
from lovcli.market.curves import Carry
from lovcli.pricing.observations import NamePaths
from lovcli.products.basket import Basket

# Names within about this many of a step's deviations of the worst share in its variance, so that
# no payoff jumps when a bump changes which name that is.
_BLEND = 0.5


def level_paths(
    basket: Basket,
    paths: Sequence[KeptPaths],
    at_peak: Floats,
    rises: Tensor,
    starts: Indices,
    steps: Floats,
) -> tuple[KeptPaths, NamePaths]:
    """The basket's level and its names, from the `paths` of `basket.symbols`.

    `at_peak` and `rises` are their correlation's C₀ and λ. `starts` are the dates that are yet to
    fix its start spots, and `steps` are the years from each date to the next.
    """
    order = [basket.symbols.index(name) for name in basket.names]
    names = [paths[n] for n in order]
    logs = torch.stack([name.log_spot for name in names])
    variances = torch.stack([name.variance for name in names])
    today = np.array([name.spot for name in names])
    if basket.start_spots:
        logs += logs.new_tensor(np.log(today / basket.start_spots))[:, None, None]
        spot = float(basket.level(today / basket.start_spots))
    else:
        so_far = np.reshape(basket.closes_so_far, (len(names), -1)) / today[:, None]
        total = logs[:, starts.tolist()].exp().sum(1) + logs.new_tensor(so_far.sum(axis=1))[:, None]
        spot, logs = 1.0, logs - (total / (len(starts) + so_far.shape[1])).log()[:, None]
    by_name = NamePaths(logs, variances)
    if basket.kind == "average":
        parts = logs.exp() * logs.new_tensor(basket.weights)[:, None, None]
        level = parts.sum(dim=0)
        vols = (parts / level)[:, :-1] * variances.sqrt()
        pairs = logs.new_tensor(at_peak[np.ix_(order, order)])
        variance = (vols * torch.einsum("ij,jsp->isp", pairs, vols)).sum(dim=0)
        variance = variance.lerp(vols.sum(dim=0) ** 2, rises)
        return KeptPaths(spot, _over_todays(level.log(), spot), variance.clamp(min=1e-30)), by_name
    side = 1 if basket.kind == "best" else -1
    heights = side * logs
    midway = (heights[:, :-1] + heights[:, 1:]) / 2
    width = _BLEND * (variances.mean(dim=0) * logs.new_tensor(steps)[:, None]).sqrt()
    variance = ((midway / width).softmax(dim=0) * variances).sum(dim=0)
    return KeptPaths(spot, _over_todays(side * heights.amax(dim=0), spot), variance), by_name


def level_grid(grids: Sequence[SimulationGrid], timeline: Timeline, spot: float) -> SimulationGrid:
    """A basket's dates, level and discounts, for a payoff to read. Rates are the names' mean."""
    carries, first = [grid.local_vol.carry for grid in grids], grids[0]
    knots = np.unique(np.hstack([carry.knots for carry in carries]))
    accrued = np.mean([carry.mean_rate(knots) for carry in carries], axis=0) * knots
    rates = np.diff(accrued, prepend=0.0) / np.diff(knots, prepend=0.0)
    carry = Carry(spot, knots, rates, 0 * rates)
    discount = carry.discount(timeline.times)
    unused = np.full(len(discount), math.nan)
    return replace(
        first,
        local_vol=replace(first.local_vol, carry=carry),
        timeline=timeline,
        spot_grid=replace(first.spot_grid, spot=spot),
        discount=discount / discount[0],
        log_forward=unused,
        deviation=unused,
    )


def _over_todays(log_level: Tensor, spot: float) -> Tensor:
    """Return log(level / spot). It is zero today, before a later start too."""
    log_level -= math.log(spot)
    log_level[0] = 0.0
    return log_level
