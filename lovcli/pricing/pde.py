"""The exotics whose local-vol price a PDE gives."""

from typing import TypeGuard

from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.barrier import knock_out
from lovcli.localvol.greeks import GREEKS, Greeks, greeks_on_grids
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.barrier import Barrier
from lovcli.products.product import Product

_WORTHLESS = 1e-12  # of the spot


def has_pde(contract: Product) -> TypeGuard[Barrier]:
    return isinstance(contract, Barrier)


def pde_price(contract: Barrier, local_vol: LocalVol) -> float:
    """A share of its option's, found by one scheme, whose error cancels in a small knock-in."""
    option = Vanillas.of([contract.option])
    [whole], _ = greeks_on_grids(local_vol, option, ExpiryGrids(local_vol, contract.t))
    share = knock_out(local_vol, contract)[0][0] / max(whole, _WORTHLESS * local_vol.carry.spot)
    share = min(max(1 - share if contract.knocks_in else share, 0.0), 1.0)
    return float(share * pde_prices(local_vol, option).price[0])


def pde_greeks(contract: Barrier, local_vol: LocalVol) -> Greeks:
    _, out = knock_out(local_vol, contract)
    if not contract.knocks_in:
        return out
    option = Vanillas.of([contract.option])
    _, whole = greeks_on_grids(local_vol, option, ExpiryGrids(local_vol, contract.t))
    return Greeks(**{name: getattr(whole, name) - getattr(out, name) for name in GREEKS})
