"""The simulated parts of values in any scenario, on one batch of common random numbers.

Centring is for each name alone, so each takes its own walk and keeps its own smiles. Today's paths
are kept by name, so a scenario simulates only the names that it changes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from lovcli.arrays import Flags, Floats, Indices
from lovcli.cores import on_all_cores
from lovcli.engine.batches import Batches, sobol_batch_sizes
from lovcli.engine.device import to_numpy
from lovcli.engine.grid import around_dividends
from lovcli.engine.joint_shocks import JointShocks, joint_shocks
from lovcli.engine.models.base import Local, VolatilityModel
from lovcli.engine.shocks import N_REPLICATES, replicate_means, seed_from, with_control_variates
from lovcli.engine.simulation import (
    draw_sobol_shocks,
    frozen_centring,
    kept_paths,
    repricing_walk,
    simulate,
)
from lovcli.engine.state import KeptPaths, ProjectionTables
from lovcli.localvol.pde.grids import Timeline
from lovcli.pricing.basket_level import level_grid, level_paths
from lovcli.pricing.controlled import ControlBlocks, ControlTables, build_controls, controlled_shift
from lovcli.pricing.exercise_shift import (
    exercise_shift,
    has_exercise_shift,
    has_smoothed_cash,
    smoothed_cash,
)
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.scenario import TODAY, Scenario
from lovcli.pricing.timetable_shift import timetable_shift
from lovcli.pricing.trades import Trades
from lovcli.pricing.vix.index import VixOnPaths
from lovcli.products.basket import Basket
from lovcli.products.product import Product
from lovcli.products.vix import VixFuture

Payments = dict[tuple[int, int, str, float], Floats]
"""By a trade's row, and a payment's number, kind and time: its probability, its amount and its
present value, as (3, replicates)."""


class Use(Enum):
    """What values are for, which decides how much bias they may take on to have less noise."""

    PRICE = auto()
    """Payoffs are not smoothed, and only a note's shift comes from its gamma."""
    STEP_BIAS = auto()
    """Each jump in a payoff is smoothed, and a barrier's shift comes from its gamma too."""
    GREEKS = auto()
    """As for the step bias, and so does the shift of an option with early exercise."""


