"""Sums and products along paths, as `pricing.timetable_shift` and `observations` define them."""

from typing import NamedTuple

import numpy as np

from lovcli.engine.compiled.jit import F, Singles, asinh, compiled, exp, helper, locate, read


class Layout(NamedTuple):
    """Log-spot x is at node `origin` + u / (its side's pitch), with u = asinh((x + shift)/core)."""

    shift: F
    per_core: F
    per_pitch_below: F
    per_pitch_above: F
    origin: F


class Bridge(NamedTuple):
    """Paths over some steps, and the levels that they must stay between."""

    log_spot: Singles
    """(steps + 1, paths)."""
    variance: Singles
    """(steps, paths)."""
    dt: Singles
    lower: F
    upper: F
    """In log-spot, and infinite where there is no level."""


@compiled
def chance_untouched(bridge: Bridge) -> Singles:
    """Return each path's chance of starting between the levels and of staying there: (paths,)."""
    start = bridge.log_spot[0]
    alive = np.empty(len(start), F)
    for j in range(len(start)):
        alive[j] = bridge.lower < start[j] < bridge.upper
    for n in range(len(bridge.dt)):
        _apply_step_survival(n, bridge, alive)
    return alive


@helper
def _apply_step_survival(n: int, bridge: Bridge, alive: Singles) -> None:
    """A bridge from a to b, both short of a level, reaches it with probability exp(−2ab/σ²Δt)."""
    x, landed, variance = bridge.log_spot[n], bridge.log_spot[n + 1], bridge.variance[n]
    rate = F(-2) / bridge.dt[n]
    for side, level in (F(-1), bridge.lower), (F(1), bridge.upper):
        for j in range(len(x) if np.isfinite(level) else 0):
            before, after = side * (level - x[j]), side * (level - landed[j])
            gaps = before * after if (before > 0) & (after > 0) else F(0)
            alive[j] *= F(1) - exp(rate * gaps / variance[j])


@compiled
def gamma_sums(
    table: Singles,
    n_watched: int,
    nodes: Layout,
    bridge: Bridge,
    excess: Singles,
    survival: Singles,
) -> tuple[Singles, Singles]:
    """Return Σₙ table[n, row](Xₙ)·excessₙ as (rows, paths), and the chance of passing all steps.

    In the first `n_watched` rows, each term is multiplied by the chance of having passed so far.
    That is the `bridge`'s, unless `survival` (steps, paths) gives each step's.
    """
    (n_steps, n_rows, n_nodes), n_paths = table.shape, excess.shape[1]
    sums, alive = np.zeros((n_rows, n_paths), F), np.ones(n_paths, F)
    left, share, watched = np.empty(n_paths, np.uint32), np.empty(n_paths, F), np.empty(n_paths, F)
    gamma, space = np.empty(n_paths, F), np.empty(2 * n_paths, F)
    for n in range(n_steps):
        x, weight = bridge.log_spot[n], excess[n]
        for j in range(n_paths):
            u = asinh((x[j] + nodes.shift) * nodes.per_core)
            per_pitch = nodes.per_pitch_below if u < 0 else nodes.per_pitch_above
            left[j], share[j] = locate(u * per_pitch + nodes.origin, n_nodes)
        for j in range(n_paths):
            watched[j] = alive[j] * weight[j]
        for row in range(n_rows):
            read(table[n, row], left, share, gamma, space)
            total, factor = sums[row], watched if row < n_watched else weight
            for j in range(n_paths):
                total[j] += factor[j] * gamma[j]
        if len(survival):
            passes = survival[n]
            for j in range(n_paths):
                alive[j] *= passes[j]
        else:
            _apply_step_survival(n, bridge, alive)
    return sums, alive
