"""Prices and Greeks of the user's own contracts, under local vol and under the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from lovcli.arrays import Floats, Indices
from lovcli.localvol.greeks import GREEKS
from lovcli.localvol.model import LocalVol
from lovcli.localvol.vanillas import Vanillas
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product
from lovcli.products.vanilla import Vanilla
from lovcli.risk.exotic_greeks import exotic_greeks
from lovcli.risk.vanilla_greeks import vanilla_greeks

_ONE = {"lv_price": 1.0, "lov_price": 1.0} | dict.fromkeys(
    ("lv_std_error", "std_error", *GREEKS), 0.0
)


@dataclass(frozen=True)
class BookFactors:
    """Each price as the product of two factors, either of which may be one.

    The first is the price of the contract's call or put, if it has one. The second, for an exotic,
    is how many of those it is worth, or its price in money if there is no such option.
    """

    vanilla_rows: Indices
    vanillas: Vanillas
    exotic_rows: Indices
    exotics: list[Product]

    @classmethod
    def of(cls, contracts: Sequence[Product]) -> "BookFactors":
        options = {row: c.option for row, c in enumerate(contracts) if c.option}
        exotics = {row: c for row, c in enumerate(contracts) if not isinstance(c, Vanilla)}
        return cls(
            np.array(list(options), np.intp),
            Vanillas.of(list(options.values())),
            np.array(list(exotics), np.intp),
            list(exotics.values()),
        )


@torch.no_grad()
def price_book(
    contracts: Sequence[Product], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """A row a contract: both prices with their standard errors, and the model's Greeks."""
    factors = BookFactors.of(contracts)
    vanilla = exotic = pd.DataFrame(_ONE, index=range(len(contracts)))
    if len(factors.vanillas):
        priced = vanilla_greeks(factors.vanillas, pricer_for(factors.vanillas.t))
        vanilla = _placed(priced, factors.vanilla_rows, vanilla)
    if factors.exotics:
        exotic = _placed(
            exotic_greeks(factors.exotics, local_vol, pricer_for), factors.exotic_rows, exotic
        )

    book = _multiply(vanilla, exotic)
    is_vanilla = np.array([isinstance(contract, Vanilla) for contract in contracts])
    european = vanilla.get("european_price", book["lov_price"]).where(is_vanilla, book["lov_price"])
    book.insert(0, "european_price", european)
    book.insert(5, "early_exercise_premium", book["lov_price"] - european)
    return book.join(vanilla.filter(like="upper_")[is_vanilla])


def _placed(priced: pd.DataFrame, rows: Indices, others: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([priced.set_axis(rows), others[~others.index.isin(rows)]]).sort_index()


def _multiply(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """Prices, errors and Greeks of a·b."""

    def first_order(name: str) -> "pd.Series[float]":
        return a[name] * b["lov_price"] + b[name] * a["lov_price"]

    def error(name: str, price: str) -> Floats:
        return np.hypot((a[name] * b[price]).to_numpy(), (b[name] * a[price]).to_numpy())

    return pd.DataFrame(
        {
            "lv_price": a["lv_price"] * b["lv_price"],
            "lv_std_error": error("lv_std_error", "lv_price"),
            "lov_price": a["lov_price"] * b["lov_price"],
            "std_error": error("std_error", "lov_price"),
            "delta": first_order("delta"),
            "gamma": first_order("gamma") + 2 * a["delta"] * b["delta"],
            "vega": first_order("vega"),
            "theta": first_order("theta"),
        }
    )
