"""The surface that has chosen implied vols, at a changed spot or carry.

The vols σ* are asked of a grid of options, at each fitted expiry and across all of its knots. With
J, W and R as in `SurfaceResponse`, and σ the vols of the surface so far, a Gauss-Newton step is

    δθ = (JᵀWJ + ε·R)⁻¹·(JᵀW·vega·σ·log(σ*/σ) − ε·R·(θ − θ₀)),

where θ₀ is the given surface, held in strike. The grid and the knots move with the spot, and log σ
is nearly linear in θ, so the given surface's Jacobian serves for all but large moves.

Every local-vol surface is free of arbitrage. So where σ* holds one, some error remains.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.black import black_vega, implied_vol
from lovcli.localvol.greeks.bumps import with_log_vols_moved
from lovcli.localvol.greeks.response import SurfaceResponse
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.forward import ForwardSolver
from lovcli.localvol.pde.prices import REFINEMENT, black_vols
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.surface import LEAST_VOL_SHARE
from lovcli.localvol.vanillas import Quotes, Vanillas
from lovcli.market.curves import Carry

# Standard deviations from the forward: as far out as the knots, and twice as dense as usual ones.
_DEVIATIONS = 1.5 * np.sinh(np.linspace(-2.8, 2.8, 41))
_FURTHEST_STRIKE = 5.0  # in log-spot, which keeps a long expiry's strikes on the PDE's grid
_MAX_JACOBIANS, _STEPS_A_JACOBIAN = 6, 8  # limits on work
_LENGTHS = (1.0, 0.4, 0.1)  # of a step, tried in turn
_MAX_LOG_VOL_STEP = 0.7  # a factor of two in vol, over which no price is linear
# Toward a butterfly arbitrage the local vol grows without bound, and simulated spots then collapse.
# So it is capped at this multiple of the largest implied vol that is asked for, or at the given
# surface's largest local vol if that is higher.
_MOST_LOCAL_VOL = 2.0
_LEAST_GAIN = 0.2  # of the error: a step or a new Jacobian that gains less is the last
_SHARE_LEFT = 0.003  # of the first error, at which the steps stop
# A new Jacobian costs as much as ten steps. It is not worked out for a smaller error than this,
# which is 0.02 of a point at a vol of 20%.
_GOOD_ENOUGH = 1e-3
_NEGLIGIBLE_ERROR = 2e-4  # about what the knots' spacing and the smoothing leave


class Matched(NamedTuple):
    model: LocalVol
    misses: Floats
    """By how much each expiry's vols are missed: a root mean square, weighted by vega²."""
    error: float
    """The same over all expiries, as a share of the vols."""


class _Trial(NamedTuple):
    model: LocalVol
    errors: Floats
    """log(σ*/σ) of each option."""
    by_expiry: Floats

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.by_expiry**2)))

    def gain_on(self, other: "_Trial") -> float:
        """The share by which it is better, over all or for a typical expiry.

        The second lets the other expiries converge when a few cannot be matched at all.
        """
        ratios = (self.by_expiry + _NEGLIGIBLE_ERROR) / (other.by_expiry + _NEGLIGIBLE_ERROR)
        return 1 - min(self.error / max(other.error, 1e-300), float(np.exp(np.log(ratios).mean())))


class _Linearised(NamedTuple):
    response: SurfaceResponse
    slopes: Floats
    """∂price/∂log σ of each option."""

    @classmethod
    def at(cls, model: LocalVol, options: Vanillas) -> "_Linearised":
        # With next to no spread, the weights rest on the vegas alone.
        quotes = Quotes(options, np.zeros(len(options)), np.full(len(options), 1e-12))
        vols = black_vols(model, options.t, options.strike, refinement=1.0)
        slopes = np.nan_to_num(vols * black_vega(model.carry, options, vols))
        return cls(SurfaceResponse(model, quotes, LocalVolSettings(fit_to="all")), slopes)


