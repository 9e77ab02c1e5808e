"""What a user must be told of the earnings and the carry that a fit has found."""

from collections.abc import Iterator

import numpy as np

from lovcli.localvol.clock import ONE_DAY
from lovcli.localvol.fit.attempts import HIDDEN_YIELD
from lovcli.localvol.fit.stages import ChainFit
from lovcli.localvol.fit.term_structure import ClockFit
from lovcli.localvol.vanillas import Quotes
from lovcli.market.chain import ChainFacts
from lovcli.market.curves import Carry

# Smaller gaps between the given and the implied carry have ordinary causes, and get no warning.
_NOTABLE_SHORTFALL = 0.002  # a year: about the cost of borrowing an ordinary stock
_NOTABLE_SPOT_GAP = 0.02  # a day's move, as between a close and the next day's quotes
_NOTABLE_RATE_GAP = 0.02  # well beyond a funding spread
_FUNDING_SPREAD = 0.005  # which European quotes resolve at a year, and less well before
_USUAL_RATES = (-0.02, 0.08)  # those of the main currencies since 2000, with a margin
_MANY_CALLS = 0.25  # of those in the money: stale quotes are fewer, and on both sides
# An event that adds less than a usual day's variance cannot be told from noise in the quotes.
_NO_EVENT = ONE_DAY


def earnings_warnings(facts: ChainFacts, fit: ClockFit) -> Iterator[str]:
    """Which of the given earnings are not used, and which the expiries cannot size."""
    used, today = {event.earnings for event in fit.events}, facts.quote_date
    unused = [earnings for earnings in facts.earnings if earnings not in used]
    if past := ", ".join(str(earnings) for earnings in unused if earnings.date <= today):
        yield f"The earnings of {past} are past, and bear only on the closes of --history."
    if rest := ", ".join(str(earnings) for earnings in unused if earnings.date > today):
        yield (
            f"The earnings of {rest} are not used: they fall on the trading day of another date, "
            "or over a year after the last expiry."
        )
    for event in fit.events:
        if not event.is_fitted:
            size = f"a move of {event.move:.1%}" if np.isfinite(event.move) else "a usual move"
            yield (
                f"The expiries cannot size the earnings of {event.earnings}, so {size} is assumed. "
                "Sizing it takes an expiry after that date, and a period between two expiries "
                "that has no earnings."
            )
        elif event.years < _NO_EVENT:
            yield (
                f"The expiries show next to no move for the earnings of {event.earnings}. Check "
                "the date: DATE is after that day's close, and DATE:before is before its open."
            )


def carry_warnings(facts: ChainFacts, quotes: Quotes, fit: ChainFit) -> Iterator[str]:
    carry, horizon = fit.model.carry, fit.model.surface.expiries[-1:]
    rate, given_rate = float(carry.mean_rate(horizon)[0]), facts.zero_rate(horizon[0])
    if abs(carry.spot / fit.given.spot - 1) > _NOTABLE_SPOT_GAP:
        yield (
            f"The options imply a spot of {carry.spot:.2f}, not the given {fit.given.spot:.2f}."
            " The implied one is used; --set market.carry=fixed keeps the given one."
        )
    if fit.first_dividend:
        yield (
            f"The first forward is {fit.first_dividend * carry.spot:.2f} short of what the spot of "
            f"{carry.spot:.2f} gives, which is priced as a dividend spread over the days before "
            "it. Give its date with --dividends or, if that spot is out of date, give --spot."
        )
    if fit.own_rate is not None:
        yield _of_held_rates(facts, fit.own_rate, rate)
        return  # whatever else is odd may only make up for that
    yield from _of_odd_rate(facts, carry, horizon[0])
    if fit.rate_is_open:
        yield (
            f"The chain cannot tell the rate from the yield: it fits as well at {rate:.2%} and "
            f"{carry.mean_yield(horizon)[0]:.2%}, which are used, as with both "
            f"{HIDDEN_YIELD:.1%} higher. Forwards are not affected, but discounting, early "
            "exercise and rho are. Give the curve with --rates, and any --dividends."
        )
    if facts.exercise == "american":
        yield from list(_of_short_forwards(fit, given_rate)) or _of_underpriced_calls(quotes, fit)


