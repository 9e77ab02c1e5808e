"""A coarse grid on which a sensitivity is a short list of numbers.

The variance is linear in those numbers, which lets one simulation give the gradient of every price.
"""

import torch
from torch import Tensor, nn

from lovcli.engine.interpolation import differences_of_ramps, hat_weights
from lovcli.engine.moment import Moment
from lovcli.engine.occupation import Corridors, Scales

_N_TIMES = 4
_N_SPOTS = 5
# In units of the distance that the spot typically covers within the memory of the occupation.
_OFFSETS = (-3.5, -2.0, -1.0, -0.45, 0.0, 0.45, 1.0, 2.0, 3.5)
_SIZE, _BEND, _CHANGE = 0.5, 40.0, 5.0


class Basis(nn.Module):
    """Writes ∫ℓ·dO as Σ time_weights(t)[a]·coefficients[a, f]·features[path, f]."""

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        """(times, features)."""
        raise NotImplementedError

    def features(self, moment: Moment, corridors: Corridors) -> Tensor:
        """(paths, features)."""
        raise NotImplementedError

    def time_weights(self, t: Tensor) -> Tensor:
        """(dates, times)."""
        return torch.ones_like(t)[:, None]

    def mean_square(self, coefficients: Tensor) -> Tensor:
        """The size of the part of ℓ that has any effect."""
        return coefficients.square().mean()

    def cost(self, coefficients: Tensor) -> Tensor:
        """How unlikely such an ℓ is before any quote is seen; quadratic, and zero at zero."""
        return self.mean_square(coefficients)


class Knots(Basis):
    """Hat functions in time, in log-spot, and in the offset log(level / spot)."""

    times: Tensor
    spots: Tensor
    offsets: Tensor

    def __init__(self, scales: Scales, time_homogeneous: bool) -> None:
        super().__init__()
        self.scales = scales
        axes = {
            "times": scales.horizon
            * torch.linspace(0, 1, 1 if time_homogeneous else _N_TIMES) ** 1.5,
            "spots": 2 * scales.spread * torch.linspace(-1, 1, _N_SPOTS),
            "offsets": scales.memory * torch.tensor(_OFFSETS),
        }
        for name, knots in axes.items():
            self.register_buffer(name, knots, persistent=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times), len(self.spots), len(self.offsets)

    def interpolate(self, values: Tensor, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        """Values on the knots, read at dates (T,), spots (S,) and levels (M,): (T, S, M)."""
        across = hat_weights(log_level - log_spot[:, None], self.offsets)
        at_spots = torch.einsum("sb,abu->asu", hat_weights(log_spot, self.spots), values)
        at_levels = torch.einsum("asu,smu->asm", at_spots, across)
        return torch.einsum("ta,asm->tsm", self.time_weights(t), at_levels)

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        if isinstance(sensitivity, OnKnots) and sensitivity.knots is self:
            return sensitivity.on_knots().flatten(1)
        spots = self.spots[None, :, None]
        values: Tensor = sensitivity(self.times[:, None, None], spots, spots + self.offsets)
        return values.expand(self.shape).flatten(1)

    def features(self, moment: Moment, corridors: Corridors) -> Tensor:
        # A hat is a difference of ramps, and ∫(z − x)₊·dO is a double running sum of O that is
        # linear between corridors. That spares a (paths, corridors, offsets) tensor.
        ramps = moment.occupation.cumsum(1).cumsum(1)
        position = corridors.position(moment.log_spot[:, None] + self.offsets).clamp(min=0)
        cell = position.long().clamp(max=corridors.count - 1)
        padded = nn.functional.pad(ramps, (1, 0))
        below = torch.lerp(padded.gather(1, cell), ramps.gather(1, cell), position - cell)
        passed = 1 - below.diff() * (corridors.spacing / self.offsets.diff())
        by_offset, by_spot = differences_of_ramps(passed), hat_weights(moment.log_spot, self.spots)
        return (by_spot[:, :, None] * by_offset[:, None, :]).flatten(1)

    def time_weights(self, t: Tensor) -> Tensor:
        return hat_weights(t, self.times)

    def mean_square(self, coefficients: Tensor) -> Tensor:
        # Adding a function of time and spot to ℓ changes nothing, so only its variation counts.
        return coefficients.view(-1, len(self.offsets)).var(dim=1, correction=0).mean()

    def cost(self, coefficients: Tensor) -> Tensor:
        # Puts say little about time spent above the spot. Where they are silent, ℓ should go on as
        # it was going, not turn back to zero, so bends cost more than size.
        values = coefficients.view(self.shape)
        bends = values.diff(n=2, dim=2).square().mean()
        changes = sum(values.diff(dim=axis).square().sum() for axis in (0, 1)) / values.numel()
        return _SIZE * self.mean_square(coefficients) + _BEND * bends + _CHANGE * changes


class OnKnots(nn.Module):
    """A sensitivity that is given on the knots and interpolated between them."""

    def __init__(self, knots: Knots) -> None:
        super().__init__()
        self.knots = knots

    def on_knots(self) -> Tensor:
        """ℓ: (times, spots, offsets)."""
        raise NotImplementedError

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.knots.interpolate(self.on_knots(), t[:, 0, 0], log_spot[0, :, 0], log_level[0])
