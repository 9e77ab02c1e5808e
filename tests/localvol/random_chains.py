"""Synthetic American chains over a wide range of markets, from a pricer that shares no code.

It solves for U(t, X) with X = S / F(t) on even steps of log X, where the equation has no drift, by
Crank-Nicolson. Exercise is allowed on every step, and Richardson's rule makes that continuous.
"""

import datetime as dt
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import CashDividend
from tests.support import QUOTE_DATE, facts, option_grid

SPOT = 100.0


@dataclass(frozen=True)
class Market:
    """Local vol is vol·exp(−skew·tanh(z / 2)).

    z counts deviations from the forward, or under `skew_is_fixed` measures the spot itself.
    """

    vol: float
    rate: float
    borrow: float = 0.0
    skew: float = 0.0
    dividend: float = 0.0
    ex_time: float = 0.0
    expiries: tuple = (0.25, 0.5, 1.0)
    half_spread: float = 0.005
    rate_is_given: bool = True
    skew_is_fixed: bool = False

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        days = np.unique(np.geomspace(rng.integers(5, 90), rng.integers(120, 730), 3).round())
        return cls(
            vol=0.01 * 200 ** rng.random(),
            rate=rng.uniform(-0.05, 0.2),
            borrow=rng.choice([0, 0.8]) * rng.random() ** 2,
            skew=rng.choice([0, 0.4]) * rng.random(),
            dividend=rng.choice([0, 30]) * rng.random() ** 2,
            ex_time=rng.integers(1, days[-1]) / 365 + 1e-7,
            expiries=tuple(days / 365),
            half_spread=0.0005 * 100 ** rng.random(),
            rate_is_given=rng.random() < 0.5,
            skew_is_fixed=rng.random() < 0.5,
        )

    def forward(self, t, paid):
        growth = self.rate - self.borrow
        return np.exp(growth * t) * (SPOT - paid * self.dividend * np.exp(-growth * self.ex_time))

    def facts(self, **changes):
        ex_date = QUOTE_DATE + dt.timedelta(round(365 * self.ex_time) + 1)
        cash = CashDividend(ex_date=ex_date, amount=self.dividend, t=self.ex_time)
        rate = self.rate if self.rate_is_given else None
        return facts(**{"rate": rate, "dividends": (cash,) if self.dividend else ()} | changes)

    def quotes(self, american=True):
        """Thirteen strikes an expiry, to two deviations from its forward; those with a bid."""
        rows = []
        for t in self.expiries:
            reach = min(2 * self.vol * np.sqrt(t), 1.2) * np.linspace(-1, 1, 13)
            listed = option_grid(
                [t], self.forward(t, t > self.ex_time) * np.exp(reach), american=american
            )
            rows.append((listed.t, listed.strike, listed.sign, self.prices(listed)))
        t, strike, sign, prices = np.hstack(rows)
        listed = type(listed)(t, strike, sign, np.full(len(t), american))
        quotes = Quotes(listed, prices - self.half_spread, prices + self.half_spread)
        return quotes[quotes.bid > 0]

    def prices(self, listed):
        """Of options with one expiry."""
        coarse, fine = (self._solve(listed, n) for n in (1, 2))
        floor = listed.american * listed.payoff(np.array([SPOT]))[:, 0]
        return np.maximum(2 * fine - coarse, floor)

    def _solve(self, listed, refinement):
        expiry, strike, sign = listed.t[0], listed.strike, listed.sign
        has_dividend = self.dividend > 0 and self.ex_time < expiry
        gearing = self.forward(0, False) / self.forward(0, has_dividend)
        reach = 5 * self.vol * np.sqrt(expiry) * np.exp(self.skew / 2) * min(gearing, 3)
        half = round(250 * np.sqrt(refinement))
        log_x, h = np.linspace(-reach, reach, 2 * half + 1, retstep=True)
        x = np.exp(log_x)[:, None]

        def payoff(t, paid, x=x):
            return np.maximum(sign * (x * self.forward(t, paid) - strike), 0)

        cell = x * np.sinh(h / 2) * self.forward(expiry, has_dividend)
        inside = np.maximum(cell - np.abs(x * self.forward(expiry, has_dividend) - strike), 0)
        values = payoff(expiry, has_dividend) + inside**2 / (4 * cell)
        periods = [(0, self.ex_time, False), (self.ex_time, expiry, True)]
        for start, end, paid in periods[::-1] if has_dividend else [(0, expiry, False)]:
            times = end - (end - start) * np.sin(np.linspace(0, np.pi / 2, 100 * refinement)) ** 2
            for n, (later, t) in enumerate(pairwise(times)):
                z = log_x / (self.vol * np.sqrt((t + later) / 2 + self.expiries[0] / 2))
                if self.skew_is_fixed:
                    z = (log_x + np.log(self.forward((t + later) / 2, paid) / SPOT)) / 0.25
                variance = (self.vol * np.exp(-self.skew * np.tanh(z / 2))) ** 2 * (later - t)
                values = _diffused(values, variance, h, implicit=1.0 if n < 4 else 0.5)
                values *= np.exp(-self.rate * (later - t))
                values = np.maximum(values, listed.american * payoff(t, paid))
            if paid:
                after = (x * self.forward(start, False) - self.dividend) / self.forward(start, True)
                after, inner = np.maximum(after, 0), after.clip(x[0], x[-1])
                curve = CubicSpline(x[:, 0], values)
                values = curve(inner[:, 0]) + (after - inner) * curve(inner[:, 0], 1)
                values = np.maximum(values, listed.american * payoff(start, False))
        return values[half]


def _diffused(values, variance, h, implicit):
    """One step of ½σ²X²·∂²U/∂X², whose differences are exact on straight lines in X."""
    up, down = np.expm1(h), -np.expm1(-h)
    above, below = (np.pad(variance[1:-1], 1) / (gap * (up + down)) for gap in (up, down))
    change = above[:, None] * (np.roll(values, -1, 0) - values)
    change += below[:, None] * (np.roll(values, 1, 0) - values)
    bands = -implicit * np.stack([np.roll(above, 1), -above - below, np.roll(below, -1)])
    bands[1] += 1
    return values + solve_banded((1, 1), bands, change, check_finite=False)