def _of_held_rates(facts: ChainFacts, implied: float, held: float) -> str:
    remedy = "Check the curve's unit, currency and date, or fit a spread over it with "
    remedy += "--set market.carry=spread."
    if not facts.rates:
        remedy = "Check --rate, or let it be fitted with --set market.carry=implied."
    return (
        f"The options imply a rate of {implied:.2%} to the last expiry, against the given "
        f"{held:.2%}. The given one is used, and is why quotes are missed. {remedy}"
    )


def _of_odd_rate(facts: ChainFacts, carry: Carry, t: float) -> Iterator[str]:
    rate, paid = (float(mean(np.array([t]))[0]) for mean in (carry.mean_rate, carry.mean_yield))
    dividends = "a special dividend that is not marked as one" if facts.dividends else None
    if (given := facts.zero_rate(t)) is None:
        is_odd, beside = not _USUAL_RATES[0] <= rate <= _USUAL_RATES[1], "which is unusual"
    else:
        notable = _NOTABLE_RATE_GAP
        if facts.exercise == "european" and not facts.rates:
            notable = min(notable, _FUNDING_SPREAD / min(t, 1))
        is_odd, beside = abs(rate - given) > notable, f"not {given:.2%}"
    if is_odd:
        yield (
            f"The options imply a rate of {rate:.2%} against a yield of {paid:.2%}, {beside}. "
            "Likely causes are a wrong exercise style or quote date, "
            f"{dividends or 'dividends that were not given'}, quotes from different moments, or "
            "expiries too near to show a rate. The implied rate is used"
            f"{'' if facts.rates else '; --rates holds a curve'}."
        )
    elif facts.rates and paid < -_NOTABLE_RATE_GAP and -paid * t > _NOTABLE_SHORTFALL:
        yield (
            f"The forwards grow {-paid:.2%} a year faster than the rate of {rate:.2%} allows, "
            "which is priced as a negative yield. Likely causes are rates in another unit or "
            f"currency, or {dividends or 'a wrong spot'}."
        )


def _of_short_forwards(fit: ChainFit, given_rate: float | None) -> Iterator[str]:
    carry, horizon = fit.model.carry, fit.model.surface.expiries[-1:]
    # Dividends come in lumps, so where the yield dips under the given one it does not count.
    extra = carry.exposure(horizon)[0] @ np.maximum(carry.yields - fit.given.yields, 0) / horizon[0]
    shortfall = (given_rate or 0.0) - carry.mean_rate(horizon)[0]
    if extra > _NOTABLE_SHORTFALL:
        finding, gap = "It is priced as a yield, and calls as American.", extra + max(shortfall, 0)
    elif shortfall <= _NOTABLE_SHORTFALL:
        return
    elif given_rate is None:
        finding, gap = "It is priced as a negative rate; --rate shows its full size.", shortfall
    else:
        finding, gap = "It is priced as a lower rate.", shortfall
    cash = -carry.spot * np.expm1(-gap * horizon[0])
    yield (
        f"The forwards fall short by {gap:.2%} a year, {cash:.2f} a share by the last expiry, "
        f"which points to dividends or a borrow cost. {finding} If the stock pays cash dividends, "
        "give them with --dividends."
    )


def _of_underpriced_calls(quotes: Quotes, fit: ChainFit) -> Iterator[str]:
    """A dividend before the first expiry lowers every forward, and may pass for a lower spot."""
    options, carry = quotes.options, fit.model.carry
    deep = (options.sign > 0) & (options.strike < carry.spot)
    under = deep & ~quotes.inside(fit.prices.price) & (fit.prices.price < quotes.bid)
    if not len(carry.dividends) and under.sum() > max(_MANY_CALLS * deep.sum(), 2):
        yield (
            f"{under.sum()} of the {deep.sum()} calls in the money are bid above the model, as "
            "if to be exercised for a cash dividend. If one is due, give it with --dividends."
        )
