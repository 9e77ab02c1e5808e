"""One underlying's part of a book: its own rows' prices, and its risk, with that of the baskets."""

from collections.abc import Collection, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lovcli.calibration.results import Result
from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import Bumps
from lovcli.market.calendar import DAY
from lovcli.pricing.book import price_contracts
from lovcli.pricing.cashflows import expected_payments
from lovcli.products.book import Book
from lovcli.progress import Observer
from lovcli.risk.book.baskets import BasketRows
from lovcli.risk.book.bounds import bound_prices
from lovcli.risk.book.extras import Extras
from lovcli.risk.book.hedge import Hedger
from lovcli.risk.book.steps import check_steps
from lovcli.risk.book.summary import summarise_ladder
from lovcli.risk.book_risk import BookRisk, greek_columns
from lovcli.risk.quoted_vols import QuotedVols, no_vol_bumps
from lovcli.risk.universe import Universe

_LONGEST_CLOSURE = 30 * DAY  # far more than any exchange has been shut for
_EXPOSURES = ("sticky_strike_delta", "hedge_delta", "market_vega", "sticky_strike_gamma")


class UnderlyingRows:
    """`rows` are its own, from 0. `risk` is of `all_rows`: those, and then the baskets'.

    Without `greeks` that is empty.
    """

    def __init__(
        self,
        universe: Universe,
        book: Book,
        symbol: str,
        baskets: Sequence[BasketRows],
        extras: Extras,
        greeks: bool,
    ) -> None:
        (self._fit, self._settings), self._extras = universe.run(symbol), extras
        self._symbol, self._simulator = symbol, universe.simulator(symbol)
        self._simulator_for = partial(universe.simulator_for, symbol)
        self.stickiness = self._settings.pricing.skew_stickiness_of(symbol)
        self.rows = book.rows_by_symbol.get(symbol, [])
        self._contracts = [book.contracts[row] for row in self.rows]
        self._bumps, self._hedger = self._bumps_and_hedger() if greeks else (Bumps(), None)
        rows, pricer_for = list(self.rows) if greeks else [], self._simulator.pricer
        self.risk = BookRisk([book.contracts[row] for row in rows], pricer_for, self._bumps)
        self._own = self.risk if greeks else None
        for each in (each for each in baskets if greeks and symbol in each.names):
            self.risk = self.risk.with_group(each.group(symbol))
            each.add_greeks(symbol, self.risk, first_row=len(rows))
            rows += each.rows
        self._step_warnings: list[str] = []
        self.all_rows = np.array(rows, np.intp)
        self.sizes = np.array(book.quantities)[self.all_rows]

    def prices(self, observer: Observer) -> Result[pd.DataFrame]:
        """Of its own rows, and indexed by them. The summary is that of the bounds."""
        simulator, contracts, summary = self._simulator, self._contracts, dict[str, Any]()
        table = self._own.table if self._own else price_contracts(contracts, simulator.pricer)
        table = simulator.with_plain_local_prices(table, contracts)
        last_expiry = self._fit.data.quotes["expiry"].max()
        table["extrapolated"] = [contract.expiry > last_expiry for contract in contracts]
        fit_errors = simulator.fit_noise.std_errors(contracts, simulator.pricer)
        if self._extras.bounds:
            so_far = table.assign(fit_std_error=fit_errors)
            bounds = bound_prices(contracts, so_far, self._fit, self._simulator_for, observer)
            table, summary = table.join(bounds.value), bounds.summary
        if simulator.fit_noise:
            table["fit_std_error"] = fit_errors
        steps = check_steps(contracts, table["lov_price"], self.rows, simulator)
        self._step_warnings = steps.summary["warnings"]
        return Result(table.join(steps.value).set_axis(self.rows), summary, {})

    def payments(self, wanted: Collection[int], prices: pd.DataFrame) -> pd.DataFrame | None:
        """Of the `wanted` rows of the book. The table's `row` is a position in `self.rows`."""
        own = {n for n, row in enumerate(self.rows) if row in wanted}
        if not own:
            return None
        pricer_for = self._simulator.pricer
        return expected_payments(self._contracts, own, prices.loc[self.rows], pricer_for)

    def risk_tables(self) -> Result[None]:
        """Those that were asked for. `row` counts from 1, and figures are for one contract."""
        risk, summary, tables = self.risk, dict[str, Any](), dict[str, pd.DataFrame]()
        warnings = self._step_warnings + (risk.missed_aims(self.all_rows) if self._own else [])
        if self._extras.exposures:
            greeks = greek_columns({name: risk.replicates(name) for name in _EXPOSURES})
            labels = {"row": self.all_rows + 1, "underlying": self._symbol}
            tables["exposures"] = pd.DataFrame(labels | greeks)
        if self._extras.risk:
            expiries = sorted(set(self._fit.data.quotes["expiry"]))
            vegas, totals = risk.vega_by_expiry(expiries, self.sizes)
            rows = self.all_rows[vegas["row"] - 1] + 1
            tables["risk"] = vegas.assign(row=rows, underlying=self._symbol)
            summary["vega_by_expiry"] = totals.to_dict("records")
            summary["vega_by_expiry_residual"], more = risk.vega_residual(
                expiries, self.sizes, self.all_rows
            )
            warnings += more
        if self._extras.ladder:
            tables["ladder"], summary["ladder"], more = self._ladder()
            warnings += more
        if self._hedger:
            hedge = self._hedger.hedge(risk, self.sizes, self._bumps)
            warnings += hedge.summary.pop("warnings")
            summary["hedge"], tables = hedge.summary, tables | hedge.tables
        return Result(None, summary | {"warnings": warnings}, tables)

    def _ladder(self) -> tuple[pd.DataFrame, dict[str, float], list[str]]:
        spots, vols = self._settings.pricing.spot_moves, self._settings.pricing.vol_moves
        warnings = []
        if any(vols) and not self._simulator.model.reads_surface:
            vols, kind = (0.0,), self._settings.model.kind
            warnings = [f"The ladder has no vol moves, as model.kind {kind} ignores the surface."]
        ladder = self.risk.ladder(self.sizes, sorted(set(product(spots, vols))))
        worst, more = summarise_ladder(ladder, self._simulator.local_vol)
        return ladder.assign(underlying=self._symbol), worst, warnings + more

    def _bumps_and_hedger(self) -> tuple[Bumps, Hedger | None]:
        data, extras, simulator = self._fit.data, self._extras, self._simulator
        expiries = list(data.quotes["expiry"]) if extras.risk or extras.hedge else ()
        next_day = data.facts.sessions(data.facts.quote_date + _LONGEST_CLOSURE)[0].day
        bumps = Bumps.of(simulator.local_vol, data.facts.years_to(next_day))
        if not simulator.model.reads_surface:
            if extras.hedge:
                raise InputError(
                    f"--hedge cancels vega, and model.kind {self._settings.model.kind} has none, "
                    "since it ignores the surface. Use a run of another model."
                )
            return no_vol_bumps(bumps, simulator.local_vol, expiries), None
        quoted = QuotedVols(simulator.local_vol, data.listed, self._settings.localvol)
        bumps = quoted.with_market_greeks(bumps, self.stickiness)
        bumps = bumps.with_slopes(quoted.vega_by_expiry(expiries))
        hedger = Hedger(data, simulator, quoted) if extras.hedge else None
        return bumps.with_slopes(hedger.bumps if hedger else {}), hedger
