"""The exotics whose local-vol price a PDE gives."""

from functools import lru_cache
from typing import TypeGuard

import numpy as np

from lovcli.localvol.backward import ExpiryGrids
from lovcli.localvol.barrier import knock_out
from lovcli.localvol.greeks import GREEKS, Greeks, greeks_on_grids
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.localvol.variance import expected_variance
from lovcli.products.barrier import Barrier
from lovcli.products.corridor_variance import CorridorVariance
from lovcli.products.product import Option, Product

_WORTHLESS = 1e-12  # of the spot


def is_plain_barrier(contract: Product) -> TypeGuard[Barrier]:
    """Those have their Greeks from the PDE too."""
    return (
        isinstance(contract, Barrier)
        and contract.t > 0
        and contract.watches_start
        and not (contract.rebate or contract.start or contract.paid)
    )


def pde_price(contract: Product, local_vol: LocalVol) -> float | None:
    """None if only a simulation can price it."""
    if is_plain_barrier(contract):
        return solve_barrier(contract, local_vol)[0]
    at_expiry, paid = local_vol.carry.discount(np.array([contract.t, contract.paid or contract.t]))
    if isinstance(contract, CorridorVariance) and contract.solvable_twin == contract:
        accrued = expected_variance(
            local_vol, contract.lower, contract.upper, contract.start, contract.t
        )
        return float(paid * contract.payoff(contract.a_year(accrued)))
    legs = contract.replication(local_vol.deviation(contract.t)) if contract.t else ()
    if not legs:
        return None
    amounts, options = zip(*legs, strict=True)
    return float(
        np.dot(amounts, pde_prices(local_vol, Vanillas.of(options)).price) * paid / at_expiry
    )


class _Same:
    """A surface as a key, by identity."""

    def __init__(self, local_vol: LocalVol) -> None:
        self.local_vol = local_vol

    def __hash__(self) -> int:
        return id(self.local_vol)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.local_vol is self.local_vol


def solve_barrier(contract: Barrier, local_vol: LocalVol) -> tuple[float, Greeks]:
    """Its price and Greeks. A book asks for each in turn, so recent answers are kept."""
    return _solve_barrier(contract, _Same(local_vol))


@lru_cache(maxsize=4096)
def _solve_barrier(contract: Barrier, surface: _Same) -> tuple[float, Greeks]:
    """The price is a share of the option's by one scheme, whose error cancels in a knock-in."""
    local_vol, option = (
        surface.local_vol,
        Vanillas.of([Option(contract.t, contract.strike, contract.sign)]),
    )
    [whole], of_whole = greeks_on_grids(local_vol, option, ExpiryGrids(local_vol, contract.t))
    [value], greeks = knock_out(local_vol, contract)
    share = min(max(value / max(whole, _WORTHLESS * local_vol.carry.spot), 0.0), 1.0)
    if contract.knocks_in:
        share = 1 - share
        greeks = Greeks(
            **{name: getattr(of_whole, name) - getattr(greeks, name) for name in GREEKS}
        )
    return float(share * pde_prices(local_vol, option).price[0]), greeks
