"""The cost of carrying the stock: spot, rate and yield curves, and cash dividends.

Times are Actual/365 years from the valuation date. Rates are continuously compounded.
"""

from dataclasses import dataclass, field

import numpy as np

from lovcli.arrays import Floats


@dataclass(frozen=True)
class Carry:
    """Forward rates and yields, constant between `knots` and flat after the last.

    The yield holds everything proportional to the stock: dividend yield and borrow cost. On each
    of `dividend_times` the stock drops by the cash amount, or to zero if it is worth less.
    """

    spot: float
    knots: Floats
    rates: Floats
    yields: Floats
    dividend_times: Floats = field(default_factory=lambda: np.zeros(0))
    dividends: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def flat(cls, spot: float, rate: float, dividend_yield: float = 0.0) -> "Carry":
        """One rate and one yield at every time."""
        return cls(spot, np.ones(1), np.full(1, rate), np.full(1, dividend_yield))

    def exposure(self, t: Floats) -> Floats:
        """Years of [0, t] that fall in each interval of the curves: (times, knots).

        It is ∂(∫r)/∂rates, the exposure of a log discount factor to each forward rate.
        """
        ends = np.concatenate([self.knots[:-1], [np.inf]])
        return np.asarray(np.maximum(np.minimum(t[:, None], ends) - self._starts, 0.0))

    def discount(self, t: Floats) -> Floats:
        """D(t) = exp(−∫r)."""
        return np.exp(-self._accrued(self.rates, t))

    def growth(self, t: Floats) -> Floats:
        """g(t) = exp(∫(r − q)), the forward over the spot were there no cash dividends."""
        return np.exp(self._accrued(self.rates - self.yields, t))

    def forward(self, t: Floats) -> Floats:
        """F(t) = g(t)·(spot − Σ dividend / g(ex-date)), over ex-dates up to and including t."""
        if not len(self.dividends):
            return self.growth(t) * self.spot
        paid = self.dividend_times <= t[:, None]
        today = self.dividends / self.growth(self.dividend_times)
        return self.growth(t) * (self.spot - paid @ today)

    def mean_rate(self, t: Floats) -> Floats:
        """The zero rate to each t > 0."""
        return self._accrued(self.rates, t) / t

    def mean_yield(self, t: Floats) -> Floats:
        """The average yield to each t > 0."""
        return self._accrued(self.yields, t) / t

    @property
    def _starts(self) -> Floats:
        return np.concatenate([[0.0], self.knots[:-1]])

    def _accrued(self, curve: Floats, t: Floats) -> Floats:
        """`exposure(t) @ curve`, at a cost that does not grow with the knots."""
        starts = self._starts
        before = np.concatenate([[0.0], np.cumsum(curve[:-1] * (starts[1:] - starts[:-1]))])
        t = np.maximum(t, 0.0)
        within = np.searchsorted(self.knots[:-1], t)
        return np.asarray(before[within] + curve[within] * (t - starts[within]))
