"""Trends and variance masses at two speeds each, and the variance that they call for.

The trend T_κ = ∫log(X/x)·O_κ(dx) is the log-spot less its moving average. The mass Q_κ is the total
of the occupation flow run on the variance clock σ²·dt, so it is a moving average of variance:

    dT = d log X − κ·T·dt,    dQ = κ·(σ² − Q)·dt,
    m = (β₀ + Σ b·T + Σ c·√Q)₊² · exp(Σ a·tanh²(T / its typical size)).

Time here is trading time, and σ² is the variance of a year of the surface's clock, so the memory
rests over a weekend and an earnings day does not feed the masses.

The first factor is Guyon and Lekeufack's (2023). The bends a let a large move either way raise the
variance, which the smile of VIX options needs. So do two tilts, by which prices may make the memory
count for more at high spots or in the near future: m is raised to a power.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from lovcli.arrays import Floats
from lovcli.engine.settings import PdvSettings

# Where each part stands in `Dynamics.parameters`. Pairs are fast, then slow.
BASE, TREND_WEIGHTS, MASS_WEIGHTS, BENDS = slice(0, 1), slice(1, 3), slice(3, 5), slice(5, 7)
LOG_SPEEDS, TILTS, START = slice(7, 11), slice(11, 13), slice(13, 17)
NAMES = tuple(name for name in PdvSettings.model_fields if name != "learn")

_SOFTNESS = 8.0
_TILT_DEVIATIONS, _TILT_YEARS = 1.5, 0.15


@dataclass(frozen=True)
class Dynamics:
    """A memory is (4, ...): the two trends, in log-spot, and the two masses, in variance a year."""

    parameters: Floats
    """Free of units, so that one prior serves every underlying. β₀ is a share of `typical_vol`, a
    starting trend is in its typical sizes, and a starting mass is log(√Q / `typical_vol`)."""
    typical_vol: float
    least_share: float
    """The positive part is smooth, and stops at this share of the vol that no trend would give. At
    zero, one lively path among idle ones would take all the variance of their spot."""

    @classmethod
    def of(cls, settings: PdvSettings, typical_vol: float, least_share: float) -> "Dynamics":
        """With no trend at the start, and typical masses."""
        parameters = np.append([getattr(settings, name) for name in NAMES], np.zeros(4))
        parameters[LOG_SPEEDS] = np.log(parameters[LOG_SPEEDS])
        return cls(parameters, typical_vol, least_share)

    def as_settings(self) -> dict[str, float]:
        """The `model.pdv` settings that would give these dynamics."""
        values = self.parameters[: START.start].copy()
        values[LOG_SPEEDS] = self.speeds
        return dict(zip(NAMES, values.tolist(), strict=True))

    def with_parameters(self, parameters: Floats) -> "Dynamics":
        return replace(self, parameters=parameters)

    def starting_from(self, memory: Floats) -> "Dynamics":
        start = [memory[:2] / self.trend_sizes, np.log(np.sqrt(memory[2:]) / self.typical_vol)]
        return self.with_parameters(np.hstack([self.parameters[: START.start], *start]))

    @cached_property
    def speeds(self) -> Floats:
        """κ of each part of the memory, a year."""
        return np.exp(self.parameters[LOG_SPEEDS])

    @property
    def trend_sizes(self) -> Floats:
        """Each trend's standard deviation at the typical vol."""
        return self.typical_vol / np.sqrt(2 * self.speeds[:2])

    @property
    def start(self) -> Floats:
        trends, log_vols = self.parameters[START].reshape(2, 2)
        return np.hstack([trends * self.trend_sizes, (self.typical_vol * np.exp(log_vols)) ** 2])

    def decays_and_gains(self, years: Floats) -> tuple[Floats, Floats]:
        """Over each step, memory ← decay·memory + gain·(return, return, σ², σ²): (steps, 4)."""
        elapsed = np.outer(years, self.speeds)
        gains = -np.expm1(-elapsed)
        gains[:, :2] /= elapsed[:, :2]
        return np.exp(-elapsed), gains

    def variance(self, memory: Tensor) -> Tensor:
        """m, in variance a year, from a memory (4, paths): (paths,)."""
        weights = memory.new_tensor(np.append(self.parameters, 1 / self.trend_sizes))
        trends, base = memory[:2], float(self.parameters[0]) * self.typical_vol
        level = (weights[MASS_WEIGHTS] @ memory[2:].sqrt()).add_(base)
        leaning = (weights[TREND_WEIGHTS] @ trends) / level + (1 - self.least_share)
        vol = level * (nn.functional.softplus(leaning, _SOFTNESS) + self.least_share)
        bend = weights[BENDS] @ torch.tanh(trends * weights[-2:, None]).square()
        return vol.square() * bend.exp()

    def power(self, t: float, deviations: Tensor) -> Tensor | None:
        """The power of m, given the spot in standard deviations from the forward; None for one."""
        by_spot, by_time = self.parameters[TILTS].tolist()
        if not (by_spot or by_time):
            return None
        early = 1 + by_time * math.exp(-t / _TILT_YEARS)
        return (deviations / _TILT_DEVIATIONS).tanh().mul(by_spot).add(early)
