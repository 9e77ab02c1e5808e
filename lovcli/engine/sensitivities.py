"""Sensitivities ℓ(t, X, x): how time spent at the level x moves the variance at the spot X.

Each is a torch module called as `module(t, log_spot, log_level)`, with years and logs relative to
today's spot. The three arguments vary along the first, second and last of three axes and broadcast.
They are the paper's three closed forms, of learnable size, and its network.

On a coarse grid of `Knots`, a sensitivity is a short list of numbers. The variance is linear in
those numbers, which lets one simulation give the gradient of every price.
"""

import math

import torch
from torch import Tensor, nn

from lovcli.engine.interpolation import differences_of_ramps, hat_weights
from lovcli.engine.occupation import ChainScales, Corridors
from lovcli.engine.settings import Architecture, SensitivitySettings
from lovcli.engine.state import PathState

# Tikhonov weights on the mean squares of ℓ, of its second differences across offsets, and of its
# first differences in time and spot. They are a choice of prior, and only their order has a reason:
# puts say little about time spent above the spot, and there ℓ should keep its slope and not return
# to zero. So curvature costs most, and size least.
_SIZE_WEIGHT, _CURVATURE_WEIGHT, _VARIATION_WEIGHT = 0.5, 40.0, 5.0


class SensitivityBasis(nn.Module):
    """Writes ∫ℓ·dO as Σ time_weights(t)[a]·coefficients[a, f]·features[path, f]."""

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        """(times, features)."""
        raise NotImplementedError

    def features(self, state: PathState) -> Tensor:
        """(paths, features)."""
        raise NotImplementedError

    def time_weights(self, t: Tensor) -> Tensor:
        """(dates, times)."""
        return torch.ones_like(t)[:, None]

    def mean_square(self, coefficients: Tensor) -> Tensor:
        """The size of the part of ℓ that has any effect."""
        return coefficients.square().mean()

    def cost(self, coefficients: Tensor) -> Tensor:
        """The regularisation penalty: a quadratic form in the coefficients."""
        return self.mean_square(coefficients)


