"""The rows of a book that are on baskets of one set of names."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lovcli.engine.shocks import N_REPLICATES
from lovcli.pricing.basket.prices import basket_payments, price_baskets
from lovcli.pricing.basket.simulation import BasketSimulation, OnBasket
from lovcli.products.basket import Basket
from lovcli.products.book import Book
from lovcli.risk.baskets import BasketGroup, correlation_risk
from lovcli.risk.book_risk import GREEKS, BookRisk, greek_columns
from lovcli.risk.universe import Universe

# A gamma would need the terms between names, and `model_delta` a first move of them all.
_NOT_SUMMED = ("gamma", "sticky_strike_gamma", "model_delta")


def on_baskets(book: Book, rows: Sequence[int]) -> list[OnBasket]:
    each = ((book.contracts[row], book.underlyings[row]) for row in rows)
    return [OnBasket(contract, basket) for contract, basket in each if isinstance(basket, Basket)]


class BasketRows:
    """Each name's risk takes them in as a `group`, and returns their Greeks to `add_greeks`."""

    def __init__(
        self, universe: Universe, book: Book, names: tuple[str, ...], greeks: bool
    ) -> None:
        self.names, self.rows = names, book.rows_by_basket[names]
        trades, correlation = on_baskets(book, self.rows), universe.correlation(names)
        own = [universe.simulator(name) for name in names]
        self._simulation = BasketSimulation.of(trades, [s.pricer for s in own], correlation)
        found = local = price_baskets(self._simulation)
        if not all(s.model.is_local_vol and s.plain_local_vol is None for s in own):
            plain = [replace(s.without_path_dependence(), local_vol=s.without_refit()) for s in own]
            local = price_baskets(
                BasketSimulation.of(trades, [s.pricer for s in plain], correlation)
            )
        least = [trade.contract.least_value for trade in trades]
        price = np.maximum(found[0], least)
        self._prices = pd.DataFrame(
            {
                "european_price": price,
                "lv_price": np.maximum(local[0], least),
                "lv_std_error": local[1],
                "lov_price": price,
                "std_error": found[1],
                "early_exercise_premium": 0.0,
                "floored": price > found[0],
            }
        )
        self._spots = {name: universe.market(name).spot for name in names}
        last = min(universe.run(name)[0].data.quotes["expiry"].max() for name in names)
        self._is_extrapolated = [trade.contract.expiry > last for trade in trades]
        self.greeks = {name: np.zeros((N_REPLICATES, len(trades))) for name in GREEKS if greeks}
        """By replicate. A delta is to the basket's level, with every name moving in proportion."""
        if greeks:
            self.greeks |= {name: self.greeks[name] * np.nan for name in _NOT_SUMMED}
            self.greeks["correlation_risk"] = correlation_risk(self._simulation)

    def group(self, symbol: str) -> BasketGroup:
        return BasketGroup(self._simulation, self.names.index(symbol), self._prices)

    def add_greeks(self, symbol: str, risk: BookRisk, first_row: int) -> None:
        levels = np.array([each.basket.level_at(self._spots) for each in self._simulation.trades])
        for name in GREEKS:
            own = risk.replicates(name)[:, first_row : first_row + len(levels)]
            self.greeks[name] += own * (self._spots[symbol] / levels if "delta" in name else 1.0)

    def table(self) -> pd.DataFrame:
        """Indexed by the book's rows, once every name has added its Greeks."""
        table = self._prices.assign(**greek_columns(self.greeks))
        return table.assign(extrapolated=self._is_extrapolated).set_axis(self.rows)

    def payments(self, wanted: Collection[int]) -> pd.DataFrame | None:
        """Of the `wanted` rows of the book. The table's `row` is a position in `self.rows`."""
        own = [n for n, row in enumerate(self.rows) if row in wanted]
        return basket_payments(self._simulation, own, self._prices) if own else None
