"""Where a path has spent its time: the occupation measure on corridors, scaled to mass one."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lovcli.arrays import Floats
from lovcli.engine.interpolation import Cells

_MAX_CORRIDORS = 1024  # the most that `model.corridors` accepts


@dataclass(frozen=True)
class ChainScales:
    """The units of time and of log-spot in which a model is laid out on one chain."""

    horizon: float
    """Years to the last expiry."""
    spread: float
    """The standard deviation of log-spot then."""
    memory: float
    """The same over the memory's time scale 1/κ."""

    def stretch(self, horizon: float) -> float:
        """The deviation of log-spot at a date over that at the last expiry, and at least one."""
        return math.sqrt(horizon / self.horizon) if horizon > self.horizon + 1e-6 else 1.0


@dataclass(frozen=True)
class Corridors:
    """`count` nodes evenly spaced in log-spot over ±`reach`; the outer two take all beyond.

    The measure is O_t = ∫ δ(X_s)·e^(κs) ds / ∫ e^(κs) ds. Carrying the ratio avoids both the 1/0 of
    the paper's γ at t = 0 and the overflow of e^(κt).
    """

    count: int
    reach: float
    kappa: float
    hats: bool
    """Whether time is shared linearly by the two nearest nodes, or all goes to the nearest."""
    scales: ChainScales

    @property
    def spacing(self) -> float:
        return 2 * self.reach / (self.count - 1)

    def covering(self, horizon: float) -> "Corridors":
        """With more of the same width on each side, for paths that outlive the last expiry."""
        more = math.ceil(self.reach * (self.scales.stretch(horizon) - 1) / self.spacing)
        count = min(self.count + 2 * more, _MAX_CORRIDORS)
        return replace(self, count=count, reach=self.reach + more * self.spacing)

    def levels(self, device: torch.device) -> Tensor:
        """The nodes in log-spot: (corridors,)."""
        return torch.linspace(-self.reach, self.reach, self.count, device=device)

    def position(self, log_spot: Tensor) -> Tensor:
        """Fractional corridor numbers, which may lie beyond the ends."""
        return (log_spot + self.reach) / self.spacing

    def start(self, log_spot: Tensor) -> Tensor:
        """A point mass at each path's spot: (paths, corridors)."""
        return self._deposit(log_spot.new_zeros(len(log_spot), self.count), log_spot, 1.0)

    def advance(self, occupation: Tensor, log_spot: Tensor, start: float, end: float) -> Tensor:
        """The measure at `end`, each path having stayed at `log_spot` since `start`."""
        weight = self.newest_share(start, end)
        return self._deposit(occupation * (1 - weight), log_spot, weight)

    def in_bands(self, log_spots: Tensor, times: Floats, n_bands: int) -> Tensor:
        """The measure on each date, summed over neighbouring corridors: (dates, paths, bands)."""
        device = log_spots.device
        band = torch.arange(self.count, device=device) * n_bands // self.count
        membership = (band[:, None] == torch.arange(n_bands, device=device)).float()

        def here(log_spot: Tensor) -> Tensor:
            position = self.position(log_spot)
            cells = Cells.locate(position if self.hats else position.round(), self.count)
            return cells.read(membership)

        bands = [here(log_spots[0])]
        for n, log_spot in enumerate(log_spots[:-1]):
            bands.append(bands[-1].lerp(here(log_spot), self.newest_share(*times[n : n + 2])))
        return torch.stack(bands)

    def newest_share(self, start: float, end: float) -> float:
        """The share of the measure at `end` that is due to the time since `start`."""
        if self.kappa * end > 1e-12:
            return math.expm1(-self.kappa * (end - start)) / math.expm1(-self.kappa * end)
        return float((end - start) / end)

    def _deposit(self, occupation: Tensor, log_spot: Tensor, weight: float) -> Tensor:
        position = self.position(log_spot)[:, None]
        if not self.hats:
            nearest = position.detach().round().clamp(0, self.count - 1).long()
            return occupation.scatter_add_(1, nearest, torch.full_like(position, weight))
        left, share = Cells.locate(position, self.count)
        upper = weight * share
        return occupation.scatter_add_(1, left, weight - upper).scatter_add_(1, left + 1, upper)
