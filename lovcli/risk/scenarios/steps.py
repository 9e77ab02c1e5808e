"""Trades in markets of a later day, valued on the paths that they would take from today."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lovcli.arrays import Flags, Floats
from lovcli.calibration.simulator import Simulator
from lovcli.engine.batches import sample_in_rounds
from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.localvol.pde.prices import REFINEMENT
from lovcli.market.calendar import AFTER_THE_CLOSE
from lovcli.market.correlation import Correlation
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.scenario import TODAY
from lovcli.pricing.stopping import with_rules
from lovcli.pricing.trades import Claims, Models, Trades, simulation_dates
from lovcli.pricing.values import Part, values
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.basket import Underlying
from lovcli.products.product import Product
from lovcli.products.trade import Position
from lovcli.progress import with_progress

_ROUND_SIZE, _MAX_ROUNDS = 2, 8  # in `pricing.paths`; the last round leaves a third of the error
# Rounds are added until the error of a contract's change in value is under this share of the moves
# that it is made of or, on a quiet day, under a quarter of a basis point of its notional.
_MOVE_TOLERANCE, _NOTIONAL_TOLERANCE = 0.02, 0.25e-4


class Step(NamedTuple):
    """The rows on one underlying or one set of names, as they stand in one market."""

    claims: Claims
    """Their times count from that market's day."""
    sizes: Floats
    simulators: Mapping[str, Simulator]
    correlation: Correlation

    @classmethod
    def of(
        cls,
        rows: Sequence[int],
        positions: Sequence[Position],
        underlyings: Sequence[Underlying],
        simulators: Mapping[str, Simulator],
        correlation: Correlation,
    ) -> "Step":
        claims = zip((position.contract for position in positions), underlyings, strict=True)
        sizes = np.array([position.size for position in positions])
        return cls(dict(zip(rows, claims, strict=True)), sizes, simulators, correlation)

    @property
    def contracts(self) -> list[Product]:
        return [contract for contract, _ in self.claims.values()]

    @property
    def models(self) -> Models:
        return Models(lambda symbol: self.simulators[symbol].pricer, lambda _: self.correlation)


def on_common_paths(
    steps: Sequence[Step],
    years: float,
    max_rounds: int = _MAX_ROUNDS,
    refinement: float = REFINEMENT,
) -> Floats:
    """Each row's value in money: (steps, replicates, rows).

    All but the first step are so many years on, and take the first one's shocks from then.
    """
    first = Trades.of(steps[0].claims, steps[0].models, _common_dates(steps, years))
    books = [*map(with_rules, [first, *(_seen_later(first, step, years) for step in steps[1:])])]
    sizes, pricer = np.array([step.sizes for step in steps])[:, None], first.pricer

    def sample(number: int, wanted: Flags) -> Floats:
        def of_step(n: int) -> Floats:
            generator = seeded(pricer.seed, Stream.REPRICING, number)
            paths = draw_paths(books[n], _ROUND_SIZE * pricer.settings.paths, generator)
            return np.asarray(
                values(books[n], [TODAY], paths, wanted[n], refinement=refinement).parts[0]
            )

        return np.array(with_progress(of_step, range(len(books)), "later markets"))

    def too_noisy(n_rounds: int, parts: Floats) -> Flags:
        moves, errors = mean_and_error(np.diff(sizes * parts.sum(axis=1), axis=0).swapaxes(0, 1))
        least = _NOTIONAL_TOLERANCE * np.abs(steps[0].sizes) * first.notionals
        aim = np.maximum(_MOVE_TOLERANCE * np.abs(moves).sum(axis=0), least)
        return np.asarray(~Part.SOLVED.alone & (errors.max(axis=0) > aim))

    parts = sample_in_rounds(np.array([x.parts for x in books]), sample, too_noisy, max_rounds)
    return np.asarray(sizes * parts.sum(axis=1))


def _seen_later(first: Trades, step: Step, years: float) -> Trades:
    pricers = {}
    for symbol, pricer in first.pricers.items():
        later = step.simulators[symbol]
        grid = pricer.grid.seen_later(years, later.local_vol)
        pricers[symbol] = Pricer(later.model, grid, pricer.settings, pricer.seed)
    baskets = [basket for _, basket in step.claims.values() if not isinstance(basket, str)]
    return Trades(first.rows, step.contracts, pricers, baskets, step.correlation)


def _common_dates(steps: Sequence[Step], years: float) -> Floats:
    """All that any of the steps' simulations must land on, from the first day."""
    dates = [np.array([years]), simulation_dates(steps[0].contracts)]
    dates += [years + simulation_dates(step.contracts) for step in steps[1:]]
    last = np.hstack(dates).max()
    for simulator in (x for step in steps[1:] for x in step.simulators.values()):
        ex_dates, tables = simulator.local_vol.carry.dividend_times, simulator.model.vix_tables
        windows = vix_dates(np.array(tables.expiries)) if tables else np.zeros(0)
        dates.append(years + np.hstack([ex_dates, ex_dates - AFTER_THE_CLOSE, windows]))
    times = np.unique(np.hstack(dates).round(12))
    return np.asarray(times[(times > 0) & (times <= last.round(12))])
