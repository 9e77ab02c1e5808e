"""Prices and Greeks of the user's own contracts."""

from collections.abc import Sequence

import pandas as pd
import torch

from lovcli.localvol.model import LocalVol
from lovcli.pricing.book import SortedBook, exotic_table
from lovcli.pricing.pricer import PricerFactory
from lovcli.products.product import Product
from lovcli.risk.exotic_greeks import exotic_greeks
from lovcli.risk.vanilla_greeks import vanilla_greeks


@torch.no_grad()
def price_book(
    contracts: Sequence[Product], local_vol: LocalVol, pricer_for: PricerFactory
) -> pd.DataFrame:
    """A row a contract: both prices with their standard errors, and the model's Greeks."""
    book, tables = SortedBook(contracts), []
    if book.vanilla_rows:
        table = vanilla_greeks(book.vanillas, pricer_for(book.vanillas.t))
        tables.append(table.set_axis(book.vanilla_rows))
    if book.exotics:
        greeks = exotic_greeks(book.exotics, local_vol, pricer_for)
        tables.append(
            exotic_table(book.exotics, pricer_for).join(greeks).set_axis(book.exotic_rows)
        )
    return pd.concat(tables).sort_index()
