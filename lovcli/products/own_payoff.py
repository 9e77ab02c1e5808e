"""A payoff that a script brings as a function."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lovcli.arrays import Floats
from lovcli.errors import InputError
from lovcli.market.chain import ChainFacts
from lovcli.market.dates import parse_date
from lovcli.products.observations import Observations
from lovcli.products.product import Flow, Product
from lovcli.readers.books.terms import MAX_YEARS

SpotFunction = Callable[[Floats], ArrayLike]


@dataclass(frozen=True, kw_only=True)
class OwnPayoff(Product):
    """`function` takes the spot today and on each close, (1 + closes, paths).

    It gives what is paid on the last close (paths,), or on each of them (closes, paths).
    """

    function: SpotFunction

    @classmethod
    def on(cls, payoff: SpotFunction, dates: Iterable[dt.date | str], facts: ChainFacts) -> Self:
        days = [parse_date(date, "year_first") for date in dates]
        times = [facts.years_to(day) if day else math.nan for day in days]
        if not (days and days[-1] and np.all(np.diff([0, *times, MAX_YEARS]) > 0)):
            raise InputError(
                f"Give the payoff's dates in order, as 2026-01-16, after {facts.quote_date} and "
                f"within {MAX_YEARS} years."
            )
        return cls(expiry=days[-1], t=times[-1], closes=tuple(times), function=payoff)

    def payoff(self, at: Observations) -> Iterator[Flow]:
        assert at.future is not None  # it starts today, and has no past to be run over
        closes = self.closes or ()
        spots = at.future.fixings((0.0, *closes))
        amounts = np.asarray(self.function(spots.cpu().numpy().astype(float)), float)
        if amounts.shape not in (spots[0].shape, spots[1:].shape) or not np.isfinite(amounts).all():
            raise InputError(
                f"The payoff gave an array of shape {amounts.shape}. Return finite amounts: one a "
                f"path, {tuple(spots[0].shape)}, or one a date and path, {tuple(spots[1:].shape)}."
            )
        flows = spots.new_tensor(np.atleast_2d(amounts))
        for amount, t in zip(flows, closes[-len(flows) :], strict=True):
            yield Flow("expiry" if t == self.t else "coupon", t, amount)

    def notional(self, spot: float) -> float:
        """Unknown, so its error is judged against its price alone."""
        return 0.0
