"""Every product, under the name that a book gives it in its `product` column."""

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
from lovcli.products.note import Autocallable, ReverseConvertible
from lovcli.products.path_options import Asian, Cliquet, Lookback, RangeAccrual
from lovcli.products.product import Product
from lovcli.products.vanilla import Digital, Stock, Vanilla
from lovcli.products.variance import CorridorVariance, VarianceSwap, VolatilitySwap
from lovcli.products.vix import VixFuture, VixOption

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
    "autocallable": Autocallable,
    "reverse_convertible": ReverseConvertible,
    "stock": Stock,
    "vix_future": VixFuture,
    "vix_option": VixOption,
}
