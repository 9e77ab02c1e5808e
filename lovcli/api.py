"""What a script may use. `lovcli` exports these names; every other module is private."""

import datetime as dt
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lovcli.core.book.price import Extras, price_book, read_with_history, settings_for_a_book
from lovcli.core.fit import fit_model
from lovcli.core.observer import Observer
from lovcli.core.settings import Settings, resolve_settings, with_default_model_for_evidence
from lovcli.core.values import EVIDENCE, HISTORY, Fit, Result
from lovcli.core.vol_surface import Items, vol_surface
from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.market.tables.source import Frame
from lovcli.products.book import Book
from lovcli.products.own_payoff import OwnPayoff, Payoff
from lovcli.runs.book import current_run
from lovcli.runs.config.settings import read_saved
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request, given_evidence, hash_chain, hash_evidence, in_order
from lovcli.runs.save import save_run
from lovcli.runs.steps.freshness import check_order, current_records, outdated_steps
from lovcli.runs.store.directory import CONFIG
from lovcli.runs.store.fitted import as_stored, read_fit, read_results
from lovcli.runs.store.manifest import CHAIN, json_bytes
from lovcli.runs.store.reader import RunReader, read_run

if TYPE_CHECKING:
    from torch import nn

StrPath = str | PathLike[str]
Input = pd.DataFrame | StrPath
Overrides = Mapping[str, Any] | None
_BOOK_TABLES = Extras._fields[1:]


class _Pricing(ABC):
    """The methods that a `Model` and a `Run` share. `settings` last for the one call."""

    _saved: Mapping[str, Any]
    """The nested settings that it was fitted with."""

    @abstractmethod
    def _fit_under(self, settings: Settings) -> Fit:
        """What still holds under these settings, provided that it is enough to price with."""

    def price(
        self,
        contracts: Input,
        *,
        bounds: bool = False,
        history: Input | None = None,
        settings: Overrides = None,
        sensitivity: "nn.Module | None" = None,
    ) -> pd.DataFrame:
        """The contracts with their prices and Greeks, as `lovcli price --contracts` gives them.

        `sensitivity` replaces the model's own. It is called as `module(t, log_spot, log_level)` on
        tensors that broadcast, with logs taken relative to today's spot. The table's `attrs` hold
        the book's summary, with its warnings.
        """
        return self.book_tables(
            contracts,
            (),
            bounds=bounds,
            history=history,
            settings=settings,
            sensitivity=sensitivity,
        )["book"]

    def book_tables(
        self,
        contracts: Input,
        names: str | Iterable[str] = ("risk", "ladder"),
        *,
        bounds: bool = False,
        history: Input | None = None,
        settings: Overrides = None,
        sensitivity: "nn.Module | None" = None,
    ) -> dict[str, pd.DataFrame]:
        """What `price` gives, as `book`, and these other tables of `lovcli price --contracts`."""
        names = {names} if isinstance(names, str) else set(names)
        for name in names - {"book", *_BOOK_TABLES}:
            raise InputError(f"A book has no table {name!r}. Ask for {', '.join(_BOOK_TABLES)}.")
        resolved, reading = self._settings(settings, own_sensitivity=sensitivity is not None)
        fitted = self._fit_under(resolved)
        source = _book_source(contracts)
        given = None if history is None else _source(history, HISTORY)
        book, closes = read_with_history(source, given, fitted, resolved, reading)
        extras = Extras(bounds, *(name in names for name in _BOOK_TABLES))
        priced = price_book(fitted, resolved, book, extras, Observer(), sensitivity, closes)
        others = {name: as_stored(name, priced.tables[name]) for name in sorted(names - {"book"})}
        priced.tables["book"].attrs = json.loads(json_bytes(priced.summary))
        return priced.tables | others

    def explain(
        self,
        contracts: Input,
        since: "Model | Run",
        *,
        history: Input | None = None,
        settings: Overrides = None,
    ) -> pd.DataFrame:
        """The contracts' P&L since an earlier model, by its parts, as `lovcli explain` gives it.

        The table's `attrs` hold the summary, with its warnings.
        """
        from lovcli.core.days.day import open_days
        from lovcli.core.days.explain import explain_change

        if not isinstance(since, _Pricing):
            raise InputError(f"since is a {type(since).__name__}. Give a Model or a Run.")
        then, _ = since._settings(settings, own_sensitivity=False)
        now, reading = self._settings(settings, own_sensitivity=False)
        runs = (since._fit_under(then), then), (self._fit_under(now), now)
        given = None if history is None else _source(history, HISTORY)
        explained = explain_change(*open_days(*runs, _book_source(contracts), given, reading))
        explained.tables["explain"].attrs = json.loads(json_bytes(explained.summary))
        return explained.tables["explain"]

    def price_payoff(
        self, payoff: Payoff, dates: Iterable[dt.date | str], *, settings: Overrides = None
    ) -> "pd.Series[Any]":
        """Prices and Greeks of a payoff that is a function of the spot today and on `dates`.

        It is given a NumPy array (1 + dates, paths). It returns what each path pays on the last
        date (paths,), or on every one of them (dates, paths).
        """
        resolved, _ = self._settings(settings, own_sensitivity=False)
        fitted = self._fit_under(resolved)
        book = Book.of(OwnPayoff.on(payoff, dates, fitted.data.facts))
        table = price_book(fitted, resolved, book, Extras(), Observer()).tables["book"]
        return table.iloc[0].drop(["terms", "status", "value"])

    def calibrate(self, sensitivity: "nn.Module", *, settings: Overrides = None) -> "nn.Module":
        """A copy of `sensitivity` fitted to the quotes, to pass to `price`."""
        from lovcli.core.own_sensitivity import calibrate_own

        resolved, _ = self._settings(settings, own_sensitivity=True)
        return calibrate_own(self._fit_under(resolved), resolved, sensitivity)

    def _settings(
        self, overrides: Overrides, own_sensitivity: bool
    ) -> tuple[Settings, InputSettings]:
        settings, reading = settings_for_a_book(self._saved, overrides or {})
        if own_sensitivity and not settings.model.has_dynamics:
            # The caller's sensitivity needs no calibration of the model's, and is always centred.
            own = {"model": {"kind": "lov", "sensitivity": {"learn": False}}}
            settings = resolve_settings(settings.model_dump(), own)
        return settings, reading


