"""What the fit minimises, a robust loss on the quotes plus a penalty, and its linearised step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lovcli.arrays import Flags, Floats
from lovcli.cores import in_threads
from lovcli.localvol.fit.jacobian import Block, CoarsePricer, Jacobian
from lovcli.localvol.model import LocalVol, require_finite
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry

# The loss. Errors z are in half-spreads, so a quote is missed at |z| > 1. Any price inside the
# spread is a fit: a weak quadratic draws it to the mid, and a steep hinge starts near the edge.
_MID_WEIGHT = 0.25  # small enough that smoothness decides where in the spread a price lies
_VOL_WEIGHT = 4.0  # a given vol is itself the target; much more makes outliers inside the band
_HINGE_WEIGHT = 25.0  # a hundred times the first, so that the edge outweighs smoothness
_HINGE_START = 0.7  # early enough that a price which balances the hinge is still inside
_OUTLIER_SCALE = 8.0  # c below: a quote has half its weight at |z| = 1.25, just outside its spread
# The last steps add a steep penalty at the bid and ask, so that one of two conflicting quotes fits
# where a compromise would miss both. At |z| = 1 it adds 10, which is past the outlier scale.
_EDGE_WEIGHT = 1000.0
_EDGE_START = 0.9
_PAIR_WEIGHT = 10.0  # of the hinge's order: a pair stands in for two quotes that are out of reach
_MIN_TIME_VALUE = 5.0  # half-spreads, or a spread of 40% of it: the mid's weight is halved there
LARGE_ERROR = 3.0  # half-spreads: a whole spread beyond the bid or the ask
_PDE_ERROR = 1e-5  # of the strike: about the error of the final prices
_NOISE_QUANTILE = 0.85  # of the errors, so that up to 15% of the quotes may be stale

# The penalty is a Gaussian prior, and these are its standard deviations. The surface's are loose,
# of the order of an equity skew itself, and so decide only what the quotes leave open.
_CURVATURE = 2.0  # of log-vol in u
_SLOPE = 1.0  # of log-vol in u
_SLOPE_OF_VOLS = 3.0  # a table of vols stops where the skew does not, so less flattens it there
_WING = 1.2  # beyond this u, some two standard deviations, quotes thin out and the slope stiffens
_SHAPE_CHANGE = 0.4  # of that slope, from one slice to the next: skews in u are alike
_LEVEL_CHANGE = 1.0  # of log-vol, from one slice to the next: an event may triple the vol
# Of that slope, from a warm start: closer than a neighbouring slice. After a year it widens as t,
# or loosely quoted distant expiries would be marked by the days before and not by today's quotes.
_DAY_TO_DAY = 0.25
_SPOT = 0.01  # relative: a file's spot may be from another hour than its quotes
_RATE = 0.05  # of the mean rate or yield from its start: the size of a rate, so all but free
_RATE_BESIDE_YIELD = 0.005  # the same where quotes show only r − q: about a funding spread
# The forward rate is a random walk along the curve: by a point a year for two years, and then by
# that over t − 1, since curves flatten. So a loosely quoted distant expiry follows the others.
_RATE_VOL = 0.01
_SPREAD_CHANGE = 1e-6  # of a spread over a given curve, between intervals: so it is constant
# Of the yield, from one interval to the next. Dividends come in lumps, but a whole year holds every
# one, so between intervals of a year only the second figure is left.
_YIELD_CHANGE, _YEARLY_YIELD_CHANGE = 0.02, 0.002

# A step that gains less than this, where a quote on its bid or ask costs 2, changes nothing.
NEGLIGIBLE_GAIN = 0.5
_MAX_REWEIGHTINGS = 6  # a limit on work: each is a Cholesky factorisation
# The line search. Reweighting overshoots where a step crosses a hinge, and is short on outliers.
_LENGTHS = np.array([0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0])
# Reweighting stops once it adds this little to what the step has gained: the PDE is not so linear.
_MIN_RELATIVE_GAIN = 0.03
_MAX_LOG_VOL_STEP = 1.0  # a factor of e in vol, over which no price is linear
# Half-spreads, for a whole unit of log-vol or a percent of the carry: a slope that no step can use.
_NEGLIGIBLE_SLOPE = 0.05


class Errors:
    """What the fit tries to shrink, in half-spreads: each quote's error, then each pair's.

    A pair is a call and a put of one strike, and its error is that of C − P. The surface all but
    cancels in it, so pairs hold the carry in place where no surface can reach the quotes. Where
    one can, they cost nothing.
    """

    def __init__(self, quotes: Quotes) -> None:
        # A spread finer than both the prices' rounding and the PDEs' error is no tighter a target.
        finest = np.minimum(quotes.rounding, _PDE_ERROR * np.median(quotes.options.strike))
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
    """A Cauchy loss on the errors z of `Errors`. Arrays are (errors,).

        Σ weight·ρ(z),    ρ = c·log(1 + s / (c·noise)),    s = mid_weight·z² + Σ h·(|z| − start)₊²,

    where the last sum is over the (h, start) of the `hinges`. Past s = c·noise a quote is an
    outlier, and its influence fades. While the typical quote is still far off, `noise` is large:
    none is an outlier, and all count for so little that the surface stays smooth, however tight
    the spreads. Lowering it step by step is graduated non-convexity.
    """

    mid_weight: Floats
    noise: Floats
    hinges: tuple[tuple[float, Floats | float], ...] = ((_HINGE_WEIGHT, _HINGE_START),)
    weights: Floats | float = 1.0

    @classmethod
    def suited_to(
        cls, errors: Errors, carry: Carry, prices: Floats, noise_factor: float
    ) -> "QuoteLoss":
        """The loss for a fit that now gives those prices. `noise` is scaled, but at least 1."""
        quotes, z = errors.quotes, errors.at(prices)
        # Deep in the money the spread exceeds the time value. Such a mid says nothing of the
        # volatility, and fitting it would send the wings to hundreds of percent.
        options, mid_weight, noise = quotes.options, np.zeros(len(z)), np.ones(len(z))
        parity = carry.discount(options.t) * (carry.forward(options.t) - options.strike)
        time_value = np.maximum(quotes.mid - np.maximum(options.sign * parity, 0.0), 0.0)
        least = _MIN_TIME_VALUE * quotes.half_spread
        weight = np.where(quotes.are_vols, _VOL_WEIGHT, _MID_WEIGHT)
        mid_weight[: len(quotes)] = weight * time_value**2 / (time_value**2 + least**2)
        # A pair is drawn to its mid only once both of its quotes are outliers.
        both_missed = np.minimum(np.abs(z[errors.calls]), np.abs(z[errors.puts])) > LARGE_ERROR
        mid_weight[len(quotes) :] = np.where(both_missed, _PAIR_WEIGHT, 0.0)
        squares = cls(mid_weight, noise)._squares(z)
        for kind in (slice(len(quotes)), slice(len(quotes), None)):
            if squares[kind].size:
                typical = np.quantile(squares[kind], _NOISE_QUANTILE)
                noise[kind] = max(1.0, noise_factor * typical / _OUTLIER_SCALE)
        return cls(mid_weight, noise)

    def total(self, z: Floats) -> float:
        losses = np.log1p(self._squares(z) / self.noise / _OUTLIER_SCALE)
        return float(_OUTLIER_SCALE * (self.weights * losses).sum())

    def with_edge_penalty(self, edges: Floats) -> "QuoteLoss":
        """With a second, much steeper hinge just inside each of `Errors.edges`."""
        return replace(self, hinges=(*self.hinges, (_EDGE_WEIGHT, _EDGE_START * edges)))

    def slope_and_weight(self, z: Floats) -> tuple[Floats, Floats]:
        """Half of ρ′, and the positive curvature that reweighted least squares puts for ρ″/2."""
        slope, curvature = self.mid_weight * z, self.mid_weight
        for steepness, start in self.hinges:
            excess = np.maximum(np.abs(z) - start, 0.0)
            slope = slope + steepness * np.copysign(excess, z)
            curvature = curvature + steepness * (excess > 0)
        robust_weight = self.weights / (self.noise + self._squares(z) / _OUTLIER_SCALE)
        return robust_weight * slope, robust_weight * curvature

    def _squares(self, z: Floats) -> Floats:
        size = np.abs(z)
        hinges = (steepness * np.maximum(size - start, 0) ** 2 for steepness, start in self.hinges)
        return np.asarray(sum(hinges, self.mid_weight * z**2))


@dataclass(frozen=True)
class Penalty:
    """The quadratic xᵀ·matrix·x − 2·linear·x in the model's parameters x."""

    matrix: Floats
    linear: Floats

    def total(self, x: Floats) -> float:
        return float(x @ (self.matrix @ x - 2 * self.linear))

    def slope(self, x: Floats) -> Floats:
        """Half the gradient."""
        return self.matrix @ x - self.linear

    def with_rate_prior(self, model: LocalVol) -> "Penalty":
        """With the rates held near the model's, for quotes that cannot tell them from yields."""
        precision = np.zeros(len(self.linear))
        precision[model.rate_columns] = 1 / (len(model.carry.knots) * _RATE_BESIDE_YIELD**2)
        return Penalty(self.matrix + np.diag(precision), self.linear + precision * model.parameters)

    def with_parallel_rates(self, model: LocalVol) -> "Penalty":
        """With the rates held to the model's plus one spread, which is as free as they were."""
        rates, matrix = model.rate_columns, np.zeros_like(self.matrix)
        matrix[rates, rates] = _roughness(len(model.carry.knots), 1) / _SPREAD_CHANGE**2
        return Penalty(self.matrix + matrix, self.linear + matrix @ model.parameters)


