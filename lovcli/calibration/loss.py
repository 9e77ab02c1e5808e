"""The paper's loss and threshold, and the sturdier objective that is minimised by default."""

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.calibration.settings import CalibrationSettings
from lovcli.engine.lattice import Lattice
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.prices import PdePrices
from lovcli.localvol.vanillas import Quotes

_PAPER_VEGA_FLOOR = 0.01
_WALL = 25.0
_WALL_STARTS = 0.8
_LEAST_OUTLIER = 8.0
# On 300 quotes, an ℓ of cost 0.1, such as a tanh of amplitude 0.35, must cut the misfit by a tenth.
_SHRINKAGE = 300.0


class Loss:
    """Judges shifts from the local-vol prices. Shifts are tensors (quotes,), in money.

    The paper's loss is L = rms(w·(price − mid)) with w = 1/(vega·spread), and its threshold α is L
    with every price on its bid. A few quotes with floored vegas dominate both. So the robust
    objective floors vega at its median, adds a wall just inside the spread, lets the influence of
    outliers fade, and shrinks ℓ toward zero:

        mean[c·log(1 + (ω·z² + wall·(|z| − 0.8)₊²)/c)]·(1 + shrinkage·cost(ℓ) / quotes),

    with z in half-spreads. The shrinkage multiplies, so it pulls harder on noisier quotes.
    """

    def __init__(
        self, quotes: Quotes, local: PdePrices, lattice: Lattice, settings: CalibrationSettings
    ) -> None:
        carry, half_spread = lattice.local_vol.carry, quotes.half_spread
        vol = implied_vol(carry, quotes.options, local.european)
        vega = np.maximum(np.nan_to_num(black_vega(carry, quotes.options, vol)), _PAPER_VEGA_FLOOR)
        self._settings, self._quotes, self._local = settings, quotes, local.price
        self._half_spread = lattice.tensor(half_spread)
        self._local_errors = lattice.tensor((local.price - quotes.mid) / half_spread)
        self._paper_weight = lattice.tensor(1 / (2 * vega))
        self._robust_weight = lattice.tensor(np.minimum(np.median(vega) / vega, 1.0) ** 2)
        self.threshold = float(np.sqrt(np.mean(1 / (2 * vega) ** 2)))
        typical = np.quantile(self._squares(self._local_errors).cpu().numpy(), 0.85)
        self._outlier_loss = max(_LEAST_OUTLIER, 4 * float(typical))

    def paper(self, shifts: Tensor) -> Tensor:
        """L."""
        weighted = self._paper_weight * self._errors(shifts)
        return (weighted.square().mean() + 1e-20).sqrt()

    def objective(self, shifts: Tensor, cost: Tensor | float) -> Tensor:
        """What training minimises, given the `cost` of the sensitivity."""
        if self._settings.objective == "paper":
            return self.paper(shifts)
        scale = self._outlier_loss
        misfit = scale * torch.log1p(self._squares(self._errors(shifts)) / scale).sum()
        n_quotes = len(shifts)
        return misfit / n_quotes * (1 + _SHRINKAGE * self._settings.shrinkage * cost / n_quotes)

    def prices(self, shifts: Tensor) -> Floats:
        return np.asarray(self._local + shifts.detach().cpu().numpy())

    def inside(self, shifts: Tensor) -> float:
        """The share of the quotes priced between bid and ask."""
        return float(self._quotes.inside(self.prices(shifts)).mean())

    def _errors(self, shifts: Tensor) -> Tensor:
        return self._local_errors + shifts / self._half_spread

    def _squares(self, z: Tensor) -> Tensor:
        return self._robust_weight * z**2 + _WALL * (z.abs() - _WALL_STARTS).clamp(min=0) ** 2
