"""Every product, under the name that a book gives it in its `product` column."""

from lovcli.errors import InputError
from lovcli.products.accumulator import Accumulator, Decumulator
from lovcli.products.knock import (
    DoubleKnockIn,
    DoubleKnockOut,
    DownAndIn,
    DownAndOut,
    NoTouch,
    OneTouch,
    UpAndIn,
    UpAndOut,
)
from lovcli.products.note import Note
from lovcli.products.note_terms import DEFAULTS
from lovcli.products.path_options import Asian, Cliquet, Lookback, RangeAccrual
from lovcli.products.payoff import Payoffs, load_payoffs, name_of
from lovcli.products.product import Product
from lovcli.products.vanilla import Digital, Stock, Vanilla
from lovcli.products.variance import CorridorVariance, VarianceSwap, VolatilitySwap
from lovcli.products.vix import VixFuture, VixOption
from lovcli.readers.books.unused import product_words
from lovcli.readers.tables.cells import word_of

PRODUCTS: dict[str, type[Product]] = {
    "vanilla": Vanilla,
    "up_and_out": UpAndOut,
    "down_and_out": DownAndOut,
    "up_and_in": UpAndIn,
    "down_and_in": DownAndIn,
    "asian": Asian,
    "lookback": Lookback,
    "range_accrual": RangeAccrual,
    "corridor_variance": CorridorVariance,
    "digital": Digital,
    "one_touch": OneTouch,
    "no_touch": NoTouch,
    "double_knock_out": DoubleKnockOut,
    "double_knock_in": DoubleKnockIn,
    "variance_swap": VarianceSwap,
    "volatility_swap": VolatilitySwap,
    "cliquet": Cliquet,
    **dict.fromkeys(DEFAULTS, Note),
    "accumulator": Accumulator,
    "decumulator": Decumulator,
    "stock": Stock,
    "vix_future": VixFuture,
    "vix_option": VixOption,
}


def products_with(payoffs: Payoffs | None) -> dict[str, type[Product]]:
    """Return them all by name, with a user's own."""
    products = dict(PRODUCTS)
    for payoff in () if payoffs is None else load_payoffs(payoffs):
        if word_of(name := name_of(payoff)) in product_words(products):
            raise InputError(f"There is a product {name} already. Rename {payoff.__name__}.")
        products[name] = payoff
    return products
