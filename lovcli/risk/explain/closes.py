"""What happened at the closes between two runs: their prices, and any early exercise."""

import datetime as dt
import math
from dataclasses import dataclass, replace

from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import with_funding, with_spot
from lovcli.localvol.model import LocalVol
from lovcli.localvol.rolling import rolled
from lovcli.localvol.vanillas import Vanillas
from lovcli.market.calendar import DAY
from lovcli.market.chain import ChainFacts
from lovcli.market.fixings import SPLIT_LIKE, Action, Close, Market
from lovcli.pricing.pde import pde_price
from lovcli.products.product import Option
from lovcli.products.vanilla import Vanilla

# A day without a run takes the close before it. Over more than a week that would be no estimate.
_LONGEST_GAP = 5
# Of the spot. Exercise must gain more than the PDE's own error, or a tie would end the option.
_LEAST_GAIN = 1e-5


def years_between(earlier: ChainFacts, later: ChainFacts) -> float:
    return earlier.years_to(later.quote_date) - later.years_to(later.quote_date)


def closes_between(earlier: Market, later: ChainFacts) -> list[dt.date]:
    """Return the trading days from the earlier run's to the one before the later run's."""
    return [s.day for s in earlier.facts.sessions(later.quote_date - DAY, earlier.today)]


def with_run_closes(market: Market, earlier: Market, model: LocalVol) -> Market:
    """Return the market with the closes that the runs before it give, or let us estimate.

    A close in between is estimated by the one before it. It is taken to lie between the two runs'
    spots, give or take the move that the earlier `model` expects over the whole gap, which is two
    standard deviations of a bridge at its widest.
    """
    days, closes = closes_between(earlier, market.facts), dict(earlier.run_closes)
    if earlier.is_at_the_close and days:
        closes[days.pop(0)] = earlier.stated_close
    if 0 < len(days) <= _LONGEST_GAP:
        last = closes.get(earlier.today, Close.official(earlier.spot))
        flat = replace(market, run_closes=closes | dict.fromkeys(days, last))
        ends = last.price / flat.factor_since(earlier.today), market.spot
        room = math.exp(model.deviation(earlier.facts.years_to(market.today)))
        estimate = Close(ends[0], min(ends) / room, max(ends) * room)
        closes |= {day: estimate.over(1 / flat.factor_since(day)) for day in days}
    market = replace(market, run_closes=closes)
    _check_move(earlier, market)
    return market


def _check_move(earlier: Market, later: Market) -> None:
    try:
        factor = math.prod(factor for _, factor in later.adjustments_since(earlier.today))
    except InputError as doubt:
        raise InputError(f"A book on {later.facts.symbol} cannot be marked: {doubt}") from None
    is_split_like = abs(math.log(factor * later.spot / earlier.spot)) > math.log(SPLIT_LIKE)
    if is_split_like and not later.accounts_for(earlier.today):
        raise InputError(
            f"The spot of {later.facts.symbol} went from {earlier.spot:.6g} to {later.spot:.6g}, "
            f"which may be a split. Say what happened with --set history.splits={later.today}:RATIO"
            ", where 1 is no split, or give a --history that shows it."
        )


def exercise_day(
    option: Vanilla, earlier: Market, later: Market, model: LocalVol
) -> dt.date | None:
    """Return the first close between two runs at which exercise beats holding on, if there is one.

    The option and the `model` are the earlier run's. To hold on is to have the same option from the
    next close, or from a Bermudan's next date. So a call is exercised just before a large dividend.
    """
    facts, terms = earlier.facts, Option(option.t, option.strike, option.sign, american=True)
    carry = with_funding(model, option.funding_spread).carry
    if option.start or not Vanillas.of([terms]).may_exercise_early(carry)[0]:
        return None
    for day in closes_between(earlier, later.facts):
        t = facts.years_to(day)
        is_allowed = option.closes is None or t in (*option.past_closes, *option.closes)
        if t >= option.t or not is_allowed or (close := later.close(day)) is None:
            continue
        spot = close.price * later.factor_since(earlier.today)
        if (gain := option.sign * (spot - option.strike)) <= 0:
            continue
        held, next_close = (
            replace(option, t=option.t - t),
            facts.exchange.next_trading_day(day + DAY),
        )
        if option.closes is not None:
            held = replace(held, closes=tuple(date - t for date in option.closes if date > t))
        elif facts.years_to(next_close) < option.t:
            held = replace(held, start=facts.years_to(next_close) - t)
        else:
            held = replace(held, american=False)
        if gain > pde_price(held, with_spot(rolled(model, t), spot)) + _LEAST_GAIN * spot:
            return day
    return None


@dataclass(frozen=True, kw_only=True)
class StillMarket(Market):
    """A later day in the `earlier` one's shares, had the spot stood still but for its dividends."""

    earlier: Market

    @classmethod
    def after(
        cls, earlier: Market, facts: ChainFacts, spot: float, scale: float = 1.0
    ) -> "StillMarket":
        """`facts` are the later day's, and `spot` is that day's, after those dividends.

        The dividends are multiplied by `scale`.
        """
        cash = [Action(x.ex_date, dividend=scale * x.amount) for x in earlier.facts.dividends]
        paid = [dividend for dividend in cash if dividend.date <= facts.quote_date]
        closes = {
            day: Close.official(spot + sum(x.dividend for x in paid if x.date > day))
            for day in closes_between(earlier, facts)
        }
        facts = facts.model_copy(update={"spot": spot, "spot_source": "file"})
        still = cls(facts, spot, actions=tuple(cash), run_closes=closes, earlier=earlier)
        futures, years = earlier.vix_futures, years_between(earlier.facts, facts)
        futures = futures and (futures[0] - years, futures[1])
        return replace(still, funding_spread=earlier.funding_spread, vix_futures=futures)

    def close(self, day: dt.date) -> Close | None:
        had_closed = self.earlier.facts.years_to(day) <= 0
        return self.earlier.close(day) if had_closed else super().close(day)

    def lacks(self, day: dt.date, start: dt.date, instead: str | None) -> InputError:
        return self.earlier.lacks(day, start, instead)

    def dividend_return(self, since: dt.date, until: dt.date) -> float:
        then = self.earlier.today
        before = self.earlier.dividend_return(min(since, then), min(until, then))
        return before + super().dividend_return(since, until)

    def dividends_since(self, day: dt.date) -> list[tuple[dt.date, float]]:
        return self.earlier.dividends_since(day) + super().dividends_since(day)
