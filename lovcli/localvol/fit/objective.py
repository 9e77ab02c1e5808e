"""What the surface fit minimises: a robust loss on the quotes plus a penalty on roughness."""

from dataclasses import dataclass, replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.fit.jacobian import Block
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import ROUNDING, Quotes
from lovcli.market.curves import Carry

# Anywhere inside the spread is a fit. So the pull toward the mid is weak, and a steep wall begins
# a little inside the bid and the ask.
_PULL = 0.25
_PAIR_PULL = 10.0
_SWAMPED = 5.0  # the pull halves where the time value is this many half-spreads
_WALL = 25.0
_WALL_STARTS = 0.7
_OUTLIER_LOSS = 8.0
# Last, a cliff at the very edge settles each tug of war for one side, so that not both quotes miss.
_CLIFF = 1000.0
_CLIFF_STARTS = 0.9
FAR_OFF = 3.0  # half-spreads
_PDE_ERROR = 1e-5  # of the strike
_TYPICAL = 0.85  # the quantile of the errors that sets the noise

# Each penalty is a squared deviation over its typical size.
_CURVATURE = 2.0  # of log-vol in u
_SLOPE = 1.0  # of log-vol in u
_NO_SLOPE = 1e-5
_WING = 1.2  # beyond this u, some two standard deviations, the slope is held ever more firmly
_SHAPE_CHANGE = 0.4  # of that slope, from one slice to the next
_LEVEL_CHANGE = 1.0  # of log-vol, from one slice to the next
_DAY_TO_DAY = 0.25  # of that slope, from the surface of a warm start
SPOT_DOUBT = 0.01  # relative
_RATE = 0.05
_RATE_BESIDE_YIELD = 0.005
_RATE_WANDER = 0.01  # in a year; in proportion to the root of time
_YIELD_CHANGE = 0.02  # from one interval to the next: dividends come in lumps


class Errors:
    """What the fit tries to shrink, in half-spreads: each quote's error, then each pair's.

    A pair is a call and a put of one strike, and its error is that of C − P. The surface all but
    cancels in it, so pairs hold the carry in place where no surface can reach the quotes. Where
    one can, they cost nothing.
    """

    def __init__(self, quotes: Quotes) -> None:
        # A spread finer than both the prices' rounding and the PDEs' error is no tighter a target.
        finest = min(ROUNDING, _PDE_ERROR * float(np.median(quotes.options.strike)))
        self.quotes, self._mid = quotes, quotes.mid
        self._half_spread = np.maximum(quotes.half_spread, finest)
        self.calls, self.puts = quotes.options.pairs()
        self._pair_spread = self._half_spread[self.calls] + self._half_spread[self.puts]
        edges = np.maximum((quotes.ask - quotes.bid) / 2, finest) / self._half_spread
        self.edges = np.append(edges, np.full(len(self.calls), np.inf))
        """The error at which a quote is missed: 1, but for a locked one. A pair never is."""

    def __len__(self) -> int:
        return len(self.quotes) + len(self.calls)

    def at(self, prices: Floats) -> Floats:
        gaps = prices - self._mid
        pairs = (gaps[self.calls] - gaps[self.puts]) / self._pair_spread
        return np.append(gaps / self._half_spread, pairs)

    def block(self, of_prices: Block) -> Block:
        """The derivatives of one expiry's errors, from those of its prices."""
        rows, left, right = of_prices
        place = np.full(len(self.quotes), -1)
        place[rows] = np.arange(len(rows))
        pairs = np.flatnonzero(place[self.calls] >= 0)
        differences = left[place[self.calls[pairs]]] - left[place[self.puts[pairs]]]
        scaled = left / self._half_spread[rows, None], differences / self._pair_spread[pairs, None]
        return Block(np.append(rows, len(self.quotes) + pairs), np.vstack(scaled), right)


