"""The markets that lead from one run's to a later one's, an input at a time."""

from functools import partial

import numpy as np

from lovcli.arrays import Floats
from lovcli.calibration.simulator import Simulator
from lovcli.cores import in_shares
from lovcli.localvol.greeks.bumps import after_split, with_spot
from lovcli.localvol.matching import VolMatcher
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import black_vols
from lovcli.localvol.rolling import INSTANT, rolled
from lovcli.risk.explain.closes import years_between
from lovcli.risk.explain.day import Day


class MarketsBetween:
    """`simulators` has the earlier run's, and then one after each part of the P&L.

    A split or a special dividend comes with the spot's move. From that step on the simulators are
    in the later shares, and everything else here is in the earlier ones.
    """

    def __init__(self, before: Day, after: Day, symbol: str) -> None:
        first, last = before.simulator(symbol), after.simulator(symbol)
        fits = before.run(symbol)[0], after.run(symbol)[0]
        years = years_between(*(fit.data.facts for fit in fits))
        factor = after.market(symbol).factor_since(before.markets.today)
        self.years, self.quotes = years, fits[0].data.listed
        self.earlier, self.later = _surface_of(first), after_split(_surface_of(last), 1 / factor)
        self.horizon = max(before.book.horizon(symbol), years + after.book.horizon(symbol))
        self.rolled = rolled(self.earlier, years)
        """The earlier market on the later day, with its local vols."""

        def held_vols(t: Floats, strikes: Floats) -> Floats:
            return black_vols(self.earlier, t + years, strikes)

        at_later_spot, matcher = (
            with_spot(self.rolled, self.later.carry.spot),
            VolMatcher(self.rolled.opened(self.horizon)),
        )
        problems = [
            partial(matcher.matched, self.rolled.carry, held_vols),
            partial(
                VolMatcher(self.later.opened(self.horizon)).matched,
                at_later_spot.carry,
                partial(black_vols, self.later),
            ),
            partial(matcher.matched, at_later_spot.carry, held_vols),
        ]
        after_time, after_vols, after_spot = matches = in_shares(
            lambda share: [solve() for solve in share], problems
        )
        self.mismatch = max(match.error for match in matches)
        """The most by which a market in between misses its implied vols, as a share of them."""

        moved = (after_split(match.model, factor) for match in (after_spot, after_vols))
        between = [after_time.model, *moved, _surface_of(last)]
        self.simulators = [first, *(first.seen_later(years, x) for x in between), last]

    def vol_changes(self, t: Floats, strikes: Floats) -> Floats:
        """At the earlier day's times to expiry. Zero where either day has no vol."""
        live, changes = t > self.years + INSTANT, np.zeros(len(t))
        later = black_vols(self.later, t[live] - self.years, strikes[live])
        changes[live] = np.nan_to_num(later - black_vols(self.earlier, t[live], strikes[live]))
        return changes

    def curve_changes(self) -> tuple[Floats, Floats]:
        """Of the earlier day's rates and yields, which give the later discounts and forwards.

        A change in the cash dividends thus counts as one in the yield.
        """
        knots = self.earlier.carry.knots
        t = np.maximum(knots - self.years, 0.0)
        then, now = with_spot(self.rolled, self.later.carry.spot).carry, self.later.carry
        accrued = np.log([then.discount(t) / now.discount(t), now.forward(t) / then.forward(t)])
        rates, growth = np.diff(accrued, prepend=0.0) / np.diff(knots, prepend=0.0)
        return rates, rates - growth


def _surface_of(simulator: Simulator) -> LocalVol:
    """A model that ignores the surface is simulated on a flat one, which is not the market's."""
    return simulator.local_vol if simulator.model.reads_surface else simulator.without_refit()
