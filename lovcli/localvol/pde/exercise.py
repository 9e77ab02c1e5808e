"""Bermudans, and calls and puts that start later, by the backward PDE.

With V(t, S; K) the value at a strike K, and H the value of holding it:

    on a Bermudan's date:              V = max(H, sign·(S − K))
    an American, from its start:       the same at all times, as in `backward.sweep`
    struck at k·S on its start date:   the contract is then worth V(start, S; k·S), and is held.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.from_pde import BackwardProblem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.backward import ExpiryGrids, Layer, sweep
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.scheme import PdeStep, build_steps, cell_mean_of_positive_part
from lovcli.localvol.pde.timetable import wait_for_payment
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.vanilla import Vanilla
from lovcli.readers.books.terms import OfStartSpot

# V(start, S; k·S) / S is constant at flat vol, and otherwise as smooth as the surface. So about
# this many strikes are solved for, and a spline gives the other nodes.
_STRIKES = 32
# The usual grid resolves an eighth of the time to expiry. A shorter life after the start gets more
# nodes, as the root of the ratio, up to this factor: a day's life in a year's time needs 6.8.
_RESOLVED_SHARE, _MAX_DENSITY = 1 / 8, 8.0


def exercise_problem(model: LocalVol, contract: Vanilla) -> BackwardProblem:
    """For a call or put that has not expired."""
    usual = ExpiryGrids(model, contract.t, follow_forward=True, dates=contract.dates)
    is_struck_later = isinstance(contract.strike, OfStartSpot)
    start, end = model.surface.clock.elapsed(np.array([contract.start, contract.t]))
    shortness = _RESOLVED_SHARE * end / max(end - start, 1e-12) if is_struck_later else 1.0
    density = float(np.clip(np.sqrt(shortness), 1.0, _MAX_DENSITY))

    def grids(refinement: float) -> tuple[SpotGrid, Timeline]:
        grid, timeline = usual(refinement)
        return grid.denser(density), timeline

    def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
        steps = build_steps(market, grid, timeline)
        if is_struck_later:
            values = _struck_later(contract, grid, timeline, steps)
        else:
            layers = exercise_layers(contract, np.array([contract.strike]), grid, timeline, steps)
            values = deque(layers, maxlen=1).pop().values
        return values * wait_for_payment(contract.t, contract.paid, market)

    return BackwardProblem(grids, solve)


def exercise_layers(
    contract: Vanilla, strikes: Floats, grid: SpotGrid, timeline: Timeline, steps: Sequence[PdeStep]
) -> Iterator[Layer]:
    """The contract at each of `strikes`, at the start of each step, the last first.

    `steps` are those of the `timeline` up to the expiry. Arrays are (strikes, nodes).
    """
    same = np.ones(len(strikes))
    options = Vanillas(steps[-1].end * same, strikes, contract.sign * same, same > 0)
    values, held_until = grid.smoothed_payoff(options), len(steps)
    if contract.american and contract.closes is None:
        held_until = int(timeline.index(np.array([contract.start]))[0])
        for layer in sweep(grid, steps[held_until:], options):
            values = layer.values
            yield layer
    dates = set(timeline.index(np.array(contract.closes or ())).tolist())
    for n in reversed(range(held_until)):
        values = held = _held(steps[n], values)
        if contract.american and n in dates:
            gain = contract.sign * (steps[n].scale * grid.nodes - strikes[:, None]) - held
            # On the first date the value is read at a point, and not integrated over cells.
            values = held + (cell_mean_of_positive_part(gain) if n else np.maximum(gain, 0.0))
        yield Layer(values, values - held)


def _struck_later(
    contract: Vanilla, grid: SpotGrid, timeline: Timeline, steps: Sequence[PdeStep]
) -> Floats:
    """Its value on the timeline's first date: (1, nodes)."""
    from scipy.interpolate import CubicSpline  # slow to import, and few books need it

    start = min(int(timeline.index(np.array([contract.start]))[0]), len(steps) - 1)
    spots, stride = steps[start].scale * grid.nodes, max(grid.size // _STRIKES, 1)
    # The end nodes have no convexity, so an option struck there would have no time value.
    nodes = np.arange(grid.origin % stride + stride, grid.size - stride, stride)
    after = Timeline(timeline.times[start:], timeline.dividends[start:])
    layers = exercise_layers(contract, contract.strike * spots[nodes], grid, after, steps[start:])
    at_own_strike = deque(layers, maxlen=1).pop().values[np.arange(len(nodes)), nodes]
    per_spot = CubicSpline(nodes, at_own_strike / spots[nodes])
    values: Floats = (spots * per_spot(np.arange(grid.size).clip(nodes[0], nodes[-1])))[None]
    for step in reversed(steps[:start]):
        values = _held(step, values)
    return values


def _held(step: PdeStep, values: Floats) -> Floats:
    return step.discount * step.expectation(step.before_drop(values))
