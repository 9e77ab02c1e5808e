"""The markets that lead from one run's to a later one's, an input at a time."""

from dataclasses import replace

import numpy as np

from lovcli.arrays import Floats
from lovcli.calibration.simulator import Simulator
from lovcli.cores import in_shares
from lovcli.localvol.greeks.bumps import with_spot
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import black_vols
from lovcli.localvol.rolling import INSTANT, rolled, rolled_quotes, with_implied_vols
from lovcli.localvol.vanillas import Quotes
from lovcli.risk.explain.day import Day, years_between


class MarketsBetween:
    """`simulators` has the earlier run's, and then one after each part of the P&L.

    A split or a special dividend comes with the spot's move. From that step on the simulators are
    in the later shares, and everything else here is in the earlier ones.
    """

    def __init__(self, before: Day, after: Day, symbol: str) -> None:
        first, last = before.simulator(symbol), after.simulator(symbol)
        fits = before.run(symbol)[0], after.run(symbol)[0]
        years = years_between(*fits)
        factor = after.market(symbol).factor_since(before.markets.today)
        self.years, self.quotes = years, fits[0].data.listed
        self.earlier, self.later = _surface_of(first), _after_split(_surface_of(last), 1 / factor)
        self.rolled = rolled(self.earlier, years)
        """The earlier market on the later day, with its local vols."""
        futures = before.market(symbol).vix_futures
        self.rolled_vix_futures = futures and (futures[0] - years, futures[1])

        then, now = self.quotes[self.quotes.options.t > years + INSTANT], fits[1].data.listed
        options = replace(now.options, strike=factor * now.options.strike)
        now = Quotes(options, factor * now.bid, factor * now.ask)
        held = rolled_quotes(then, years), _vols(self.earlier, then)
        at_later_spot = with_spot(self.rolled, self.later.carry.spot)
        problems = [
            (self.rolled, *held),
            (at_later_spot, *held),
            (replace(self.later, carry=at_later_spot.carry), now, _vols(self.later, now)),
        ]
        found = in_shares(
            lambda share: [with_implied_vols(*each, first.settings.localvol) for each in share],
            problems,
        )
        self.mismatch = max(error for _, error in found)
        """The most by which a market in between misses its implied vols, as a share of them."""

        tables = first.model.vix_tables
        model = first.model.with_vix_tables(tables.seen_later(years)) if tables else first.model
        later_day, *moved = (local_vol for local_vol, _ in found)
        between = [later_day, *(_after_split(each, factor) for each in moved), _surface_of(last)]
        self.simulators = [
            first,
            *(replace(first, local_vol=each, model=model).for_pricing() for each in between),
            last,
        ]

    def vol_changes(self) -> Floats:
        """Of the earlier day's quotes, by strike and expiry. Zero where either day has no vol."""
        quotes = self.quotes
        live, changes = quotes.options.t > self.years + INSTANT, np.zeros(len(quotes))
        later = _vols(self.later, rolled_quotes(quotes[live], self.years))
        changes[live] = np.nan_to_num(later - _vols(self.earlier, quotes[live]))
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


def _after_split(model: LocalVol, ratio: float) -> LocalVol:
    """Return the same market with `ratio` new shares for an old one."""
    if ratio == 1:
        return model
    carry, surface = model.carry, model.surface
    carry = replace(carry, spot=carry.spot / ratio, dividends=carry.dividends / ratio)
    return replace(model, carry=carry, surface=replace(surface, centre=surface.centre / ratio))


def _vols(model: LocalVol, quotes: Quotes) -> Floats:
    return black_vols(model, quotes.options.t, quotes.options.strike)
