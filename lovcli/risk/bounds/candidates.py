"""The models that `--bounds` ranges over: the calibrated one, moved along a few directions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from lovcli.arrays import Floats
from lovcli.calibration.history import parameter_limits
from lovcli.cores import on_all_cores
from lovcli.engine.device import to_numpy
from lovcli.engine.dynamics import SPEEDS
from lovcli.engine.models.base import VolatilityModel
from lovcli.engine.models.lov import Lov
from lovcli.engine.sensitivities import Knots, KnotTable
from lovcli.engine.settings import SENSITIVITY_CEILING, Architecture
from lovcli.engine.vix_tables import VixTables

# What a weight of one adds to PDV's parameters. The sizes are about as far as fits to the S&P 500
# lie from the default. Much further, the stickiness is no longer near linear in them.
_DYNAMICS = {
    "vol after a sharp fall": {"fast_trend": -1.0},
    "vol after a slow fall": {"slow_trend": -0.3},
    "vol after large moves": {"fast_bend": 0.35, "slow_bend": 0.4},
    "vol after high vol": {"fast_mass": 0.2},
    "memory of returns": dict.fromkeys(SPEEDS[:2], -0.5),
    "memory of vol": dict.fromkeys(SPEEDS[2:], -0.5),
    "memory at high spots": {"spot_tilt": 0.25},
}
# Of the weights on those, without signs. All of them at once would be no market's dynamics.
MOST_DYNAMICS_WEIGHT = 2.0
# In the order of `Knots.smooth_shapes`.
_SHAPES = [
    f"vol after {move}{where}"
    for where in ("", " at high spots", " early on", " early and late")
    for move in ("a fall", "a wide range", "a small fall")
]
# The weights at which slopes are taken. They are wide, so that payoffs' jumps average out.
_DYNAMICS_BUMP, _SHAPE_BUMP = 0.5, 0.15


class Move(NamedTuple):
    """A weight on each direction, and the change of any VIX tables that goes with it."""

    weights: Floats
    tables: Floats | float = 0.0

    def scaled(self, share: float) -> "Move":
        return Move(share * self.weights, share * self.tables)


class Candidates:
    """The directions are those of the dynamics, if they vary, and then any smooth shapes of ℓ."""

    def __init__(
        self,
        calibrated: VolatilityModel,
        device: torch.device,
        dynamics: bool,
        shapes: bool,
        refit_tables: Callable[[VolatilityModel], VixTables] | None = None,
    ) -> None:
        self.calibrated, self._device, self._refit_tables = calibrated, device, refit_tables
        self.knots = Knots(calibrated.corridors.scales, False, Architecture()).to(device)
        self.names = [*_DYNAMICS] * dynamics + _SHAPES * shapes
        self.n_dynamics = len(_DYNAMICS) * dynamics
        smooth = to_numpy(self.knots.smooth_shapes())[: len(_SHAPES) * shapes]
        self.shapes = np.pad(smooth, ((self.n_dynamics, 0), (0, 0)))
        """What each direction adds to ℓ: (directions, knots)."""
        self.centre = np.zeros(np.prod(self.knots.shape))
        if isinstance(calibrated, Lov):
            values = calibrated.strength * self.knots.coefficients(calibrated.sensitivity)
            values = calibrated.relative(values)
            self.centre = to_numpy(values).ravel().clip(-SENSITIVITY_CEILING, SENSITIVITY_CEILING)
        self.start = self.moved_by(Move(np.zeros(len(self.names))))

    def moved_by(self, move: Move) -> Lov:
        knot_values = self.centre + move.weights @ self.shapes
        values = torch.tensor(knot_values, dtype=torch.float32, device=self._device)
        model, tables = self.calibrated, self.calibrated.vix_tables
        if model.dynamics is None:
            table = KnotTable(self.knots, values)
            return Lov(model.corridors, table, self.knots, additive=False).to(self._device)
        assert isinstance(model, Lov)
        parameters, limits = model.dynamics.values, parameter_limits()
        for label, weight in zip(self.names[: self.n_dynamics], move.weights, strict=False):
            for name, change in _DYNAMICS[label].items():
                parameters[name] = float(np.clip(parameters[name] + weight * change, *limits[name]))
        moved = model.with_knot_values(self.knots, values)
        moved = moved.with_dynamics(model.dynamics.with_values(parameters))
        if tables:
            moved.vix_tables = tables.with_values(to_numpy(tables.values) + move.tables)
        return moved

    def with_tables(self, weights: Floats) -> Move:
        """Return the move with these weights, after any VIX tables have been fitted to it."""
        if not (self._refit_tables and (tables := self.calibrated.vix_tables)):
            return Move(weights)
        refitted = self._refit_tables(self.moved_by(Move(weights)))
        return Move(weights, to_numpy(refitted.values - tables.values))

    def slopes(self, figures_of: Callable[[VolatilityModel], Floats]) -> Floats:
        """Return the slope of each figure along each direction: (figures, directions)."""
        bumps = np.where(np.arange(len(self.names)) < self.n_dynamics, _DYNAMICS_BUMP, _SHAPE_BUMP)
        models = [self.start, *(self.moved_by(Move(weights)) for weights in np.diag(bumps))]
        figures, *bumped = on_all_cores(figures_of, models)
        return np.asarray((np.array(bumped) - figures).T / bumps)

    def describe(self, move: Move, gradient: Floats) -> str:
        """Name the two directions of a move that do most to a price with this gradient."""
        effects = np.abs(move.weights) * np.abs(gradient).clip(min=1e-12)
        main = [n for n in np.argsort(-effects)[:2] if effects[n] > effects.max() / 10]
        return " and ".join(
            f"{'more' if move.weights[n] > 0 else 'less'} {self.names[n]}" for n in main
        )
