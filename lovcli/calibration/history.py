"""Fit the dynamics to daily closes, and carry the memory through them.

Each day's return is taken as Student's t, with the variance m / 252 that the memory held at the
close before. The memory is two trends and two masses: exponentially weighted averages of returns
and of squared returns. The fit maximises that likelihood times a Gaussian prior, which shrinks the
estimate from a short history. The return on given earnings enters the trends, but neither the
masses nor the likelihood.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import torch
from scipy.linalg.blas import dtbsv
from scipy.special import gammaln

from lovcli.arrays import Flags, Floats
from lovcli.engine.device import to_numpy
from lovcli.engine.dynamics import SPEEDS, Dynamics, as_parameter
from lovcli.engine.settings import PdvSettings
from lovcli.errors import InputError
from lovcli.localvol.clock import reaction_day
from lovcli.market.calendar import TRADING_DAYS
from lovcli.market.chain import ChainFacts, since_last_close
from lovcli.readers.closes.history import LEAST_CLOSES

ACROSS_UNDERLYINGS = {
    "base": 0.15,
    "fast_trend": 1.0,
    "slow_trend": 0.4,
    **dict.fromkeys(("fast_mass", "slow_mass", "fast_bend", "slow_bend"), 0.2),
    **dict.fromkeys(SPEEDS, 0.4),
}
"""How far one underlying's real-world dynamics typically lie from the default."""

# A jump, as on earnings that were not given, says little of the days after it. So a return enters
# the masses only up to this many standard deviations of the quarter before.
_JUMP_DEVIATIONS, _QUARTER = 4.0, 63
# The prior's centre for Student's degrees of freedom; daily index returns have four to eight.
_PRIOR_DEGREES = 6.0
# The prior alone gives the posterior a curvature of one, so a slope under this is within a tenth
# of a prior standard deviation of the optimum.
_GRADIENT_TOLERANCE = 0.1


@dataclass(frozen=True)
class Prior:
    """Independent normals on some parameters. A point is their z-scores, in `spreads`' order."""

    mean: Dynamics
    spreads: Mapping[str, float]

    def at(self, point: Floats) -> Dynamics:
        values = self._centre + self._spread * point
        return self.mean.with_values(dict(zip(self.spreads, values.tolist(), strict=True)))

    def point_of(self, dynamics: Dynamics) -> Floats:
        values = dynamics.values
        return np.asarray(([values[name] for name in self.spreads] - self._centre) / self._spread)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """Those of `model.pdv`, so that a fit can always be written down as settings."""
        ends = np.array([parameter_limits()[name] for name in self.spreads]).T
        lowest, highest = (ends - self._centre) / self._spread
        return lowest, highest

    @property
    def _centre(self) -> Floats:
        values = self.mean.values
        return np.array([values[name] for name in self.spreads])

    @property
    def _spread(self) -> Floats:
        return np.array(list(self.spreads.values()))


@cache
def parameter_limits() -> dict[str, tuple[float, float]]:
    limits = {}
    for setting, schema in PdvSettings.model_json_schema()["properties"].items():
        if "minimum" in schema:
            (name, low), (_, high) = (
                as_parameter(setting, schema[k]) for k in ("minimum", "maximum")
            )
            limits[name] = low, high
    return limits


@dataclass(frozen=True)
class HistoryFit:
    dynamics: Dynamics
    """Starting from the memory of the valuation date."""
    table: pd.DataFrame
    """history.csv."""
    figures: dict[str, float | int | None]


class Closes:
    """A history's returns, through which any dynamics can be run."""

    def __init__(self, closes: pd.DataFrame, facts: ChainFacts) -> None:
        self.table = closes
        self.returns = closes["log_return"].to_numpy()
        self._days_since, self._move_since = since_last_close(closes, facts)
        first, today = closes["date"].iloc[0], facts.quote_date
        earnings_days = [reaction_day(facts, e) for e in facts.earnings if first <= e.date <= today]
        self._today_is_earnings = today in earnings_days
        is_earnings = closes["date"].isin(earnings_days).to_numpy()
        self.usual_returns = np.where(is_earnings, np.nan, self.returns)
        squares = pd.Series(self.usual_returns**2 * TRADING_DAYS)
        recent = squares.ewm(span=_QUARTER, min_periods=LEAST_CLOSES).mean().shift().to_numpy()
        capped = np.fmin(squares.to_numpy(), _JUMP_DEVIATIONS**2 * recent)
        self._squares = np.where(is_earnings, recent, np.where(squares.isna(), np.nan, capped))

    def memories(self, dynamics: Dynamics) -> Floats:
        """At each close, from a typical day before the first: (4, closes)."""
        typical = dynamics.typical_vol**2
        moves, squares = np.nan_to_num(self.returns), np.nan_to_num(self._squares, nan=typical)
        decays, gains = _decays_and_gains(dynamics, days=1)
        memories = gains[:, None] * np.array([moves, moves, squares, squares])
        memories[2:, 0] += decays[2:] * typical
        # Each is m[n] − decay·m[n − 1] = gain·news[n]: a system with one diagonal under the main.
        for memory, decay in zip(memories, decays, strict=True):
            memory[:] = dtbsv(
                1, np.full((2, len(memory)), -decay, order="F"), memory, lower=1, diag=1
            )
        return np.asarray(memories)

    def variances(self, dynamics: Dynamics) -> Floats:
        """The next day's, in variance a year, as seen at each close."""
        memories = torch.from_numpy(self.memories(dynamics))
        return to_numpy(dynamics.variance_rule(memories)(memories))

    def started(self, dynamics: Dynamics) -> Dynamics:
        """The dynamics with the memory of the valuation date. Unseen days count as typical ones."""
        memory = self.memories(dynamics)[:, -1]
        if self._days_since:
            move, variance = self._move_since or 0.0, dynamics.typical_vol**2
            decays, gains = _decays_and_gains(dynamics, self._days_since)
            if (
                self._days_since == 1
                and self._move_since is not None
                and not self._today_is_earnings
            ):
                variance = min(move**2 * TRADING_DAYS, _JUMP_DEVIATIONS**2 * memory[3])
            memory = decays * memory + gains * np.array([move, move, variance, variance])
        return dynamics.starting_from(np.append(memory[:2], memory[2:].clip(min=1e-8)))


