"""Trends and variance masses at two speeds each, and the variance that they imply.

The trend T_κ = ∫log(X/x)·O_κ(dx) is the log-spot less its moving average. The mass Q_κ is the total
of the occupation flow run on the variance clock σ²·dt, so it is a moving average of variance:

    dT = d log X − κ·T·dt,    dQ = κ·(σ² − Q)·dt,
    m = (β₀ + Σ b·T + Σ c·√Q)₊² · exp(Σ a·tanh²(T / its typical size)).

Time here is trading time, and σ² is the variance of a year of the surface's clock, so the memory
does not decay over a weekend and an earnings day does not enter the masses.

The first factor is Guyon and Lekeufack's (2023). The bends a let a large move either way raise the
variance. Two tilts raise m to a power, so that it counts for more at high spots or early on.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from lovcli.arrays import Floats
from lovcli.engine.settings import PdvSettings

Number = TypeVar("Number", float, Tensor)

_SETTINGS = tuple(name for name in PdvSettings.model_fields if name != "learn")
SPEEDS = tuple(f"log_{name}" for name in _SETTINGS if name.endswith("_speed"))
START = ("fast_trend_start", "slow_trend_start", "fast_mass_start", "slow_mass_start")
"""The memory today. A trend is in its typical sizes, and a mass is log(√Q / `typical_vol`)."""

# Of the smooth positive part: it departs from the sharp one over about an eighth of the vol.
SOFTPLUS_SHARPNESS = 8.0
# The spot's tilt has three quarters of its effect by this many standard deviations, and the tilt
# in time fades over this many years, which spans the first two VIX expiries.
TILT_DEVIATIONS, _TILT_YEARS = 1.5, 0.15


class Dynamics(nn.Module):
    """A memory is (4, ...): the two trends, in log-spot, and the two masses, in variance a year.

    The parameters are named as in `model.pdv`, except that speeds are held as logs, and `START` is
    added. They have no units, so that one prior serves every underlying. They are float64 scalars
    on the host whatever the model's device, and a simulation is differentiable in all of them.
    """

    def __init__(self, values: Mapping[str, float], typical_vol: float, least_share: float) -> None:
        super().__init__()
        for name, value in values.items():
            self.register_parameter(name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))
        self.typical_vol = typical_vol
        self.least_share = least_share
        """The positive part is smooth, and stops at this share of the vol that no trend would
        give. At zero, one volatile path among calm ones would take all the variance at its spot."""

    @classmethod
    def of(cls, settings: PdvSettings, typical_vol: float, least_share: float) -> Self:
        """With no trend at the start, and typical masses."""
        values = dict(as_parameter(name, getattr(settings, name)) for name in _SETTINGS)
        return cls(values | dict.fromkeys(START, 0.0), typical_vol, least_share)

    @property
    def values(self) -> dict[str, float]:
        return {name: parameter.item() for name, parameter in self.named_parameters()}

    def as_settings(self) -> dict[str, float]:
        """The `model.pdv` settings that would give these dynamics."""
        return {
            name.removeprefix("log_"): math.exp(value) if name in SPEEDS else value
            for name, value in self.values.items()
            if name not in START
        }

    def with_values(self, values: Mapping[str, float], typical_vol: float | None = None) -> Self:
        return type(self)(
            self.values | dict(values), typical_vol or self.typical_vol, self.least_share
        )

    def starting_from(self, memory: Floats) -> Self:
        trends = memory[:2] / self.trend_sizes.detach().numpy()
        masses = np.log(np.sqrt(memory[2:]) / self.typical_vol)
        return self.with_values(dict(zip(START, [*trends, *masses], strict=True)))

    @property
    def speeds(self) -> Tensor:
        """κ of each part of the memory, a year: (4,)."""
        return self._stacked(*SPEEDS).exp()

    @property
    def trend_sizes(self) -> Tensor:
        """Each trend's standard deviation at the typical vol: (2,)."""
        return torch.div(self.typical_vol, (2 * self.speeds[:2]).sqrt())

    @property
    def start(self) -> Tensor:
        """Today's memory: (4,)."""
        trends, log_vols = self._stacked(*START).view(2, 2)
        return torch.cat([trends * self.trend_sizes, (self.typical_vol * log_vols.exp()) ** 2])

    def decays_and_gains(self, years: Floats) -> tuple[Tensor, Tensor]:
        """Over each step, memory ← decay·memory + gain·(return, return, σ², σ²): (steps, 4)."""
        elapsed = torch.outer(torch.from_numpy(years), self.speeds)
        gains = -torch.expm1(-elapsed)
        return (-elapsed).exp(), torch.cat([gains[:, :2] / elapsed[:, :2], gains[:, 2:]], dim=1)

    def variance_rule(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """m, in variance a year (paths,), from a memory (4, paths) of the same type as `like`."""
        base = (self._stacked("base") * self.typical_vol).to(like)
        trend_weights = self._stacked("fast_trend", "slow_trend").to(like)[None]
        mass_weights = self._stacked("fast_mass", "slow_mass").to(like)[None]
        bends = self._stacked("fast_bend", "slow_bend")
        is_bent, bends = torch.is_grad_enabled() or bool(bends.any()), bends.to(like)[None]
        per_size = (1 / self.trend_sizes).to(like)[:, None]
        least, rest = like.new_tensor([self.least_share, 1 - self.least_share])

        def variance(memory: Tensor) -> Tensor:
            trends, masses = memory.chunk(2)
            level = torch.addmm(base, mass_weights, masses.sqrt())
            excess = torch.addcdiv(rest, trend_weights.mm(trends), level)
            vol: Tensor = level * (nn.functional.softplus(excess, SOFTPLUS_SHARPNESS) + least)
            if not is_bent:
                return (vol * vol)[0]
            sizes = torch.tanh(trends * per_size)
            return (vol * vol * bends.mm(sizes * sizes).exp_())[0]

        return variance

    def power_rule(self, like: Tensor) -> Callable[[float, Tensor], Tensor] | None:
        """The power of m, from the time and the spot in standard deviations from the forward.

        It is None where the power is one on every path, so tilts of zero have no gradient.
        """
        tilts = self._stacked("spot_tilt", "time_tilt")
        if not tilts.any():
            return None

        def power(t: float, deviations: Tensor) -> Tensor:
            early = time_power(tilts[1], t)
            return (deviations / TILT_DEVIATIONS).tanh() * tilts[0].to(like) + early.to(like)

        return power

    def get_extra_state(self) -> dict[str, float]:
        return {"typical_vol": self.typical_vol, "least_share": self.least_share}

    def set_extra_state(self, state: Mapping[str, float]) -> None:
        self.typical_vol, self.least_share = state["typical_vol"], state["least_share"]

    def _stacked(self, *names: str) -> Tensor:
        return torch.stack([self.get_parameter(name) for name in names])

    def _apply(self, *_: Any, **__: Any) -> Self:
        """Stay on the host when the model is moved, since not every device has float64."""
        return self


def time_power(tilt: Number, t: float) -> Number:
    """The power of m at the forward, after t years."""
    return 1 + tilt * math.exp(-t / _TILT_YEARS)


def as_parameter(setting: str, value: float) -> tuple[str, float]:
    """The name and value of the parameter for one of `model.pdv`'s settings."""
    return (f"log_{setting}", math.log(value)) if f"log_{setting}" in SPEEDS else (setting, value)
