"""Every product, under the name that a book gives it in its `product` column."""

from lovcli.products.asian import Asian
from lovcli.products.barrier import DownAndIn, DownAndOut, UpAndIn, UpAndOut
from lovcli.products.corridor_variance import CorridorVariance
from lovcli.products.lookback import Lookback
from lovcli.products.product import Product
from lovcli.products.range_accrual import RangeAccrual
from lovcli.products.vanilla import Vanilla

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
}