class Knots(SensitivityBasis):
    """Hat functions in time, in log-spot, and in the offset log(level / spot)."""

    times: Tensor
    spots: Tensor
    offsets: Tensor

    def __init__(
        self, scales: ChainScales, time_homogeneous: bool, architecture: Architecture
    ) -> None:
        super().__init__()
        self.scales = scales
        times = architecture.time_knots[: 1 if time_homogeneous else None]
        axes = {
            "times": scales.horizon * torch.tensor(times),
            "spots": scales.spread * torch.tensor(architecture.spot_knots),
            "offsets": scales.memory * torch.tensor(architecture.offset_knots),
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

    def features(self, state: PathState) -> Tensor:
        # A hat is a difference of ramps, and ∫(z − x)₊·dO is a double running sum of O that is
        # linear between corridors. That avoids a (paths, corridors, offsets) tensor.
        corridors = state.corridors
        ramps = state.occupation.cumsum(1).cumsum(1)
        position = corridors.position(state.log_spot[:, None] + self.offsets).clamp(min=0)
        cell = position.long().clamp(max=corridors.count - 1)
        padded = nn.functional.pad(ramps, (1, 0))
        below = torch.lerp(padded.gather(1, cell), ramps.gather(1, cell), position - cell)
        passed = 1 - below.diff() * (corridors.spacing / self.offsets.diff())
        by_offset, by_spot = differences_of_ramps(passed), hat_weights(state.log_spot, self.spots)
        return (by_spot[:, :, None] * by_offset[:, None, :]).flatten(1)

    def time_weights(self, t: Tensor) -> Tensor:
        return hat_weights(t, self.times)

    def smooth_shapes(self) -> Tensor:
        """A few values of ℓ, each at most about one, that span its smooth part: (shapes, knots).

        Across offsets they are a slope, a curvature and a third-order shape. Each is constant, or
        linear in the spot, or linear or quadratic in time.
        """
        u = self.offsets / self.scales.memory
        across = torch.stack([u.tanh(), 2 * u.tanh().square(), 2 * (2 * u).tanh() - 2 * u.tanh()])
        across = across - across.mean(dim=1, keepdim=True)
        early = torch.linspace(1, -1, len(self.times), device=u.device)[:, None]
        spot = (self.spots / self.spots.max())[None, :]
        varying = [torch.ones_like(early), spot]
        if len(self.times) > 1:
            varying += [early, 2 * early**2 - 1]
        along = torch.stack([each.expand(self.shape[:2]) for each in varying])
        return torch.einsum("pas,qu->pqasu", along, across).flatten(2).flatten(0, 1)

    def mean_square(self, coefficients: Tensor) -> Tensor:
        # Adding a function of time and spot to ℓ changes nothing, so only its variation counts.
        return coefficients.view(-1, len(self.offsets)).var(dim=1, correction=0).mean()

    def cost(self, coefficients: Tensor) -> Tensor:
        values = coefficients.view(self.shape)
        curvature = values.diff(n=2, dim=2).square().mean()
        variation = sum(values.diff(dim=axis).square().sum() for axis in (0, 1)) / values.numel()
        size = self.mean_square(coefficients)
        return _SIZE_WEIGHT * size + _CURVATURE_WEIGHT * curvature + _VARIATION_WEIGHT * variation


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


class KnotTable(OnKnots):
    """A sensitivity whose parameters are its values on the knots."""

    def __init__(self, knots: Knots, values: Tensor) -> None:
        super().__init__(knots)
        self.values = nn.Parameter(values.detach().view(knots.shape))

    def on_knots(self) -> Tensor:
        return self.values


class ScaledSensitivity(nn.Module):
    """An amplitude that, where the form allows, training cannot push past the positivity bound."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__()
        self._bounded, self._bound = settings.bounded, architecture.amplitude_bound
        ratio = settings.amplitude / self._bound
        self.raw_amplitude = nn.Parameter(
            torch.tensor(math.atanh(ratio) if self._bounded else ratio)
        )

    @property
    def amplitude(self) -> Tensor:
        return self._bound * (self.raw_amplitude.tanh() if self._bounded else self.raw_amplitude)

    def as_settings(self, strength: float) -> dict[str, float]:
        """The settings that would give this sensitivity, scaled by `strength`."""
        return {"amplitude": strength * self.amplitude.item()}


class Ema(ScaledSensitivity):
    """ℓ = β·log(x / X), whose integral is β times the moving average of log-spot, less log-spot.

    The paper's β·log x differs by a function of the spot, which centring removes. It is unbounded,
    so the variance floor can be hit.
    """

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * (log_level - log_spot)


class Tanh(ScaledSensitivity):
    """ℓ = amplitude·tanh(steepness·log(x / X)): time spent above the spot raises the variance."""

    def __init__(self, settings: SensitivitySettings, architecture: Architecture) -> None:
        super().__init__(settings, architecture)
        self.log_steepness = nn.Parameter(torch.tensor(math.log(settings.steepness)))

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * torch.tanh(self.log_steepness.exp() * (log_level - log_spot))

    def as_settings(self, strength: float) -> dict[str, float]:
        return super().as_settings(strength) | {"steepness": self.log_steepness.exp().item()}


class OneFactor(ScaledSensitivity):
    """ℓ = β·1{lower ≤ x/X₀ < upper}. A cell that an edge cuts counts by its share inside."""

    def __init__(
        self, settings: SensitivitySettings, architecture: Architecture, corridors: Corridors
    ) -> None:
        super().__init__(settings, architecture)
        self._edges = math.log(settings.lower), math.log(settings.upper or math.inf)
        self._spacing = corridors.spacing

    def indicator(self, log_level: Tensor) -> Tensor:
        above = [((log_level - edge) / self._spacing + 0.5).clamp(0, 1) for edge in self._edges]
        return above[0] - above[1]

    def forward(self, t: Tensor, log_spot: Tensor, log_level: Tensor) -> Tensor:
        return self.amplitude * self.indicator(log_level)


class CorridorBasis(SensitivityBasis):
    """The one feature O(A), with β as its coefficient. Knots would blur the corridor's edges."""

    def __init__(self, sensitivity: OneFactor) -> None:
        super().__init__()
        self._indicator = sensitivity.indicator

    def coefficients(self, sensitivity: nn.Module) -> Tensor:
        assert isinstance(sensitivity, OneFactor)
        return sensitivity.amplitude.view(1, 1)

    def features(self, state: PathState) -> Tensor:
        return (
            state.occupation @ self._indicator(state.corridors.levels(state.grid.device))[:, None]
        )

    def mean_square(self, coefficients: Tensor) -> Tensor:
        # ℓ is 0 or β, so its variance over levels is at most β²/4.
        return coefficients.square().mean() / 4


class Neural(OnKnots):
    """ℓ from a network evaluated on the knots and interpolated, never on every path.

    The output is a scaled tanh in the multiplicative form, and the paper's softplus in the additive
    one. Its last layer starts at zero, so an untrained network is local volatility.
    """

    inputs: Tensor

    def __init__(
        self, knots: Knots, additive: bool, architecture: Architecture, generator: torch.Generator
    ) -> None:
        super().__init__(knots)
        self._additive, self._ceiling = additive, architecture.network_ceiling
        scales, hidden = knots.scales, architecture.hidden_units
        # Inputs have no units, so that weights carry over to another day's chain.
        inputs = torch.cartesian_prod(
            knots.times / scales.horizon - 0.5,
            knots.spots / (4 * scales.spread),
            knots.offsets / scales.memory,
        )
        self.register_buffer("inputs", inputs, persistent=False)
        first, second, last = (
            _layer(n_in, n_out, generator)
            for n_in, n_out in ((3, hidden), (hidden, hidden), (hidden, 1))
        )
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)

    def on_knots(self) -> Tensor:
        raw = self.network(self.inputs).view(self.knots.shape)
        raw = nn.functional.softplus(raw) if self._additive else raw
        # A part that depends on time and spot alone would do nothing but add to the kernel's bias.
        raw = raw - raw.mean(dim=-1, keepdim=True)
        return raw if self._additive else self._ceiling * torch.tanh(raw)


def _layer(n_in: int, n_out: int, generator: torch.Generator) -> nn.Linear:
    """Torch's usual initialisation, drawn from our generator and leaving the global one alone."""
    with torch.random.fork_rng(devices=[]):
        layer = nn.Linear(n_in, n_out)
    for parameter in layer.parameters():
        nn.init.uniform_(parameter, -(n_in**-0.5), n_in**-0.5, generator)
    return layer