class Batch:
    """Sobol shocks for as many paths as fit in memory. Results are in money, by replicate.

    `refinement` is that of the PDE behind `timetable_shift`. `controls` are today's tables of the
    listed options whose shifts will be asked for, if the caller has them.
    """

    def __init__(
        self,
        trades: Trades,
        n_paths: int,
        generator: torch.Generator,
        use: Use = Use.PRICE,
        refinement: float = 2.0,
        controls: ControlBlocks | None = None,
    ) -> None:
        self._trades, self._today, self._symbols = trades, trades.pricer.grid, [*trades.pricers]
        self._use, self._smoothed = use, use is not Use.PRICE
        self._refinement, self._controls = refinement, controls
        self._models = model, *others = [pricer.model for pricer in trades.pricers.values()]
        self._shocks = draw_sobol_shocks(model, self._today, n_paths, generator, None, others)
        self._seed = seed_from(generator)
        vix_times = np.unique([c.t for c in trades.contracts if isinstance(c, VixFuture)])
        self._vix = VixOnPaths(model, self._today, vix_times, n_paths, self._seed)
        self._local_vol = Local(model.corridors)
        self._todays_paths: dict[int, KeptPaths] = {}
        self._todays_shocks: JointShocks | None = None
        self._centrings: dict[VolatilityModel, tuple[ProjectionTables, float]] = {}

    def values(
        self, scenario: Scenario, remainders: Flags, shifts: Flags, paying: Flags
    ) -> tuple[Floats, Payments]:
        """The flagged remainders and shifts (2, replicates, trades), and the flagged payments."""
        trades, contracts = self._trades, self._trades.contracts
        values, payments = np.zeros((2, N_REPLICATES, len(trades))), Payments()
        if trades.baskets:
            for places, level in self._levels(scenario, remainders | paying):
                for n in places[remainders[places]]:
                    values[0, :, n] = _by_replicate(self._cash(contracts[n], level))
                payments |= payments_on(level, trades, places[paying[places]])
            return values, payments

        model = scenario.models.get(self._symbols[0], self._models[0])
        centred = model.centred and not scenario.first_day_shock
        shifts = shifts & trades.can_move(centred) & (not model.is_local_vol)
        if (listed := shifts & trades.is_listed).any():
            values[1][:, listed] = self._listed_shifts(scenario, model, centred, listed)
        shifts = shifts & ~listed
        from_gamma = shifts & [_has_gamma_shift(c, self._use) for c in contracts]
        needs_local = remainders | (shifts & ~from_gamma) | (paying & model.is_local_vol)
        paths = local = self._observe(scenario, self._local_vol, needs_local)
        if not model.is_local_vol:
            paths = self._observe(
                scenario, model, shifts | paying, self._use is Use.GREEKS or bool(from_gamma.any())
            )

        def of_trade(n: int) -> Floats:
            contract, part, both = contracts[n], trades.solvable[n], np.zeros((2, N_REPLICATES))
            if remainders[n] or (shifts[n] and not from_gamma[n]):
                cash = self._cash(contract, local)
            if remainders[n]:
                both[0] = _by_replicate(cash) - (
                    _by_replicate(self._cash(part, local)) if part else 0
                )
            if from_gamma[n]:
                both[1] = _by_replicate(self._gamma_shift(contract, paths, centred))
            elif shifts[n]:
                shift = self._cash(contract, paths) - cash
                if centred:
                    # Any function of the final spot then has the same mean in both models.
                    controls = paths.control_variates(contract) - local.control_variates(contract)
                    shift = with_control_variates(shift, controls)
                both[1] = _by_replicate(shift)
            return both

        if simulated := np.flatnonzero(remainders | shifts).tolist():
            values[..., simulated] += np.stack(on_all_cores(of_trade, simulated), axis=-1)
        return values, payments_on(paths, trades, np.flatnonzero(paying))

    def observed(self) -> dict[int, SimulatedObservations]:
        """By each trade's place, today's paths of its underlying under the model."""
        every = np.ones(len(self._trades), bool)
        if not self._trades.baskets:
            return dict.fromkeys(range(len(every)), self._observe(TODAY, self._models[0], every))
        return {n: level for places, level in self._levels(TODAY, every) for n in places}

    def _cash(self, contract: Product, paths: SimulatedObservations) -> Tensor:
        """Discounted cash flows (paths,).

        On VIX, the spread over replicates takes in the regression's noise; the mean does not.
        """
        if self._use is Use.GREEKS and has_smoothed_cash(contract):
            return smoothed_cash(contract, paths.funded(contract.funding_spread))
        cash = contract.cash_flows(paths)
        if not isinstance(contract, VixFuture):
            return cash
        noisy = contract.cash_flows(replace(paths, vix_by_replicate=True))
        return noisy - noisy.mean() + cash.mean()

    def _gamma_shift(
        self, contract: Product, paths: SimulatedObservations, centred: bool
    ) -> Tensor:
        spread = contract.funding_spread
        if timetable := contract.timetable:
            tables, today = self._trades.gamma_tables, self._today.local_vol
            return timetable_shift(
                timetable, paths, centred, tables, today, self._refinement, spread
            )
        assert has_exercise_shift(contract)
        return exercise_shift(contract, paths.funded(spread), centred)

    def _listed_shifts(
        self, scenario: Scenario, model: VolatilityModel, centred: bool, chosen: Flags
    ) -> Floats:
        [grid], options = self._trades.grids(scenario), self._trades.options(chosen)
        shifts = np.zeros((N_REPLICATES, len(options)))
        # An option can expire during a delay.
        if len(live := np.flatnonzero(grid.timeline.index(options.t) > 0)):
            shocks, tables = self._shocks_of(scenario, model)
            paths = simulate(model, grid, shocks, tables, repricing_walk)
            blocks: Iterable[tuple[Indices, ControlTables]]
            blocks = self._controls or build_controls(grid, options[live])
            for block, controls in blocks:
                shifts[:, live[block]] = _by_replicate(controlled_shift(controls, paths, centred))
        return shifts

    def _observe(
        self, scenario: Scenario, model: VolatilityModel, chosen: Flags, with_excess: bool = False
    ) -> SimulatedObservations:
        """A single underlying's paths, for as long as the chosen contracts last."""
        if not chosen.any():
            return self._trades.unmoved_paths(scenario)
        [grid], calendar = self._trades.grids(scenario), self._today.timeline
        last = max(self._trades.contracts[n].t for n in np.flatnonzero(chosen).tolist())
        kept = np.arange(len(calendar.times)) <= max(calendar.index(np.array([last]))[0], 1)
        shocks, tables = self._shocks_of(scenario, model)
        _, log_spot, variance, excess = kept_paths(model, grid, shocks, kept, tables, with_excess)
        vix = self._vix.levels(model, grid, shocks, tables)
        return SimulatedObservations(
            grid, log_spot, variance, self._seed, vix, calendar, excess, self._smoothed
        )

    def _levels(
        self, scenario: Scenario, chosen: Flags
    ) -> Iterator[tuple[Indices, SimulatedObservations]]:
        """The chosen trades on each basket in turn, with that basket's level on the joint paths."""
        trades, grids = self._trades, self._trades.grids(scenario)
        kept, calendar = _dates_observed(trades)
        names, rises = self._joint_paths(scenario, kept)
        timeline = replace(calendar, times=grids[0].timeline.times[kept])
        at_peak = trades.correlation.shifted(scenario.correlation_shift).at_peak
        by_basket = dict[Basket, list[int]]()
        for n in np.flatnonzero(chosen).tolist():
            by_basket.setdefault(trades.baskets[n], []).append(n)
        for basket, places in by_basket.items():
            latest = max((trades.contracts[n] for n in places), key=attrgetter("start"))
            starts = latest.start_average.times if latest.start_average else [latest.start]
            level, by_name = level_paths(
                basket, names, at_peak, rises, calendar.index(np.array(starts)), timeline.steps
            )
            grid, (_, log_spot, variance, _) = level_grid(grids, timeline, level.spot), level
            paths = SimulatedObservations(
                grid,
                log_spot,
                variance,
                self._seed,
                calendar=calendar,
                smoothed=self._smoothed,
                names=by_name,
            )
            yield np.array(places), paths

    def _joint_paths(self, scenario: Scenario, kept: Flags) -> tuple[list[KeptPaths], Tensor]:
        """Return each name's paths, and the correlation's rise λ from each kept date."""
        trades, grids, n_names = self._trades, self._trades.grids(scenario), len(self._models)
        keeps_shocks = not (scenario.correlation_shift or scenario.delay)
        joint = self._todays_shocks if keeps_shocks else None
        # The first name's grids serve for all, since one rotation keeps the correlations.
        shocks = scenario.shocks(self._shocks, self._today, grids[0])
        if joint is None:
            correlation = trades.correlation.shifted(scenario.correlation_shift)
            joint = joint_shocks(shocks[:n_names], correlation, np.diff(grids[0].elapsed))
        if keeps_shocks and self._use is Use.GREEKS:  # which asks for them in many scenarios
            self._todays_shocks = joint
        others = torch.split(shocks[n_names:], [model.n_factors - 1 for model in self._models])

        def paths_of(name: int) -> KeptPaths:
            symbol, grid, spot = self._symbols[name], grids[name], joint.by_name[name, None]
            is_todays = keeps_shocks and grid is trades.pricers[symbol].grid
            is_todays &= symbol not in scenario.models
            if is_todays and name in self._todays_paths:
                return self._todays_paths[name]
            own = torch.cat([spot, others[name]]) if len(others[name]) else spot
            paths = kept_paths(scenario.models.get(symbol, self._models[name]), grid, own, kept)
            if is_todays:
                self._todays_paths[name] = paths
            return paths

        return [*map(paths_of, range(n_names))], joint.rises[np.flatnonzero(kept)[:-1]]

    def _shocks_of(
        self, scenario: Scenario, model: VolatilityModel
    ) -> tuple[Tensor, ProjectionTables | None]:
        """A single underlying's shocks, with today's centring if the scenario is to keep it."""
        tables, vol_ratio = None, 1.0
        if scenario.first_day_shock and not model.is_local_vol:
            if model not in self._centrings:
                self._centrings[model] = frozen_centring(model, self._today, self._shocks)
            tables, vol_ratio = self._centrings[model]
        [grid] = self._trades.grids(scenario)
        return scenario.shocks(self._shocks, self._today, grid, vol_ratio), tables


