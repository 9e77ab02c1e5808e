"""VIX futures and options.

The smiles of the underlying fix E[VIX²] whatever the dynamics, so no model that keeps them can
also match the market's futures. What is left is a basis, which each expiry adds in variance, as
would jumps that the smiles do not show:  settlement = √(VIX² + c).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lovcli.arrays import Flags, Floats
from lovcli.localvol.black import implied_vol
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.curves import Carry

# The mean settlement is nearly linear in c, so these reach float32's precision.
_NEWTON_STEPS = 5
# In squared points. It keeps the root real under a negative basis, far below any strike.
_LOWEST_SETTLEMENT = 1.0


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


def settlement(index: Tensor, added_variance: Tensor | float) -> Tensor:
    return (index.square() + added_variance).clamp(min=_LOWEST_SETTLEMENT).sqrt()


def variance_basis(index: Tensor, future: float) -> Tensor:
    """The c, in squared points, at which the mean over the last axis is the market's future."""
    added = future**2 - index.mean(dim=-1, keepdim=True).square()
    for _ in range(_NEWTON_STEPS):
        level = settlement(index, added)
        slope = (0.5 / level).mean(dim=-1, keepdim=True)
        added = added - (level.mean(dim=-1, keepdim=True) - future) / slope
    return added
