"""The exotics whose local-vol price and Greeks a PDE gives."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.barrier import KnockOut
from lovcli.localvol.bumps import Bumps
from lovcli.localvol.greeks import BackwardProblem, vanilla_problem
from lovcli.localvol.grids import SpotGrid, Timeline
from lovcli.localvol.model import LocalVol
from lovcli.localvol.prices import REFINEMENT, pde_prices
from lovcli.localvol.vanillas import Vanillas
from lovcli.localvol.variance import variance_problem
from lovcli.products.barrier import Barrier
from lovcli.products.corridor_variance import CorridorVariance
from lovcli.products.product import Product

_WORTHLESS = 1e-12  # of the spot


def solvable_part(contract: Product) -> Product | None:
    """The contract itself if it has a PDE, or else a twin that leaves little to simulate."""
    replicated = contract.t > 0 and contract.replication(1.0)
    return contract if is_plain_barrier(contract) or replicated else contract.solvable_twin


def pde_price(contract: Product, local_vol: LocalVol, refinement: float = REFINEMENT) -> float:
    """Of a `solvable_part`."""
    if isinstance(contract, CorridorVariance):
        return float(variance_problem(local_vol, contract).values(local_vol, refinement)[0])
    if is_plain_barrier(contract):
        return _barrier_price(contract, local_vol, refinement)
    amounts, options = _legs(contract, local_vol)
    prices = pde_prices(local_vol, options, refinement).price
    return float(amounts @ prices) * _wait_for_payment(contract, local_vol)


def exotic_pde_greeks(contract: Product, local_vol: LocalVol, bumps: Bumps) -> dict[str, float]:
    """Of a `solvable_part`."""
    greeks: dict[str, float] = {}
    for amount, problem in _problems(contract, local_vol):
        for name, [greek] in problem.values_and_greeks(local_vol, bumps)[1].items():
            greeks[name] = greeks.get(name, 0.0) + amount * greek
    return greeks


def _problems(contract: Product, local_vol: LocalVol) -> list[tuple[int, BackwardProblem]]:
    """So many of each make up the contract."""
    if isinstance(contract, CorridorVariance):
        return [(1, variance_problem(local_vol, contract))]
    if is_plain_barrier(contract):
        out = KnockOut(local_vol, contract)
        whole = [(1, vanilla_problem(local_vol, out.option))] * contract.knocks_in
        return whole + [(-1 if contract.knocks_in else 1, out.problem)] * (out.distance > 0)
    amounts, options = _legs(contract, local_vol)
    legs = vanilla_problem(local_vol, options)

    def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
        values = amounts[None] @ legs.solve(market, grid, timeline)
        return values * _wait_for_payment(contract, market)

    return [(1, replace(legs, solve=solve, exercise_value=-np.inf))]


def is_plain_barrier(contract: Product) -> TypeGuard[Barrier]:
    return (
        isinstance(contract, Barrier)
        and contract.t > 0
        and contract.watches_start
        and not (contract.rebate or contract.start or contract.paid)
    )


def _barrier_price(contract: Barrier, local_vol: LocalVol, refinement: float) -> float:
    """A share of the option's price by one scheme, whose error cancels in a knock-in."""
    out = KnockOut(local_vol, contract)
    [whole] = vanilla_problem(local_vol, out.option).values(local_vol, refinement)
    value = out.problem.values(local_vol, refinement)[0] if out.distance > 0 else 0.0
    share = min(max(value / max(whole, _WORTHLESS * local_vol.carry.spot), 0.0), 1.0)
    price = pde_prices(local_vol, out.option, refinement).price[0]
    return float((1 - share if contract.knocks_in else share) * price)


def _legs(contract: Product, local_vol: LocalVol) -> tuple[Floats, Vanillas]:
    amounts, options = zip(*contract.replication(local_vol.deviation(contract.t)), strict=True)
    return np.array(amounts), Vanillas.of(options)


def _wait_for_payment(contract: Product, local_vol: LocalVol) -> float:
    at_expiry, paid = local_vol.carry.discount(np.array([contract.t, contract.paid or contract.t]))
    return float(paid / at_expiry)