class VolMatcher:
    """Finds surfaces near that of one model. Its long end is matched as far as it is `opened`."""

    def __init__(self, model: LocalVol) -> None:
        self.model, self._options = model, options_across(model, model.surface.expiries)

    def matched(self, carry: Carry, vols_at: Callable[[Floats, Floats], Floats]) -> Matched:
        """The market with this carry, whose Black vols are `vols_at(times, strikes)`.

        Where that gives NaN, the nearest strike's vol stands in, or else the next expiry's.
        """
        surface, growth = self.model.surface, carry.spot / self.model.carry.spot
        options = replace(self._options, strike=growth * self._options.strike)
        wanted = _filled(vols_at(options.t, options.strike))
        target = np.maximum(wanted, LEAST_VOL_SHARE * surface.width)
        vegas = np.nan_to_num(_by_expiry(black_vega(carry, options, target)))
        weights = (vegas / vegas.max(axis=1, keepdims=True).clip(min=1e-300)).ravel() ** 2
        moved_knots = replace(surface, centre=growth * surface.centre)
        start = LocalVol(carry, surface if growth == 1 else surface.on_knots_of(moved_knots))
        solver = ForwardSolver(start, options, REFINEMENT)
        ceiling = max(surface.log_vols.max(), np.log(_MOST_LOCAL_VOL * np.nanmax(target)))

        def judged(model: LocalVol, step: Floats) -> _Trial:
            model = with_log_vols_moved(model, np.minimum(step, ceiling - model.surface.log_vols))
            errors = np.log(target / implied_vol(carry, options, solver.prices(model)))
            errors = np.nan_to_num(errors)
            return _Trial(model, errors, _root_mean_squares(errors, weights))

        # Vols that stay in strike are about half-way between local vols that do and ones that move.
        best = judged(start, (surface.log_vols - start.surface.log_vols) / 2)
        aim, linear = _SHARE_LEFT * best.error, self._linearised
        for n_new_jacobians in range(_MAX_JACOBIANS):
            first = best
            for _ in range(_STEPS_A_JACOBIAN):
                so_far, before = best.model.surface.log_vols - start.surface.log_vols, best
                step = linear.response.to(linear.slopes * best.errors, so_far)
                step = _MAX_LOG_VOL_STEP * np.tanh(step / _MAX_LOG_VOL_STEP)
                trials = (judged(before.model, length * step) for length in _LENGTHS)
                best = next((trial for trial in trials if trial.gain_on(before) > 0), before)
                if best.error <= aim or best.gain_on(before) < _LEAST_GAIN:
                    break
            if best.error < _GOOD_ENOUGH or (n_new_jacobians and best.gain_on(first) < _LEAST_GAIN):
                break
            linear = _Linearised.at(best.model, options)
        misses = np.nan_to_num(wanted - target / np.exp(best.errors))
        return Matched(best.model, _root_mean_squares(misses, weights), best.error)

    @cached_property
    def _linearised(self) -> _Linearised:
        return _Linearised.at(self.model, self._options)


def options_across(model: LocalVol, expiries: Floats) -> Vanillas:
    """Options out of the money, at the same standard deviations for each expiry."""
    distances = np.outer(model.surface.deviation(expiries), _DEVIATIONS)
    distances = distances.clip(-_FURTHEST_STRIKE, _FURTHEST_STRIKE)
    return Vanillas(
        np.repeat(expiries, len(_DEVIATIONS)),
        (model.carry.forward(expiries)[:, None] * np.exp(distances)).ravel(),
        np.where(distances < 0, -1.0, 1.0).ravel(),
        np.zeros(distances.size, bool),
    )


def _by_expiry(values: Floats) -> Floats:
    return values.reshape(-1, len(_DEVIATIONS))


def _root_mean_squares(values: Floats, weights: Floats) -> Floats:
    """For each expiry, whose largest weight is one unless all are zero."""
    totals = _by_expiry(weights).sum(axis=1).clip(min=1.0)
    return np.asarray(np.sqrt(_by_expiry(weights * values**2).sum(axis=1) / totals))


def _filled(vols: Floats) -> Floats:
    smiles, later = _by_expiry(vols).copy(), np.full(len(_DEVIATIONS), np.nan)
    for smile in smiles[::-1]:
        known = np.isfinite(smile)
        smile[:] = (
            np.interp(_DEVIATIONS, _DEVIATIONS[known], smile[known]) if known.any() else later
        )
        later = smile
    return smiles.ravel()
