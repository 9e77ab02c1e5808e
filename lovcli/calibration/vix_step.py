"""One Gauss-Newton step for the VIX tables, as a least-squares problem with bounds. It minimises

    Σ ρ(price error) + Σ ρ(excess of a future's slope) + Σ over tables of ∫(a²·g'² + b²·g''²) dz,

with ρ the robust square, errors in tolerances, and z the knots' normal score.
"""

import numpy as np
from scipy.optimize import lsq_linear

from lovcli.arrays import Floats
from lovcli.calibration.targets.simulated import robust_weights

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
