"""The four bumped markets that give simulated Greeks on common random numbers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.lattice import Lattice
from lovcli.localvol.greeks import DAY, VOL_POINT, Greeks, with_vol_shift

_VOL_BUMP = 0.005
_SHARE_OF_FIRST_STEP = 0.5


@dataclass(frozen=True)
class Scenarios:
    """`spot_bump` is a share of the spot."""

    base: Lattice
    spot_bump: float

    def lattices(self) -> list[Lattice]:
        """Spot up, spot down, vol up, and later. All have the base's dates and shocks."""
        base = self.base
        bumped = with_vol_shift(base.local_vol, _VOL_BUMP)
        return [
            replace(base, start=math.log1p(self.spot_bump)),
            replace(base, start=math.log1p(-self.spot_bump)),
            Lattice.on(bumped, base.timeline, base.grid, base.settings, base.device),
            self._later(),
        ]

    def greeks(self, values: Floats) -> Greeks:
        """From values (5, contracts) in the base and then in each of `lattices`."""
        base, up, down, vol_up, later = values
        move = self.spot_bump * self.base.grid.spot
        return Greeks(
            (up - down) / (2 * move),
            (up - 2 * base + down) / move**2,
            (vol_up - base) * VOL_POINT / _VOL_BUMP,
            (later - base) * DAY / (_SHARE_OF_FIRST_STEP * self.base.timeline.steps[0]),
        )

    def _later(self) -> Lattice:
        """Half the first step has passed with the spot unmoved: its variance and carry are gone."""
        base = self.base
        left = np.ones(base.timeline.n_steps)
        left[0] = 1 - _SHARE_OF_FIRST_STEP
        return replace(
            base,
            variance=base.variance * base.tensor(left)[:, None],
            log_growth=base.log_growth * left,
            discount=np.append(1.0, base.discount[1:] / base.discount[1] ** _SHARE_OF_FIRST_STEP),
        )
