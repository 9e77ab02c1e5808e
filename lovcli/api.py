"""What a script may use. `lovcli` exports these names; every other module is private."""

import datetime as dt
import json
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lovcli.core.book.price import Extras, price_book, settings_for_a_book, unused_history
from lovcli.core.observer import Observer
from lovcli.core.settings import Settings, resolve_settings
from lovcli.errors import InputError
from lovcli.market.history import read_history
from lovcli.market.settings import InputSettings
from lovcli.products.book import Book, read_book
from lovcli.products.own_payoff import OwnPayoff, Payoff
from lovcli.runs.book import current_run
from lovcli.runs.config.settings import read_saved
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, given_evidence
from lovcli.runs.store.directory import CONFIG
from lovcli.runs.store.fitted import read_fit
from lovcli.runs.store.manifest import json_bytes
from lovcli.runs.store.reader import read_run

if TYPE_CHECKING:
    from torch import nn

StrPath = str | PathLike[str]
Overrides = Mapping[str, Any] | None


class Run:
    """A run directory as it stood when opened. Nothing here writes to it or prints."""

    def __init__(self, run_dir: StrPath) -> None:
        self._run = read_run(Path(run_dir))
        self._saved = read_saved(self._run.path / CONFIG)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, each step's warnings included."""
        return {step: self._run.summary(step) for step in self._run.records}

    @property
    def prices(self) -> pd.DataFrame:
        """The content of prices.csv."""
        if not self._run.has("price"):
            raise InputError(f"{self._run.path} holds no prices. Run `lovcli price` there first.")
        return self._run.read_csv("prices.csv")

    def price(
        self,
        contracts: pd.DataFrame | StrPath,
        *,
        bounds: bool = False,
        history: StrPath | None = None,
        settings: Overrides = None,
        sensitivity: "nn.Module | None" = None,
    ) -> pd.DataFrame:
        """The contracts with their prices and Greeks, as `lovcli price --contracts` gives them.

        `sensitivity` replaces the run's own. It is called as `module(t, log_spot, log_level)` on
        tensors that broadcast, with logs taken relative to today's spot. The table's `attrs` hold
        the book's summary, with its warnings.
        """
        resolved, reading = self._settings(settings, own_sensitivity=sensitivity is not None)
        run, closes, remarks = read_fit(current_run(self._run, resolved)), None, list[str]()
        if history is not None:
            given = read_history(Path(history), reading, run.data.facts)
            closes, remarks = given.closes, list(given.warnings)
        source = contracts if isinstance(contracts, pd.DataFrame) else Path(contracts)
        market = run.market(closes)
        book = read_book(source, reading, market)
        priced = price_book(run, resolved, book, Extras(bounds), Observer(), sensitivity, closes)
        if history is not None:
            priced.summary["warnings"] += remarks + unused_history(market, resolved)
        priced.table.attrs = json.loads(json_bytes(priced.summary))
        return priced.table

    def price_payoff(
        self, payoff: Payoff, dates: Iterable[dt.date | str], *, settings: Overrides = None
    ) -> "pd.Series[Any]":
        """Prices and Greeks of a payoff that is a function of the spot today and on `dates`.

        It is given a NumPy array (1 + dates, paths). It returns what each path pays on the last
        date (paths,), or on every one of them (dates, paths).
        """
        resolved, _ = self._settings(settings, own_sensitivity=False)
        run = read_fit(current_run(self._run, resolved))
        book = Book.of(OwnPayoff.on(payoff, dates, run.data.facts))
        table = price_book(run, resolved, book, Extras(), Observer()).table
        return table.iloc[0].drop(["status", "value"])

    def calibrate(self, sensitivity: "nn.Module", *, settings: Overrides = None) -> "nn.Module":
        """A copy of `sensitivity` fitted to the run's quotes, to pass to `price`."""
        from lovcli.core.own_sensitivity import calibrate_own

        resolved, _ = self._settings(settings, own_sensitivity=True)
        return calibrate_own(read_fit(current_run(self._run, resolved)), resolved, sensitivity)

    def _settings(
        self, overrides: Overrides, own_sensitivity: bool
    ) -> tuple[Settings, InputSettings]:
        settings, reading = settings_for_a_book(self._saved, overrides or {})
        if own_sensitivity and not settings.model.has_dynamics:
            # The caller's sensitivity needs no calibration of the run's, and is always centred.
            own = {"model": {"kind": "lov", "sensitivity": {"learn": False}}}
            settings = resolve_settings(settings.model_dump(), own)
        return settings, reading


def run(
    chain: StrPath,
    run_dir: StrPath,
    settings: Overrides = None,
    *,
    history: StrPath | None = None,
    vix_options: StrPath | None = None,
    quotes: StrPath | None = None,
    warm_start: StrPath | None = None,
    force: bool = False,
) -> Run:
    """Do what `lovcli run` does. `settings` is nested as in YAML: `{"market": {"rate": 0.04}}`."""
    request = Request(
        Path(run_dir),
        chain=Path(chain),
        overrides=settings or {},
        evidence=given_evidence(history, vix_options, quotes),
        warm_start=None if warm_start is None else Path(warm_start),
        force=force,
    )
    execute(request)
    return Run(run_dir)