@dataclass(frozen=True)
class QuoteLoss:
    """ρ(z) = c·log(1 + s(z) / (c·noise)),  s = pull·z² + Σ steepness·(|z| − start)₊².

    z is from `Errors`, and the sum is over the `walls`.
    Past s = c·noise a quote is treated as an outlier, and its influence fades. While the typical
    quote is still far off, `noise` is large: none is an outlier, and all count for so little that
    the surface stays smooth on its way to them, however tight their spreads.
    """

    pull: Floats
    noise: Floats
    walls: tuple[tuple[float, Floats | float], ...] = ((_WALL, _WALL_STARTS),)
    weights: Floats | float = 1.0

    @classmethod
    def suited_to(
        cls, errors: Errors, carry: Carry, prices: Floats, patience: float
    ) -> "QuoteLoss":
        """The loss for a fit that now gives those prices. `patience` scales the noise down to 1."""
        quotes, z = errors.quotes, errors.at(prices)
        # Deep in the money the spread swamps the time value. Such a mid says nothing of the
        # volatility, and chasing it would send the wings to hundreds of percent.
        options, pull, noise = quotes.options, np.zeros(len(z)), np.ones(len(z))
        parity = carry.discount(options.t) * (carry.forward(options.t) - options.strike)
        time_value = np.maximum(quotes.mid - np.maximum(options.sign * parity, 0.0), 0.0)
        swamping = _SWAMPED * quotes.half_spread
        pull[: len(quotes)] = _PULL * time_value**2 / (time_value**2 + swamping**2)
        # A pair takes over the pull toward the mid once both of its quotes have lost it.
        both_lost = np.minimum(np.abs(z[errors.calls]), np.abs(z[errors.puts])) > FAR_OFF
        pull[len(quotes) :] = _PAIR_PULL * both_lost
        squares = cls(pull, noise)._squares(z)
        for kind in (slice(len(quotes)), slice(len(quotes), None)):
            if squares[kind].size:
                typical = np.quantile(squares[kind], _TYPICAL)
                noise[kind] = max(1.0, patience * typical / _OUTLIER_LOSS)
        return cls(pull, noise)

    def total(self, z: Floats) -> float:
        losses = np.log1p(self._squares(z) / self.noise / _OUTLIER_LOSS)
        return float(_OUTLIER_LOSS * (self.weights * losses).sum())

    def with_cliff(self, edges: Floats) -> "QuoteLoss":
        return replace(self, walls=(*self.walls, (_CLIFF, _CLIFF_STARTS * edges)))

    def slope_and_weight(self, z: Floats) -> tuple[Floats, Floats]:
        """Half of ρ′, and the positive curvature that reweighted least squares puts for ρ″/2."""
        slope, curvature = self.pull * z, self.pull
        for steepness, start in self.walls:
            excess = np.maximum(np.abs(z) - start, 0.0)
            slope = slope + steepness * np.copysign(excess, z)
            curvature = curvature + steepness * (excess > 0)
        trust = self.weights / (self.noise + self._squares(z) / _OUTLIER_LOSS)
        return trust * slope, trust * curvature

    def _squares(self, z: Floats) -> Floats:
        size = np.abs(z)
        walls = (steepness * np.maximum(size - start, 0) ** 2 for steepness, start in self.walls)
        return np.asarray(sum(walls, self.pull * z**2))


@dataclass(frozen=True)
class Penalty:
    """The quadratic xᵀ·matrix·x − 2·pull·x in the model's parameters x."""

    matrix: Floats
    pull: Floats

    def total(self, x: Floats) -> float:
        return float(x @ (self.matrix @ x - 2 * self.pull))

    def slope(self, x: Floats) -> Floats:
        """Half the gradient."""
        return self.matrix @ x - self.pull

    def holding_rates(self, model: LocalVol) -> "Penalty":
        """With the rates held near the model's, for quotes that cannot tell them from yields."""
        firmness = np.zeros(len(self.pull))
        firmness[model.rate_columns] = 1 / (len(model.carry.knots) * _RATE_BESIDE_YIELD**2)
        return Penalty(self.matrix + np.diag(firmness), self.pull + firmness * model.parameters)

    def holding_flat(self, model: LocalVol) -> "Penalty":
        """With no skew in any slice."""
        n_slices, n_knots = model.surface.log_vols.shape
        vols, matrix = slice(model.first_vol_column, None), self.matrix.copy()
        matrix[vols, vols] += np.kron(np.eye(n_slices), _roughness(n_knots, 1)) / _NO_SLOPE**2
        return Penalty(matrix, self.pull)


def build_penalty(
    start: LocalVol, smoothness: float, stay_near_start: bool, spot_doubt: float = SPOT_DOUBT
) -> Penalty:
    """Smoothness in spot and time, and a weak pull of the carry toward its starting value."""
    carry, x = start.carry, start.parameters
    n_slices, n_knots = start.surface.log_vols.shape
    n_rates = len(carry.knots)
    du = np.diff(start.surface.knots)[0]
    slope, curvature = _roughness(n_knots, 1) / du, _roughness(n_knots, 2) / du**3
    vols = slice(start.first_vol_column, None)

    anchor = np.zeros((len(x), len(x)))
    anchor[0, 0] = 1 / (spot_doubt * carry.spot) ** 2
    for curve in (start.rate_columns, start.yield_columns):
        anchor[curve, curve] = np.eye(n_rates) / (n_rates * _RATE**2)
    if stay_near_start:
        anchor[vols, vols] = np.kron(np.eye(n_slices), slope) / _DAY_TO_DAY**2

    matrix = anchor.copy()
    changes = np.diff(np.eye(n_rates), axis=0)
    lengths = np.diff(carry.knots, prepend=0.0)
    wander = _RATE_WANDER**2 * (lengths[:-1] + lengths[1:]) / 2
    matrix[start.rate_columns, start.rate_columns] += changes.T @ (changes / wander[:, None])
    matrix[start.yield_columns, start.yield_columns] += changes.T @ changes / _YIELD_CHANGE**2
    across = np.diff(np.eye(n_knots), axis=0)
    stiffening = 1 + (np.abs(across) @ start.surface.knots / 2 / _WING) ** 4
    within = curvature / _CURVATURE**2 + across.T * stiffening @ across / du / _SLOPE**2
    between = slope / _SHAPE_CHANGE**2 + np.eye(n_knots) * du / _LEVEL_CHANGE**2
    matrix[vols, vols] += smoothness * (
        np.kron(np.eye(n_slices), within) + np.kron(_roughness(n_slices, 1), between)
    )
    return Penalty(matrix, anchor @ x)


def _roughness(size: int, order: int) -> Floats:
    """The matrix of the sum of squared differences of that order."""
    differences = np.diff(np.eye(size), order, axis=0)
    return np.asarray(differences.T @ differences)
