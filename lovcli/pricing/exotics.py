"""Path-dependent payoffs. Each gives one discounted sample a path: (paths,).

Between dates a path is a Brownian bridge with the step's variance, which is what makes continuous
monitoring exact at flat vol and keeps the payoffs smooth enough to bump.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lovcli.engine.simulation import Paths
from lovcli.market.contract import BARRIERS, Contract


@dataclass(frozen=True)
class _Life:
    """The paths up to a contract's expiry. Levels are logs relative to today's spot."""

    contract: Contract
    log_spot: Tensor
    """(dates, paths)."""
    step_variance: Tensor
    """σ²·Δt: (steps, paths)."""
    steps: Tensor
    closes: Tensor | None
    """The monitored dates, unless all time is."""
    spot: float
    discount: float
    seed: int

    def level(self, price: float) -> float:
        return math.log(price / self.spot) if price > 0 else -math.inf

    def option_on(self, underlying: Tensor) -> Tensor:
        return self.discount * (self.contract.sign * (underlying - self.contract.strike)).clamp(
            min=0
        )


def samples(contract: Contract, paths: Paths, seed: int) -> Tensor:
    """In money, but for a barrier option, whose mean is its share of the vanilla's price.

    `seed` drives the extremes between dates, so that it is the same for paths to be compared.
    """
    lattice = paths.lattice
    last = int(lattice.timeline.index(np.array([contract.t]))[0])
    steps = lattice.tensor(lattice.timeline.steps[:last])
    closes = None
    if contract.closes is not None:
        closes = lattice.tensor(lattice.timeline.index(np.array(contract.closes))).long()
    life = _Life(
        contract,
        paths.log_spot[: last + 1],
        paths.variance[:last] * steps[:, None],
        steps,
        closes,
        lattice.grid.spot,
        float(lattice.discount[last]),
        seed,
    )
    return _barrier(life) if contract.product in BARRIERS else _PAYOFFS[contract.product](life)


def _barrier(life: _Life) -> Tensor:
    """The ratio E[payoff·alive] / E[payoff], linearised so that its spread gives its error.

    The ratio cancels most of the noise, and makes in plus out exactly the vanilla.
    """
    side = 1 if life.contract.product.startswith("up") else -1
    room = (side * (life.level(life.contract.barrier) - life.log_spot)).clamp(min=0)
    if life.closes is None:
        # A bridge from a to b stays on its side with probability 1 − exp(−2ab/σ²Δt).
        exponent = (-2 * room[:-1] * room[1:] / life.step_variance).clamp(min=-30)
        alive = (1 - exponent.exp()).prod(dim=0)
    else:
        alive = ((room[life.closes].amin(dim=0) > 0) & (room[0] > 0)).float()
    payoff = life.option_on(life.spot * life.log_spot[-1].exp())
    # Where no path pays, all count alike; the vanilla is then worth next to nothing.
    weight = (payoff + 1e-12) / (payoff + 1e-12).mean()
    share = (weight * alive).mean()
    knock_out = share + weight * (alive - share)
    return knock_out if life.contract.product.endswith("out") else 1 - knock_out


def _asian(life: _Life) -> Tensor:
    """An option on the arithmetic average from today to expiry."""
    spots = life.spot * life.log_spot.exp()
    if life.closes is not None:
        return life.option_on(spots[life.closes].mean(dim=0))
    weights = life.steps / (2 * life.steps.sum())
    return life.option_on(weights @ spots[:-1] + weights @ spots[1:])


def _lookback(life: _Life) -> Tensor:
    """A call on the maximum or a put on the minimum. With no strike, it is struck at the best."""
    floating = math.isnan(life.contract.strike)
    side = -life.contract.sign if floating else life.contract.sign
    height = side * life.log_spot
    if life.closes is None:
        generator = torch.Generator().manual_seed(life.seed)
        uniforms = torch.rand(life.step_variance.shape, generator=generator).to(height.device)
        span = (height.diff(dim=0) ** 2 - 2 * life.step_variance * uniforms.neg().log1p()).sqrt()
        highest = (height[:-1] + height[1:] + span).amax(dim=0) / 2
    else:
        highest = torch.maximum(height[life.closes].amax(dim=0), height[0])
    extreme = life.spot * (side * highest).exp()
    if floating:
        return life.discount * side * (extreme - life.spot * life.log_spot[-1].exp())
    return life.option_on(extreme)


def _range_accrual(life: _Life) -> Tensor:
    """Pays the share of the time, or of the closes, spent between `lower` and `upper`."""
    if life.closes is None:
        return life.discount * (life.steps / life.steps.sum()) @ _inside_midway(life)
    return life.discount * _inside(life, life.log_spot[life.closes], 1e-12).mean(dim=0)


def _corridor_variance(life: _Life) -> Tensor:
    """Pays the variance a year accrued while the spot is between `lower` and `upper`."""
    if life.closes is None:
        accrued = life.step_variance * _inside_midway(life)
    else:
        fixings = torch.cat([life.log_spot[:1], life.log_spot[life.closes]])
        accrued = fixings.diff(dim=0) ** 2 * _inside(life, fixings[:-1], 1e-12)
    return life.discount * accrued.sum(dim=0) / life.contract.t


def _inside_midway(life: _Life) -> Tensor:
    """The chance that the bridge is in the corridor half-way through each step."""
    return _inside(life, (life.log_spot[:-1] + life.log_spot[1:]) / 2, life.step_variance / 4)


def _inside(life: _Life, centre: Tensor, variance: Tensor | float) -> Tensor:
    scale = (2 * variance) ** 0.5
    lower, upper = (
        torch.erf((min(max(life.level(edge), -50.0), 50.0) - centre) / scale)
        for edge in (life.contract.lower, life.contract.upper)
    )
    return (upper - lower) / 2


_PAYOFFS: dict[str, Callable[[_Life], Tensor]] = {
    "asian": _asian,
    "lookback": _lookback,
    "range_accrual": _range_accrual,
    "corridor_variance": _corridor_variance,
}
