"""The contracts whose local-vol price and Greeks a PDE gives. A share is the simplest."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from lovcli.arrays import Floats
from lovcli.localvol.greeks.bumps import Bumps, with_funding
from lovcli.localvol.greeks.from_pde import BackwardProblem, vanilla_problem
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.exercise import exercise_problem
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.prices import REFINEMENT, pde_prices
from lovcli.localvol.pde.timetable import TimetablePde, wait_for_payment
from lovcli.localvol.pde.variance import variance_problem
from lovcli.localvol.vanillas import Vanillas
from lovcli.products.product import Product
from lovcli.products.timetable import Timetable
from lovcli.products.vanilla import Stock, Vanilla
from lovcli.products.variance import CorridorVariance

_WORTHLESS = 1e-12  # of the spot; it keeps a ratio to a worthless option finite


def solvable_part(contract: Product) -> Product | None:
    """The contract itself if it has a PDE, or else a similar one that has, as a control variate."""
    is_option = contract.t > 0 and (isinstance(contract, Vanilla) or contract.replication(1.0))
    is_solved = isinstance(contract, Stock) or contract.timetable or is_option
    return contract if is_solved else contract.pde_approximation


def needs_exercise_pde(contract: Product) -> TypeGuard[Vanilla]:
    """A call or put that may be exercised early or starts later, so Europeans do not give it."""
    return isinstance(contract, Vanilla) and not contract.is_fixed_by_smiles


def pde_price(contract: Product, local_vol: LocalVol, refinement: float = REFINEMENT) -> float:
    """The local-vol price of a `solvable_part`, in money."""
    if isinstance(contract, Stock):
        return local_vol.carry.spot
    if spread := contract.funding_spread:
        contract, local_vol = replace(contract, funding_spread=0.0), with_funding(local_vol, spread)
    if isinstance(contract, CorridorVariance):
        return float(variance_problem(local_vol, contract).values(local_vol, refinement)[0])
    if timetable := contract.timetable:
        return _timetable_price(contract, timetable, local_vol, refinement)
    if needs_exercise_pde(contract):
        value = float(exercise_problem(local_vol, contract).values(local_vol, refinement)[0])
        # Two PDEs have their own small errors, which must not reverse the order of the prices.
        european = contract.as_european
        return max(value, pde_price(european, local_vol, refinement) if european else 0.0)
    return _legs_price(contract, *_legs(contract, local_vol), local_vol, refinement)


def exotic_pde_greeks(contract: Product, local_vol: LocalVol, bumps: Bumps) -> dict[str, float]:
    """The local-vol Greeks of a `solvable_part`."""
    if isinstance(contract, Stock):
        return {"delta": 1.0}
    spread, greeks = contract.funding_spread, dict[str, float]()
    local_vol, bumps = with_funding(local_vol, spread), bumps.with_funding(spread)
    for problem in _problems(contract, local_vol):
        for name, [greek] in problem.values_and_greeks(local_vol, bumps)[1].items():
            greeks[name] = greeks.get(name, 0.0) + greek
    return greeks


def _problems(contract: Product, local_vol: LocalVol) -> list[BackwardProblem]:
    """Their values add up to the contract's."""
    if isinstance(contract, CorridorVariance):
        return [variance_problem(local_vol, contract)]
    if needs_exercise_pde(contract):
        return [exercise_problem(local_vol, contract)]
    if not (timetable := contract.timetable):
        return [_legs_problem(contract, *_legs(contract, local_vol), local_vol)]
    problems = [TimetablePde(local_vol, timetable).problem]
    if option := timetable.besides:
        problems.append(_legs_problem(contract, np.ones(1), Vanillas.of([option]), local_vol))
    return problems


def _timetable_price(
    contract: Product, timetable: Timetable, local_vol: LocalVol, refinement: float
) -> float:
    [value] = TimetablePde(local_vol, timetable).problem.values(local_vol, refinement)
    if not contract.option:
        return float(value)
    legs = contract, np.ones(1), Vanillas.of([contract.option]), local_vol
    option, is_held = _legs_price(*legs, refinement), timetable.besides is not None
    if not contract.is_capped_by_its_option:
        return float(value + option * is_held)
    # As a share of the option's value by the same scheme, whose error then cancels.
    [whole] = _legs_problem(*legs).values(local_vol, refinement)
    share = value / max(whole, _WORTHLESS * local_vol.carry.spot)
    return float(option * np.clip(share + is_held, 0.0, 1.0))


def _legs(contract: Product, local_vol: LocalVol) -> tuple[Floats, Vanillas]:
    amounts, options = zip(*contract.replication(local_vol.deviation(contract.t)), strict=True)
    return np.array(amounts), Vanillas.of(options)


def _legs_price(
    contract: Product, amounts: Floats, options: Vanillas, local_vol: LocalVol, refinement: float
) -> float:
    prices = pde_prices(local_vol, options, refinement).price
    return float(amounts @ prices) * wait_for_payment(contract.t, contract.paid, local_vol)


def _legs_problem(
    contract: Product, amounts: Floats, options: Vanillas, local_vol: LocalVol
) -> BackwardProblem:
    """Of these European options together, paid when the contract pays."""
    legs = vanilla_problem(local_vol, options)

    def solve(market: LocalVol, grid: SpotGrid, timeline: Timeline) -> Floats:
        values = amounts[None] @ legs.solve(market, grid, timeline)
        return values * wait_for_payment(contract.t, contract.paid, market)

    return replace(legs, solve=solve, exercise_value=-np.inf)