class Model(_Pricing):
    """A fitted model in memory, from `fit` or `Run.model`. No method changes it."""

    def __init__(
        self,
        fitted: Fit,
        settings: Settings,
        results: Mapping[str, Result[object]],
        hashes: Mapping[str, Mapping[str, str]],
        inputs: Sequence[Path] = (),
    ) -> None:
        self._fit = replace(fitted, summary=json.loads(json_bytes(fitted.summary)))
        self._saved, self._results = settings.model_dump(), results
        self._hashes, self._inputs = hashes, inputs

    @property
    def summary(self) -> dict[str, Any]:
        """As summary.json, each step's warnings included."""
        return deepcopy(dict(self._fit.summary))

    @property
    def prices(self) -> pd.DataFrame:
        """As prices.csv."""
        return self.table("prices")

    def table(self, name: str) -> pd.DataFrame:
        """Any table of a run directory, by its file's name without the extension."""
        tables = {key: each for step in self._results.values() for key, each in step.tables.items()}
        if name not in tables:
            raise InputError(
                f"This model has no table {name!r}. It has {', '.join(sorted(tables))}; and "
                "`book_tables` gives those of your own contracts."
            )
        return as_stored(name, tables[name])

    def surface(
        self, tenors: Items = None, deltas: Items = None, strikes: Items = None
    ) -> pd.DataFrame:
        """Black vols and forwards, at tenors such as `45d`, `3m` or a date.

        Deltas such as `25p`, `atm` and `25c` are Black's on the forward, undiscounted. Strikes are
        prices, or shares of the spot such as `70%`. The default is five deltas at each expiry.
        """
        return vol_surface(self._fit, tenors, deltas, strikes)

    def save(self, run_dir: StrPath) -> None:
        """Write a run directory, with its report, into a new or empty folder."""
        settings = resolve_settings(self._saved)
        save_run(Path(run_dir), settings, self._results, self._hashes, self._inputs)

    def _fit_under(self, settings: Settings) -> Fit:
        outdated = outdated_steps(resolve_settings(self._saved), settings)
        summary = {name: each for name, each in self._fit.summary.items() if name not in outdated}
        needed = "calibrate" if settings.model.needs_calibration else "localvol"
        if needed in outdated:
            raise InputError(
                f"The model was fitted with another {outdated[needed]}. To change that, call "
                "`lovcli.fit` with these settings."
            )
        if needed not in summary:
            raise InputError("The model's run was not calibrated. First run `lovcli calibrate`.")
        calibration = self._fit.calibration if "calibrate" in summary else None
        return replace(self._fit, calibration=calibration, summary=summary)


class Run(_Pricing):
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

    @cached_property
    def model(self) -> Model:
        """The run read into memory, after which it no longer needs the folder."""
        settings, records = resolve_settings(self._saved), self._run.records
        check_order("calibrate", records, settings, asker="The model")
        run = RunReader(self._run.path, current_records(records, settings.flat()))
        fitted = read_fit(run)
        hashes = {step: record.made_from.sources for step, record in run.records.items()}
        return Model(fitted, settings, read_results(run, fitted), hashes)

    def _fit_under(self, settings: Settings) -> Fit:
        return read_fit(current_run(self._run, settings))


def fit(
    chain: Input | Sequence[Input],
    settings: Overrides = None,
    *,
    history: Input | None = None,
    vix_options: Input | None = None,
    quotes: Input | None = None,
) -> Model:
    """Do what `lovcli run` does, in memory. A chain that comes in parts is a list of them."""
    given = zip(EVIDENCE, (history, vix_options, quotes), strict=True)
    evidence = {name: _source(each, name) for name, each in given if each is not None}
    sources = [_source(each, "chain") for each in _as_list(chain)]
    parts: list[Path | Frame] = [each for each in sources if isinstance(each, Frame)]
    parts += in_order(each for each in sources if isinstance(each, Path))
    resolved = resolve_settings(settings or {})
    if evidence:
        resolved = with_default_model_for_evidence(resolved, settings or {})
    hashes = {CHAIN: hash_chain(parts, resolved)} | hash_evidence(evidence, resolved)
    inputs = [each.absolute() for each in (*parts, *evidence.values()) if isinstance(each, Path)]
    fitted, results = fit_model(parts, evidence, resolved)
    return Model(fitted, resolved, results, dict.fromkeys(results, hashes), inputs)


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


def _as_list(chain: Input | Sequence[Input]) -> list[Any]:
    return list(chain) if isinstance(chain, list | tuple) and chain else [chain]


def _book_source(contracts: Input) -> pd.DataFrame | Path:
    return contracts if isinstance(contracts, pd.DataFrame) else Path(contracts)


def _source(given: Input, name: str) -> Path | Frame:
    if isinstance(given, pd.DataFrame):
        return Frame(f"the {name} DataFrame", given)
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} is a {type(given).__name__}. Give a DataFrame or a file's path.")
    if not Path(given).is_file():
        raise InputError(f"There is no file {given}. Give {name} a DataFrame or a file's path.")
    return Path(given)