def draw_paths(
    trades: Trades,
    n_paths: int | list[int],
    generator: torch.Generator,
    use: Use = Use.PRICE,
    refinement: float = 2.0,
    controls: ControlBlocks | None = None,
) -> Batches[Batch]:
    """Common random numbers: so many paths, or batches of these sizes. See `Batch` for the rest."""
    sizes = n_paths if isinstance(n_paths, list) else batch_sizes(trades, n_paths)
    draw = partial(Batch, trades, use=use, refinement=refinement, controls=controls)
    return Batches(sizes, draw, generator)


def batch_sizes(trades: Trades, n_paths: int) -> list[int]:
    model, grid, n_names = trades.pricer.model, trades.pricer.grid, len(trades.pricers)
    n_kept = n_names * int(_dates_observed(trades)[0].sum()) if trades.baskets else 0
    return sobol_batch_sizes(model, grid, n_paths, n_names * grid.timeline.n_steps, n_kept)


def payments_on(paths: SimulatedObservations, trades: Trades, places: Indices) -> Payments:
    """The payments of the trades at these places. An amount is NaN if only its value is known."""
    payments = Payments()
    for n in places:
        for number, payment in enumerate(trades.contracts[n].payments(paths)):
            amount = payment.value * np.nan if payment.amount is None else payment.amount
            figures = [_by_replicate(x) for x in (payment.probability, amount, payment.value)]
            payments[int(trades.rows[n]), number, payment.kind, payment.t] = np.array(figures)
    return payments