def build_penalty(
    start: LocalVol, smoothness: float, stay_near_start: bool, of_vols: bool = False
) -> Penalty:
    """Tikhonov regularisation: smoothness in spot and time, and a prior on the carry at `start`.

    With θ a slice's log-vol, Δ the change to the next slice, and each term over its variance above,
    the surface's part is smoothness·Σ ∫(θ″² + (1 + (u / wing)⁴)·θ′² + Δθ′² + Δθ²) du.
    """
    carry, x = start.carry, start.parameters
    n_slices, n_knots = start.surface.log_vols.shape
    n_rates = len(carry.knots)
    du = np.diff(start.surface.knots)[0]
    slope, curvature = _roughness(n_knots, 1) / du, _roughness(n_knots, 2) / du**3
    vols = slice(start.first_vol_column, None)

    prior = np.zeros((len(x), len(x)))
    prior[0, 0] = 1 / (_SPOT * carry.spot) ** 2
    changes, lengths = np.diff(np.eye(n_rates), axis=0), np.diff(carry.knots, prepend=0.0)
    rate_steps = (
        _RATE_VOL * np.sqrt((lengths[:-1] + lengths[1:]) / 2) / (carry.knots[:-1] - 1).clip(1)
    )
    shorter = np.minimum(lengths[:-1], lengths[1:])
    yield_steps = np.interp(shorter, [0.0, 1.0], [_YIELD_CHANGE, _YEARLY_YIELD_CHANGE])
    for curve, steps in ((start.rate_columns, rate_steps), (start.yield_columns, yield_steps)):
        level = np.eye(n_rates) / (n_rates * _RATE**2)
        prior[curve, curve] = level + changes.T / steps**2 @ changes
    if stay_near_start:
        closeness = 1 / (_DAY_TO_DAY * np.maximum(start.surface.expiries, 1)) ** 2
        prior[vols, vols] = np.kron(np.diag(closeness), slope)

    matrix = prior.copy()
    across = np.diff(np.eye(n_knots), axis=0)
    stiffening = 1 + (np.abs(across) @ start.surface.knots / 2 / _WING) ** 4
    slope_std = _SLOPE_OF_VOLS if of_vols else _SLOPE
    within = curvature / _CURVATURE**2 + across.T * stiffening @ across / du / slope_std**2
    between = slope / _SHAPE_CHANGE**2 + np.eye(n_knots) * du / _LEVEL_CHANGE**2
    matrix[vols, vols] += smoothness * (
        np.kron(np.eye(n_slices), within) + np.kron(_roughness(n_slices, 1), between)
    )
    return Penalty(matrix, prior @ x)


