"""The one valuation: of any trades, on one name or many, in any scenario.

    value = solved + remainder + shift

| part | what it is |
| --- | --- |
| solved | the local-vol value of the contract, or of a similar one, by PDE |
| remainder | the local-vol value less that, simulated. The solved part is its control variate. |
| shift | the model's value less local vol's, simulated on the same shocks |

A basket has no PDE, so its remainder is its whole value under the model. The remainder of a
contract whose outcome is known is what it still owes, discounted.

Values are kept by randomised QMC replicate, and all scenarios take the same random numbers. So any
sum of them, over scenarios or over trades, has a standard error.
"""

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from lovcli.arrays import Flags, Floats
from lovcli.engine.batches import Batches
from lovcli.engine.shocks import N_REPLICATES
from lovcli.localvol.greeks.bumps import with_funding
from lovcli.localvol.greeks.from_pde import book_prices
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.localvol.pde.timetable import TimetablePde, with_calls_decided
from lovcli.pricing.monte_carlo import Batch, Payments, payments_on
from lovcli.pricing.pde import pde_price
from lovcli.pricing.scenario import Scenario
from lovcli.pricing.trades import Trades
from lovcli.progress import with_progress


class Part(IntEnum):
    SOLVED = 0
    REMAINDER = 1
    SHIFT = 2

    @property
    def alone(self) -> Flags:
        """Flags (parts, 1) that choose this part of every trade."""
        return np.array([[part is self] for part in Part])


class Values(NamedTuple):
    parts: Floats
    """In money for one of each contract: (scenarios, parts, replicates, trades)."""
    payments: Payments
    """Those that were asked for, in the first scenario and under the model."""

    @property
    def total(self) -> Floats:
        """(scenarios, replicates, trades)."""
        return np.asarray(self.parts.sum(axis=1))


@torch.no_grad()
def values(
    trades: Trades,
    scenarios: Sequence[Scenario],
    paths: Batches[Batch],
    wanted: Flags | None = None,
    paying: Flags | None = None,
    refinement: float = REFINEMENT,
    what: str = "prices",
) -> Values:
    """The trades' values in each scenario, on `paths` from `draw_paths`.

    `wanted` flags the parts to work out, and broadcasts to (scenarios, parts, trades); the others
    are left at zero. `paying` flags the trades whose payments are read off the same paths.
    `refinement` is that of the PDEs, and `what` names the work in reports of progress.
    """
    shape = len(scenarios), len(Part), len(trades)
    wanted = np.broadcast_to(trades.parts if wanted is None else wanted, shape)
    paying = np.zeros(len(trades), bool) if paying is None else paying
    parts, certain = np.zeros((*shape[:2], N_REPLICATES, len(trades))), trades.is_certain
    parts[:, Part.SOLVED] = _solved(trades, scenarios, wanted[:, Part.SOLVED], refinement, what)

    payments = payments_on(trades.unmoved_paths(), trades, np.flatnonzero(paying & certain))
    for s, n in np.argwhere(wanted[:, Part.REMAINDER] & trades.parts[Part.REMAINDER] & certain):
        unmoved = trades.unmoved_paths(scenarios[s])
        parts[s, Part.REMAINDER, :, n] = trades.contracts[n].cash_flows(unmoved).numpy()

    remainders = wanted[:, Part.REMAINDER] & trades.parts[Part.REMAINDER] & ~certain
    shifts = wanted[:, Part.SHIFT] & ~certain
    is_solved = paying & _has_solved_payments(trades)
    payments |= _solved_payments(trades, is_solved)
    pays = np.outer(np.arange(len(scenarios)) == 0, paying & ~certain & ~is_solved)
    sizes = remainders.sum(axis=1) + shifts.sum(axis=1) + pays.sum(axis=1)
    # In order of size, so that the cores get equal shares.
    simulated = [s for s in np.argsort(sizes, kind="stable").tolist() if sizes[s]]

    def on_batch(batch: Batch) -> list[tuple[Floats, Payments]]:
        return with_progress(
            lambda s: batch.values(scenarios[s], remainders[s], shifts[s], pays[s]),
            simulated,
            f"scenarios for {what}",
        )

    by_batch = paths.map(on_batch) if simulated else []
    for s, results in zip(simulated, zip(*by_batch, strict=True), strict=True):
        parts[s, Part.REMAINDER :] += paths.average([both for both, _ in results])
        payments |= {key: paths.average([x[key] for _, x in results]) for key in results[0][1]}
    return Values(parts, payments)


