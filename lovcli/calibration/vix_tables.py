"""Fit a model's `VixTables` to VIX options, by Gauss-Newton steps on fresh paths.

The first rounds find the optimum. In the rest, each batch of paths gives an independent estimate of
it; the result is their mean, and their spread is the fit's noise.

One Gauss-Newton step for the VIX tables, as a least-squares problem with bounds. It minimises

    Σ ρ(price error) + Σ ρ(excess of a future's slope) + Σ over tables of ∫(a²·g'² + b²·g''²) dz,

with ρ the robust square, errors in tolerances, and z the knots' normal score.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import lsq_linear
from scipy.special import ndtr
from torch import Generator, Tensor

from lovcli.arrays import Floats
from lovcli.calibration.targets import PATH_MULTIPLE, VixQuotes, robust_weights
from lovcli.engine.batches import sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.pdv import variance_slopes
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.engine.simulation import draw_sobol_shocks
from lovcli.engine.state import SimulatedStep
from lovcli.engine.vix_tables import (
    Polynomial,
    VixTables,
    least_squares_inverse,
    table_variables,
)
from lovcli.pricing.vix.index import IndexFunction
from lovcli.pricing.vix.pricer import VixPricer
from lovcli.pricing.vix.windows import Parameters
from lovcli.settings import CalibrationSettings

NORMAL_SCORES = np.linspace(-2.5, 3.5, 13)
"""The knots are these quantiles of y. Listed strikes reach much further up than down."""
# a and b. They leave a table flat and smooth where no strike reaches; at a third of these, tables
# of overlapping windows offset each other.
_SLOPE_COST, _CURVATURE_COST = 0.3, 1.0
# The trust region. Prices are linear in g's rise between two knots while it changes by less than
# about half of VIX's rise there. The floor lets a table start where y hardly varies.
_STEP_SHARE, _LEAST_STEP, _LARGEST_STEP = 0.5, 0.05, 0.5
# Levenberg's damping: a step to the trust region's edge costs this many squared tolerances.
_DAMPING = 0.5
# The robust weights change little after this.
_REWEIGHTINGS = 2

# A table's effect on VIX runs from all of g in calm states to a fraction in a crash, where the spot
# alone says much. Without this middle value, tables of weekly expiries did not converge.
_PASS_THROUGH = 0.6
# The Jacobian holds the paths, and so misses that a path of higher variance also moves further.
# That counts for more under the strong trends that a fit to a stickiness gives.
_FEEDBACK, _STRONG_FEEDBACK = 1.3, 1.5
# The search ends when a round's rms error is under this many tolerances, or fell by less than this
# share. What is left is then mostly that round's own noise.
_CLOSE_ENOUGH, _LEAST_GAIN = 0.8, 0.15
# Fewer would say too little of their own spread.
_LEAST_ESTIMATES = 6
# Of their mean, in tolerances. A price that should be at the mid is then three errors from a miss.
_ERROR_AIM = 0.35
# Each future must fall by this share of itself when the spot rises 1%, to within the tolerance.
# Options say nothing of the sign, so their fit could reverse it. This keeps it clear of the noise.
_LEAST_FALL, _FALL_TOLERANCE = 0.012, 0.002
# A table that expires sooner than this would move the stickiness by up to 0.4.
_NEAR_YEARS = 6 / 365


def gauss_newton(values: Floats, knots: Floats, errors: Floats, jacobian: Floats) -> list[Floats]:
    """Where each batch's errors put the optimum of the values (tables, knots).

    `errors` is (batches, quotes + tables), with the futures' slopes last, and `jacobian` is theirs
    in the values. The unknowns are g's rises from knot to knot, since a constant in g has no
    effect. They are bounded so that y + g(y) never falls, which would give each smile many fits.
    """
    n_tables, rises, y_rises = len(values), np.diff(values).ravel(), np.diff(knots).ravel()
    to_values = np.tri(len(NORMAL_SCORES), k=-1)[:, :-1]
    to_values -= to_values[np.abs(NORMAL_SCORES).argmin()]
    jacobian = (jacobian.reshape(-1, *values.shape) @ to_values).reshape(len(jacobian), -1)
    reach = np.minimum(_STEP_SHARE * (y_rises + rises.clip(min=0)) + _LEAST_STEP, _LARGEST_STEP)
    penalty = np.kron(np.eye(n_tables), _roughness())

    # A future's slope may be anywhere under its limit, so each gains a slack variable of no cost.
    slack = (0, n_tables)
    jacobian = np.hstack([jacobian, np.eye(len(jacobian))[:, -n_tables:]])
    pull = np.pad(penalty @ rises, slack)
    penalty = np.pad(penalty + np.diag(_DAMPING / reach**2), slack)
    lowest = np.pad(np.clip(-y_rises - rises, -reach, 0), slack)
    highest = np.pad(reach, slack, constant_values=np.inf)

    def step(own_errors: Floats, weights: Floats) -> Floats:
        weighted = jacobian.T * weights
        root = np.linalg.cholesky(weighted @ jacobian + penalty)
        aim = -np.linalg.solve(root, weighted @ own_errors + pull)
        return np.asarray(lsq_linear(root.T, aim, (lowest, highest), method="bvls").x)

    mean_errors = errors.mean(axis=0)
    price_errors, slope_errors = np.split(mean_errors, [-n_tables])
    weights = robust_weights(np.append(price_errors, slope_errors.clip(min=0)))
    for _ in range(_REWEIGHTINGS):
        weights = robust_weights(mean_errors + jacobian @ step(mean_errors, weights))
    found = (rises + step(each, weights)[:-n_tables] for each in errors)
    return [each.reshape(n_tables, -1) @ to_values.T for each in found]


def _roughness() -> Floats:
    """P such that rises·P·rises = ∫(a²·g'² + b²·g''²) dz for one table."""
    spacing, identity = np.diff(NORMAL_SCORES)[0], np.eye(len(NORMAL_SCORES) - 1)
    rows = np.vstack(
        [_SLOPE_COST * identity, _CURVATURE_COST * np.diff(identity, axis=0) / spacing]
    )
    return np.asarray(rows.T @ rows / spacing)


class TableFit(NamedTuple):
    tables: VixTables
    estimates: list[Tensor]
    """The independent values (expiries, knots) whose mean the tables hold."""


def fit_tables(
    model: VolatilityModel,
    quotes: VixQuotes,
    settings: CalibrationSettings,
    seed: int,
    progress: Callable[[int, float], None],
    approximately: bool = False,
    keeps_stickiness: bool = False,
) -> TableFit:
    """Start from the model's tables, if it has any. `approximately` stops before the averaging.

    `progress` hears each round's number, and its rms error in tolerances. If it
    `keeps_stickiness`, the nearest tables act on VIX alone.
    """
    n_paths, pricer = PATH_MULTIPLE * settings.final_paths, quotes.pricer
    tables = model.vix_tables or _flat_tables(model, pricer, n_paths, seeded(seed, Stream.VIX_FIT))
    feedback = _STRONG_FEEDBACK if keeps_stickiness else _FEEDBACK
    if keeps_stickiness and not model.vix_tables:
        tables = replace(tables, n_index_only=int((pricer.expiries < _NEAR_YEARS).sum()))
    aims = np.append((quotes.bid + quotes.ask) / 2, -_LEAST_FALL * pricer.futures)
    tolerance = np.append(quotes.tolerance, _FALL_TOLERANCE * pricer.futures)
    error_aims = _ERROR_AIM * quotes.tolerance
    estimates, averaged = list[Floats](), list[Floats]()
    is_searching, last_error = True, math.inf
    for number in range(settings.max_rounds):
        trial, generator = model.with_vix_tables(tables), seeded(seed, Stream.VIX_FIT, 1 + number)
        size = n_paths if is_searching else 2 * n_paths
        batches = pricer.batches(trial, size, generator, None if averaged else _parameters(trial))
        if not averaged:
            jacobian = feedback * np.mean([batch.jacobian for batch in batches], axis=0)
        figures = [np.hstack([each.prices, each.future_slopes]).mean(axis=0) for each in batches]
        errors = (figures - aims) / tolerance
        error = float(np.sqrt(np.mean(errors.mean(axis=0)[: len(quotes)] ** 2)))
        progress(number, error)
        values, knots = to_numpy(tables.values), to_numpy(tables.knots)
        found = gauss_newton(values, knots, errors, jacobian / tolerance[:, None])
        if is_searching:
            is_falling = _CLOSE_ENOUGH < error < (1 - _LEAST_GAIN) * last_error
            is_searching, last_error = is_falling and 2 * (number + 1) < settings.max_rounds, error
        else:
            estimates, averaged = estimates + found, averaged + [each.prices for each in batches]
        tables = tables.with_values(np.mean(estimates or found, axis=0))
        if len(estimates) >= _LEAST_ESTIMATES:
            _, noise = mean_and_error(np.vstack(averaged))
            if not pricer.too_noisy(noise, error_aims).any():
                break
        if approximately and not is_searching:
            break
    return TableFit(tables, [tables.with_values(each).values for each in estimates])


@torch.no_grad()
def _flat_tables(
    model: VolatilityModel, pricer: VixPricer, n_paths: int, generator: Generator
) -> VixTables:
    """With g = 0: regress log VIX² on the tables' variables, and put the knots on its quantiles."""
    dynamics, dates = model.dynamics, [first for first, _ in pricer.windows.spans]
    assert dynamics is not None
    variables: list[Tensor] = []

    def keep(step: SimulatedStep) -> None:
        if step.state.n in dates:
            variables.append(table_variables(step.state, dynamics))

    n_paths = sobol_batch_sizes(model, pricer.grid, n_paths // 2)[0]  # as in a batch of the search
    shocks = draw_sobol_shocks(model, pricer.grid, n_paths, generator)
    samples, parts = pricer.windows.sample(model, shocks, observers=[keep]), []
    for sample, known in zip(samples, variables, strict=True):
        polynomial = Polynomial.over(known)
        terms, log_square = polynomial.terms(known), 2 * IndexFunction.fit(sample)(sample).log()
        # Less its mean, since the ridge would pull a large constant toward zero.
        coefficients = least_squares_inverse(terms) @ (terms @ (log_square - log_square.mean()))
        knots = torch.quantile(coefficients @ terms, pricer.grid.tensor(ndtr(NORMAL_SCORES)))
        # They must stay apart even where VIX hardly varies.
        parts.append((*polynomial, coefficients, knots + pricer.grid.tensor(1e-4 * NORMAL_SCORES)))
    centres, spreads, weights, knots = (
        torch.stack(each).cpu() for each in zip(*parts, strict=True)
    )
    return VixTables(
        pricer.expiries.tolist(), centres, spreads, weights, knots, 0 * knots, _PASS_THROUGH
    )


def _parameters(model: VolatilityModel) -> Parameters:
    """The tables' values. Each adds its knot's hat function to log w while its window is open."""
    tables = model.vix_tables
    assert tables is not None
    n_tables, n_knots = tables.values.shape

    def slopes(step: SimulatedStep) -> Iterator[tuple[int, Tensor]]:
        identity = torch.eye(n_knots, device=step.variance.device)
        for number in tables.open_on(step.state):
            value, cells = step.state.fixings[number]
            hats = cells.read(identity)
            if number < tables.n_index_only:  # so it is not centred, and has no feedback
                yield number, (step.variance * value.exp() / _STRONG_FEEDBACK)[:, None] * hats
            else:
                yield number, variance_slopes(step.state, step.variance, hats)

    return Parameters((n_tables, n_knots), slopes, n_own_window=tables.n_index_only)
