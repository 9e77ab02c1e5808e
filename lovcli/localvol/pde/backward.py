"""Option values on a grid, swept back from expiry, with early exercise.

Exercise is imposed by Ikonen and Toivanen's splitting, which keeps one matrix for all strikes. It
carries the Lagrange multiplier λ ≥ 0, the money a year that is lost by not exercising:

    U = step(V, source λ) − Δt·λ,    V ← max(U, payoff),    λ ← (V − U) / Δt.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import FIRST_WEIGHT, SECOND_WEIGHT, STAGE, PdeStep, build_steps
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.calendar import AFTER_THE_CLOSE

# At refinement 1. The final prices extrapolate from 3 and 6, to within about 1e-5 of the spot.
_NODES = 96
_STEPS = 16
_BLOCK = 128  # options swept at once, whose values then stay in the cache


class Layer(NamedTuple):
    """The start of a step, for the options that are still alive: (alive, nodes).

    `exercise_gain` is V − U = λ·Δt, in money, and is positive where exercise is best.
    """

    values: Floats
    exercise_gain: Floats


class ExpiryGrids:
    """Grids for one expiry. They depend on no option, so neither does a price on its batch.

    They also land on any `dates` before the expiry, and resolve the move up to the first of them.
    """

    def __init__(
        self, model: LocalVol, t: float, follow_forward: bool = False, dates: Sequence[float] = ()
    ) -> None:
        self._carry, self._t = model.carry, t
        self._clock = clock = model.surface.clock
        self._dates = np.unique([date for date in dates if 0 < date < t])
        first = float(self._dates.min(initial=float(clock.time_at(clock.elapsed(t) / 8))))
        self._grid = SpotGrid.covering(model, first, t, _NODES, follow_forward)

    def __call__(self, refinement: float) -> tuple[SpotGrid, Timeline]:
        """Grids whose errors in space and in time both fall as 1 / `refinement`."""
        # Steps shorten toward the expiry and each ex-date, where the exercise boundary moves
        # fastest, and toward today, where the price is read.
        ex_dates = self._carry.dividend_times[self._carry.dividend_times < self._t]
        # A dividend that follows a date at once has its own step already.
        apart = (np.abs(ex_dates[:, None] - self._dates) > 2 * AFTER_THE_CLOSE).all(axis=1)
        ends = self._clock.elapsed(np.sort(np.hstack([0.0, ex_dates[apart], self._dates, self._t])))
        times = []
        for start, length in zip(ends[:-1], np.diff(ends), strict=True):
            n_steps = round(refinement * np.ceil(_STEPS * np.sqrt(length / ends[-1])))
            times.append(start + length * np.sin(np.linspace(0, np.pi / 2, n_steps + 1)) ** 2)
        timeline = Timeline.through(self._clock.time_at(np.hstack(times)), self._carry)
        return self._grid.denser(np.sqrt(refinement)), timeline


def sweep(grid: SpotGrid, steps: Sequence[PdeStep], options: Vanillas) -> Iterator[Layer]:
    """Yield a layer for each step, the last step first.

    Options come longest first, and each expires at the end of a step, so that those alive are
    always the leading rows.
    """
    final = grid.smoothed_payoff(options)
    scale, floors = 1.0, _floors(options, grid.nodes)
    midpoints = np.array([(step.start + step.end) / 2 for step in steps])
    alive = np.searchsorted(-options.t, -midpoints).tolist()
    values = exercise_gain = final[:0]
    per_year = 0.0
    for step, n_alive in zip(reversed(steps), reversed(alive), strict=True):
        if n_alive > len(values):
            joining = final[len(values) : n_alive]
            values = np.vstack([values, joining])
            exercise_gain = np.vstack([exercise_gain, 0 * joining])
        if step.drop is not None:
            # The step has no length to speak of: exercise is a plain choice, and λ starts afresh.
            held, per_year = step.before_drop(values), 0.0
        else:
            source = exercise_gain * (STAGE * step.length * per_year)
            first = step.solve(step.discount * values + source)
            held = step.solve(first + source)
            held *= SECOND_WEIGHT
            held += FIRST_WEIGHT * first - source / STAGE
            per_year = 1 / step.length
        if step.scale != scale:
            scale, floors = step.scale, _floors(options, step.scale * grid.nodes)
        values = np.maximum(held, floors[:n_alive])
        exercise_gain = values - held
        yield Layer(values, exercise_gain)


def values_today(grid: SpotGrid, steps: Sequence[PdeStep], options: Vanillas) -> Floats:
    """The sweep's last layer: (options, nodes)."""
    midpoints, blocks = [(step.start + step.end) / 2 for step in steps], []
    for first in range(0, len(options), _BLOCK):
        block = options[np.arange(first, min(first + _BLOCK, len(options)))]
        to_expiry = steps[: max(int(np.searchsorted(midpoints, block.t[0])), 1)]
        blocks.append(deque(sweep(grid, to_expiry, block), maxlen=1).pop().values)
    return np.vstack(blocks)


def prices_today(model: LocalVol, options: Vanillas, grid: SpotGrid, timeline: Timeline) -> Floats:
    """The options' values today at the spot: (options,)."""
    return values_today(grid, build_steps(model, grid, timeline), options)[:, grid.origin]


def _floors(options: Vanillas, spots: Floats) -> Floats:
    return np.where(options.american[:, None], options.payoff(spots), -np.inf)