def _decays_and_gains(dynamics: Dynamics, days: int) -> tuple[Floats, Floats]:
    [decays], [gains] = dynamics.decays_and_gains(np.array([days / TRADING_DAYS]))
    return to_numpy(decays), to_numpy(gains)


def fit_history(
    closes: Closes, default: Dynamics, until: dt.date | None, learn: bool
) -> HistoryFit:
    """Nothing after `until` bears on the parameters, and no close on an earlier day's vol."""
    dates, following = closes.table["date"], np.append(closes.usual_returns[1:], np.nan)
    held_out = (dates > (until or dt.date.max)).to_numpy()
    fitted = np.isfinite(following) & ~np.append(held_out[1:], True)
    if fitted.sum() < LEAST_CLOSES - 1 or not following[fitted].any():
        raise InputError(
            f"history.fit_until is {until}, which leaves {fitted.sum()} returns to fit. Give a "
            f"date at least {LEAST_CLOSES} closes after {dates.iloc[0]}, or leave it unset."
        )
    squares = following**2 * TRADING_DAYS
    dynamics = default.with_values({}, typical_vol=float(np.sqrt(squares[fitted].mean())))
    figures: dict[str, float | int | None] = {"days_fitted": int(fitted.sum())}
    if learn:
        dynamics, figures["weight_of_default"] = _most_likely(closes, dynamics, squares, fitted)

    variances = closes.variances(dynamics)
    qlike, tested = np.log(variances) + squares / variances, np.isfinite(following) & ~fitted
    figures |= {
        "days_held_out": int(tested.sum()),
        "qlike": qlike[fitted].mean(),
        "held_out_qlike": qlike[tested].mean() if tested.any() else None,
    }
    table = closes.table[["date", "close"]].assign(model_vol=np.sqrt(variances), held_out=held_out)
    return HistoryFit(closes.started(dynamics), table, figures)


def _most_likely(
    closes: Closes, default: Dynamics, squares: Floats, fitted: Flags
) -> tuple[Dynamics, float]:
    """The posterior mode, and the share of the prior's variance that is left in the posterior."""
    from scipy.optimize import minimize

    gaussian = Prior(default, ACROSS_UNDERLYINGS)

    def log_variances(deviations: Floats) -> Floats:
        return np.log(closes.variances(gaussian.at(deviations))[fitted])

    def minus_log_posterior(x: Floats) -> float:
        """The last of x sets the degrees of freedom, and the rest are the prior's z-scores."""
        freedom, log_variance = 2 + (_PRIOR_DEGREES - 2) * np.exp(x[-1]), log_variances(x[:-1])
        tails = np.log1p(squares[fitted] * np.exp(-log_variance) / (freedom - 2))
        scale = gammaln(freedom / 2) - gammaln((freedom + 1) / 2) + np.log(freedom - 2) / 2
        return float(np.sum(scale + log_variance / 2 + (freedom + 1) / 2 * tails) + x @ x / 2)

    bounds = [*zip(*gaussian.limits, strict=True), (-3.0, 4.0)]
    found = minimize(minus_log_posterior, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds)
    # A line search can fail at the optimum itself, where differences are lost in rounding.
    held = np.isclose(found.x[:, None], bounds).any(axis=1)
    if not (found.success or np.abs(found.jac[~held]).max(initial=0) < _GRADIENT_TOLERANCE):
        raise InputError(
            f"The fit of the dynamics to the closes did not converge ({found.message}). Check the "
            "history for bad closes, or set model.pdv.learn=false to keep the dynamics as they are."
        )
    best = found.x[:-1]

    here = log_variances(best)
    slopes = np.array([(log_variances(best + 1e-4 * e) - here) / 1e-4 for e in np.eye(len(best))])
    # Fisher's information on a log-variance is ν / 2(ν + 3) a day, for ν degrees of freedom.
    information = slopes @ slopes.T * _PRIOR_DEGREES / (2 * (_PRIOR_DEGREES + 3))
    left = np.trace(np.linalg.inv(information + np.eye(len(best)))) / len(best)
    return gaussian.at(best), float(left)
