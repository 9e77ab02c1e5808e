"""Every product, under the name that a book gives it in its `product` column."""

from lovcli.products.asian import Asian
from lovcli.products.autocallable import Autocallable
from lovcli.products.barrier import (
    DoubleKnockIn,
    DoubleKnockOut,
    DownAndIn,
    DownAndOut,
    UpAndIn,
    UpAndOut,
)
from lovcli.products.cliquet import Cliquet
from lovcli.products.digital import Digital
from lovcli.products.lookback import Lookback
from lovcli.products.product import Product
from lovcli.products.range_accrual import RangeAccrual
from lovcli.products.reverse_convertible import ReverseConvertible
from lovcli.products.stock import Stock
from lovcli.products.touch import NoTouch, OneTouch
from lovcli.products.vanilla import Vanilla
from lovcli.products.variance import CorridorVariance
from lovcli.products.variance_swap import VarianceSwap, VolatilitySwap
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
