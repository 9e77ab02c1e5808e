"""All that there is to learn path dependence from, as calibration and pricing take it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.calibration.history import Closes
from lovcli.calibration.results import QUOTES, STICKINESS, VIX_OPTIONS, Fit
from lovcli.calibration.simulator import Simulator
from lovcli.calibration.stickiness import StickinessTarget
from lovcli.calibration.targets import (
    AmericanQuotes,
    ContractQuotes,
    SimulatedQuotes,
    VixQuotes,
    is_fixed_by_smiles,
    why_out_of_reach,
    worth_fitting,
)
from lovcli.errors import InputError
from lovcli.localvol.arbitrage import contradictions
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.vanillas import ROUNDING, PdePrices, Quotes, Vanillas
from lovcli.market.parity import implied_futures
from lovcli.pricing.book import price_contracts
from lovcli.pricing.stickiness import StickinessMeter, skewed_maturities
from lovcli.pricing.trades import simulation_dates
from lovcli.pricing.vix.pricer import VixOptions, VixPricer, VixPrices
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.book import Book, read_book

# VIX futures this many times the surface's own, or as far under, are on another underlying.
_FOREIGN = 1.4


@dataclass(frozen=True)
class Evidence:
    """Seen on the surface of `simulator`. A part that was not given is None."""

    fit: Fit
    simulator: Simulator

    @cached_property
    def listed(self) -> Quotes:
        return self.fit.data.listed

    @cached_property
    def listed_local(self) -> PdePrices:
        if self.simulator.plain_local_vol is None:
            return self.fit.local.prices
        return pde_prices(self.simulator.local_vol, self.listed.options)

    @cached_property
    def movable(self) -> Flags:
        return self.simulator.model.can_move(self.listed.options, self.simulator.local_vol.carry)

    @cached_property
    def american(self) -> AmericanQuotes | None:
        rows, simulator = self.movable, self.simulator
        if not self.listed.options.may_exercise_early(simulator.local_vol.carry).any():
            return None
        grid, settings = simulator.grid(self.listed.options.t[rows]), simulator.settings.calibration
        contradictory = contradictions(self.fit.local.model.carry, self.listed)[rows]
        local = self.listed_local.of(rows)
        return AmericanQuotes(self.listed[rows], local, grid, settings, contradictory)

    @cached_property
    def closes(self) -> Closes | None:
        data = self.fit.data
        return None if data.closes is None else Closes(data.closes, data.facts)

    @cached_property
    def stickiness_target(self) -> StickinessTarget | None:
        """That of the settings. It reaches a year on any chain, since notes are priced that far."""
        aim = self.simulator.settings.model.skew_stickiness_for(self.fit.data.is_index)
        return self.stickiness_at(aim, max(self.listed.options.t.max(), 1.0))

    def stickiness_at(self, aim: float | None, years: float = 1.0) -> StickinessTarget | None:
        """Return a target out to so many years, unless there is no aim or no skew."""
        if aim is None or not (meter := self.stickiness_meter(years)):
            return None
        return StickinessTarget(meter, aim, self.simulator.settings.calibration)

    def stickiness_meter(self, years: float) -> StickinessMeter | None:
        if not len(maturities := skewed_maturities(self.simulator.local_vol, years)):
            return None
        dates = maturities
        if self.fit.data.vix_quotes is not None:  # whose tables the model may yet be given
            dates = np.append(dates, vix_dates(self.vix.options.t))
        return StickinessMeter(self.simulator.grid(dates[dates <= maturities[-1]]), maturities)

    @property
    def sensitivity_targets(self) -> dict[str, SimulatedQuotes]:
        """The simulated targets that are left to the sensitivity, by their sources' names.

        Tables take the VIX options, and dynamics take the stickiness. But a sensitivity that is
        fitted to quoted contracts must not spoil that.
        """
        model, contracts = self.simulator.model, self.contracts_target
        targets = {
            VIX_OPTIONS: None if model.vix_tables else self.vix_target,
            QUOTES: contracts,
            STICKINESS: self.stickiness_target if contracts or not model.dynamics else None,
        }
        return {name: target for name, target in targets.items() if target is not None}

    @cached_property
    def vix_quotes(self) -> pd.DataFrame:
        assert self.fit.data.vix_quotes is not None
        return self.fit.data.vix_quotes

    @cached_property
    def vix(self) -> VixOptions:
        options = Vanillas.from_frame(self.vix_quotes, american=False)
        discount = self.simulator.local_vol.carry.discount(options.t)
        return VixOptions(options, implied_futures(self.vix_quotes, discount), discount)

    @cached_property
    def vix_fitted(self) -> Flags:
        return worth_fitting(self.vix)

    @cached_property
    def vix_pricer(self) -> VixPricer:
        return VixPricer(self.vix, self.simulator.grid(vix_dates(self.vix.options.t)))

    def local_vix_prices(self, n_paths: int, seed: int) -> VixPrices:
        """Refuses options whose futures show them to be on another underlying's volatility."""
        local = self.vix_pricer.prices(
            self.simulator.without_path_dependence().model, n_paths, seed
        )
        ratio = float(np.median(self.vix.future / local.model_future))
        if not 1 / _FOREIGN < ratio < _FOREIGN:
            raise InputError(
                f"The VIX futures are {ratio:.2f} times what {self.fit.data.facts.symbol}'s "
                "options imply, so they are not on its volatility. Run again in a new folder, with "
                "the index's own chain or without --vix-options."
            )
        return local

    @cached_property
    def quoted(self) -> Book:
        assert self.fit.data.quoted is not None
        reading = self.simulator.settings.input
        return read_book(self.fit.data.quoted, reading, self.fit.market(), quoted=True)

    def out_of_reach(self, local: pd.DataFrame) -> list[str | None]:
        """Why no centred model can meet each quoted contract, from their local-vol prices."""
        noise: Floats = 3 * local["lv_std_error"].to_numpy() + ROUNDING
        rows = zip(self.quoted.contracts, self.quoted.quotes, local["lv_price"], noise, strict=True)
        return [
            why_out_of_reach(contract, *quote, price, slack, self.simulator.local_vol)
            for contract, quote, price, slack in rows
        ]

    @cached_property
    def vix_target(self) -> VixQuotes | None:
        if self.fit.data.vix_quotes is None:
            return None
        self.local_vix_prices(n_paths=1024, seed=0)
        rows, simulator = self.vix_fitted, self.simulator
        if not rows.any():
            return None
        bid, ask = (self.vix_quotes[side].to_numpy()[rows] for side in ("bid", "ask"))
        grid = simulator.grid(vix_dates(self.vix.options.t[rows]))
        return VixQuotes(self.vix[rows], bid, ask, grid, simulator.settings.calibration)

    @cached_property
    def contracts_target(self) -> ContractQuotes | None:
        if self.fit.data.quoted is None:
            return None
        book, simulator = self.quoted, self.simulator
        local = price_contracts(
            book.contracts, simulator.for_calibration().without_path_dependence().pricer
        )
        rows = [
            row
            for row, reason in enumerate(self.out_of_reach(local))
            if reason is None and not is_fixed_by_smiles(book.contracts[row], simulator.local_vol)
        ]
        if not rows:
            return None
        contracts, (bid, ask) = [book.contracts[row] for row in rows], np.array(book.quotes)[rows].T
        grid, settings = simulator.grid(simulation_dates(contracts)), simulator.settings.calibration
        return ContractQuotes(
            contracts, bid, ask, local["lv_price"].to_numpy()[rows], grid, settings
        )