def _has_solved_payments(trades: Trades) -> Flags:
    """Under local vol, a note's PDE gives its payments too."""
    is_local_vol = not trades.baskets and trades.pricer.model.is_local_vol
    return np.array([is_local_vol and c.is_note and bool(c.timetable) for c in trades.contracts])


def _solved_payments(trades: Trades, chosen: Flags) -> Payments:
    def solve(n: int) -> Payments:
        timetable, row = trades.contracts[n].timetable, int(trades.rows[n])
        assert timetable is not None
        market = with_funding(trades.pricer.grid.local_vol, trades.contracts[n].funding_spread)
        solved = TimetablePde(market, with_calls_decided(market, timetable)).payments()
        return {
            (row, number, *key): np.tile(figures[:, None], N_REPLICATES)
            for number, (key, figures) in enumerate(solved.items())
        }

    by_trade = with_progress(solve, np.flatnonzero(chosen).tolist(), "PDEs for payments")
    return {key: figures for payments in by_trade for key, figures in payments.items()}


def _solved(
    trades: Trades, scenarios: Sequence[Scenario], wanted: Flags, refinement: float, what: str
) -> Floats:
    """(scenarios, 1, trades). Listed options are solved together, and each other trade alone."""
    wanted, listed = wanted & trades.parts[Part.SOLVED], trades.is_listed
    tasks = [(s, np.flatnonzero(row & listed)) for s, row in enumerate(wanted) if row[listed].any()]
    tasks += [(s, np.array([n])) for n, s in np.argwhere((wanted & ~listed).T)]

    def solve(task: int) -> Floats | float:
        (s, places), symbol = tasks[task], next(iter(trades.pricers))
        market = scenarios[s].markets.get(symbol, trades.pricer.grid.local_vol)
        if scenarios[s].delay:
            raise ValueError("A PDE's decay comes with its Greeks, and not from a scenario.")
        if listed[places[0]]:
            return book_prices(market, trades.options(wanted[s] & listed), refinement)
        part = trades.solvable[places[0]]
        assert part is not None
        return pde_price(part, market, refinement)

    solved = np.zeros((len(scenarios), 1, len(trades)))
    results = with_progress(solve, range(len(tasks)), f"PDEs for {what}")
    for (s, places), prices in zip(tasks, results, strict=True):
        solved[s, 0, places] = prices
    return solved


class Difference(NamedTuple):
    """Σ weight × value in each scenario, of the parts and trades that `wanted` flags."""

    name: Hashable
    wanted: Flags
    """(parts, trades)."""
    weights: Mapping[Scenario, float]


def differences(
    trades: Trades,
    terms: Sequence[Difference],
    paths: Batches[Batch],
    what: str,
    refinement: float = REFINEMENT,
) -> dict[Hashable, Floats]:
    """The sum of the terms of each name: (parts, replicates, trades).

    Each scenario is valued once, for all the terms that need it.
    """
    wanted: dict[Scenario, Flags] = {}
    for term in terms:
        for scenario in term.weights if term.wanted.any() else ():
            wanted[scenario] = wanted.get(scenario, term.wanted) | term.wanted
    sums = {term.name: np.zeros((len(Part), N_REPLICATES, len(trades))) for term in terms}
    if wanted:
        flags = np.array([*wanted.values()])
        parts = values(trades, [*wanted], paths, flags, refinement=refinement, what=what).parts
        in_scenario = dict(zip(wanted, parts, strict=True))
        for name, chosen, weights in terms:
            for scenario, weight in weights.items() if chosen.any() else ():
                sums[name] += np.where(chosen[:, None], weight * in_scenario[scenario], 0.0)
    return sums