def _roughness(size: int, order: int) -> Floats:
    """The matrix of the sum of squared differences of that order."""
    differences = np.diff(np.eye(size), order, axis=0)
    return np.asarray(differences.T @ differences)


@dataclass(frozen=True)
class Problem:
    """The quotes to fit, the penalty, and which of the model's parameters may move."""

    quotes: Quotes
    penalty: Penalty
    free: Flags

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.quotes)

    def loss(self, model: LocalVol, prices: Floats, noise_factor: float = 0.0) -> QuoteLoss:
        return QuoteLoss.suited_to(self.errors, model.carry, prices, noise_factor)

    def objective(self, loss: QuoteLoss, model: LocalVol, prices: Floats) -> float:
        return loss.total(self.errors.at(prices)) + self.penalty.total(model.parameters)

    def jacobian(self, pricer: CoarsePricer, model: LocalVol, noise: float) -> Jacobian:
        """∂errors/∂parameters, no finer than a loss with that `noise` can tell."""
        sizes = np.ones(len(model.parameters))
        sizes[: model.first_vol_column] = 0.01
        sizes[0] *= model.carry.spot
        tolerance = _NEGLIGIBLE_SLOPE * np.sqrt(noise)
        blocks = in_threads(
            lambda b: self.errors.block(b).compressed(sizes, tolerance), pricer.blocks(model)
        )
        return Jacobian(blocks, (len(self.errors), len(sizes)))

    def linear_step(
        self, loss: QuoteLoss, model: LocalVol, prices: Floats, jacobian: Jacobian, damping: float
    ) -> Floats:
        """The step that minimises the objective plus `damping` times its squares in log-vol.

        It is iteratively reweighted least squares, which costs much less than another Jacobian.
        With J the Jacobian, W and ρ′ from the loss and P the penalty, each iteration solves

            (JᵀWJ + P″/2 + damping)·direction = −(Jᵀρ′ + P′)/2.

        Returns (parameters,), with zero for those that are not free.
        """
        free, errors = self.free, self.errors.at(prices)
        jacobian, penalty_matrix = jacobian.of_columns(free), self._penalty_matrix
        dampings = damping * (np.flatnonzero(free) >= model.first_vol_column)
        step, penalty_slope = np.zeros(len(free)), self.penalty.slope(model.parameters)[free]
        gained = 0.0
        for _ in range(_MAX_REWEIGHTINGS):
            slope, weight = loss.slope_and_weight(errors)
            hessian = jacobian.normal(weight, penalty_matrix)
            np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-10) + dampings)
            factor = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)
            gradient = jacobian.transpose_times(slope) + penalty_slope
            direction = -cho_solve(factor, gradient, check_finite=False)
            require_finite("The fit's steps", direction)
            change = jacobian.times(direction)
            penalty_change = penalty_matrix @ direction + dampings * direction
            values = _LENGTHS * (
                2 * penalty_slope @ direction + _LENGTHS * (direction @ penalty_change)
            )
            values += [loss.total(errors + length * change) for length in _LENGTHS]
            length, gain = _LENGTHS[values.argmin()], values[0] - values.min()
            step[free] += length * direction
            errors = errors + length * change
            penalty_slope = penalty_slope + length * penalty_change
            gained += gain
            if gain < max(NEGLIGIBLE_GAIN / 4, _MIN_RELATIVE_GAIN * gained):
                break
        # Far in the wings prices are exponential in the vol, and a linear step overshoots.
        vols = step[model.first_vol_column :]
        vols[:] = _MAX_LOG_VOL_STEP * np.tanh(vols / _MAX_LOG_VOL_STEP)
        return step

    @cached_property
    def _penalty_matrix(self) -> Floats:
        """The penalty's matrix in the free parameters."""
        return self.penalty.matrix[np.ix_(self.free, self.free)]