def _dates_observed(trades: Trades) -> tuple[Flags, Timeline]:
    """The dates that baskets' payoffs see, as flags on all the dates and as a timeline.

    They are today, the contracts' own, and those around each dividend, whose drop is no return.
    """
    dividends = np.sum([p.grid.timeline.dividends for p in trades.pricers.values()], axis=0)
    timeline = Timeline(trades.pricer.grid.timeline.times, dividends)
    kept = around_dividends(timeline)
    kept[0] = True
    for contract in trades.only(~trades.is_certain).contracts:
        kept[timeline.index(np.array(contract.dates))] = True
        if contract.is_watched_between_dates:
            kept[: timeline.index(np.array([contract.t]))[0]] = True
    kept[1] |= kept.sum() == 1  # contracts that expire today still need a step
    return kept, Timeline(timeline.times[kept], dividends[np.flatnonzero(kept)[:-1]])


def is_priced_by_gamma(contract: Product) -> bool:
    """Whether a PDE's gamma gives the shift of its price, and not only that of its Greeks.

    A barrier option's is too sharp near the barrier for that: it can miss a tenth of the shift.
    """
    return contract.is_note and contract.timetable is not None


def _has_gamma_shift(contract: Product, use: Use) -> bool:
    """Whether a PDE's gamma gives its shift with no payoff sampled, and so with little noise."""
    if use is Use.PRICE:
        return is_priced_by_gamma(contract)
    return contract.timetable is not None or (use is Use.GREEKS and has_exercise_shift(contract))


def _by_replicate(samples: Tensor) -> Floats:
    return to_numpy(replicate_means(samples))
