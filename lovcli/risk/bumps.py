"""The bumped markets that give simulated Greeks on common random numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lovcli.arrays import Floats
from lovcli.engine.grid import SimulationGrid
from lovcli.localvol.greeks import DAY, VOL_POINT, Greeks, with_vol_shift

_VOL_BUMP = 0.005
_SHARE_OF_FIRST_STEP = 0.5


@dataclass(frozen=True)
class Bumps:
    """Markets near `base`, each with its dates, so that one set of shocks serves them all."""

    base: SimulationGrid
    spot_bump: float
    """A share of the spot."""

    @cached_property
    def markets(self) -> dict[str, SimulationGrid]:
        base = self.base
        vol_up = with_vol_shift(base.local_vol, _VOL_BUMP)
        return {
            "base": base,
            "spot_up": replace(base, start=math.log1p(self.spot_bump)),
            "spot_down": replace(base, start=math.log1p(-self.spot_bump)),
            "vol_up": SimulationGrid.on(
                vol_up, base.timeline, base.spot_grid, base.settings, base.device
            ),
            "later": self._later(),
        }

    def greeks(self, values: Mapping[str, Floats]) -> Greeks:
        """Finite differences of the values (contracts,) found in each of the `markets`."""
        base, up, down = values["base"], values["spot_up"], values["spot_down"]
        move = self.spot_bump * self.base.spot
        elapsed = _SHARE_OF_FIRST_STEP * self.base.timeline.steps[0]
        return Greeks(
            delta=(up - down) / (2 * move),
            gamma=(up - 2 * base + down) / move**2,
            vega=(values["vol_up"] - base) * VOL_POINT / _VOL_BUMP,
            theta=(values["later"] - base) * DAY / elapsed,
        )

    def _later(self) -> SimulationGrid:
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
