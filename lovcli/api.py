"""What a script may use. `lovcli` exports these names; every other module is private."""

import datetime as dt
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lovcli.calibration.results import EVIDENCE, HISTORY, Fit, Result
from lovcli.errors import InputError
from lovcli.market.correlation import Pairs
from lovcli.products.book import Book
from lovcli.products.own_payoff import OwnPayoff, Payoff
from lovcli.progress import Observer
from lovcli.readers.correlations import read_pairs
from lovcli.readers.tables.source import Frame
from lovcli.risk import universe
from lovcli.risk.book.extras import TABLES, Extras
from lovcli.runs.config import read_saved
from lovcli.runs.fit import fit_model
from lovcli.runs.freshness import check_order, current_records, outdated_steps
from lovcli.runs.pipeline import execute, save_run
from lovcli.runs.request import Request, given_evidence, hash_chain, hash_evidence, in_order
from lovcli.runs.store.directory import CONFIG
from lovcli.runs.store.manifest import CHAIN, json_bytes
from lovcli.runs.store.reader import RunReader, as_stored, read_fit, read_results, read_run
from lovcli.runs.surface import Items, vol_surface
from lovcli.runs.universe import current_run, read_correlation, run_folders
from lovcli.settings import Settings, resolve_settings, with_default_model_for_evidence

if TYPE_CHECKING:
    from torch import nn

StrPath = str | PathLike[str]
Input = pd.DataFrame | StrPath
Overrides = Mapping[str, Any] | None


class _Books(ABC):
    """What one underlying's model and several can do alike. `settings` last for the one call."""

    _correlation: float | Input | None = None

    @property
    @abstractmethod
    def _models(self) -> "Sequence[_Pricing]": ...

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
        for name in names - {"book", *TABLES}:
            raise InputError(f"A book has no table {name!r}. Ask for {', '.join(TABLES)}.")
        runs = self._universe(settings, history, sensitivity)
        book = runs.read(_book_source(contracts))
        from lovcli.risk.book.price import price_book

        priced = price_book(runs, book, Extras(bounds, *(n in names for n in TABLES)), Observer())
        others = {name: as_stored(name, priced.tables[name]) for name in sorted(names - {"book"})}
        priced.tables["book"].attrs = json.loads(json_bytes(priced.summary))
        return priced.tables | others

    def explain(
        self,
        contracts: Input,
        since: "Model | Run | Universe",
        *,
        history: Input | None = None,
        settings: Overrides = None,
    ) -> pd.DataFrame:
        """The contracts' P&L since an earlier model, by its parts, as `lovcli explain` gives it.

        The table's `attrs` hold the summary, with its warnings.
        """
        from lovcli.risk.explain.day import open_days
        from lovcli.risk.explain.explain import explain_change

        if not isinstance(since, _Books):
            raise InputError(f"since is a {type(since).__name__}. Give a Model, Run or Universe.")
        if since._correlation is not None and since._correlation is not self._correlation:
            raise InputError("One correlation serves for both days. Give it to the later Universe.")
        earlier, later = since._universe(settings).members, self._universe(settings, history)
        explained = explain_change(*open_days(earlier, later, _book_source(contracts)))
        explained.tables["explain"].attrs = json.loads(json_bytes(explained.summary))
        return explained.tables["explain"]

    def _universe(
        self,
        settings: Overrides,
        history: Input | None = None,
        sensitivity: "nn.Module | None" = None,
    ) -> universe.Universe:
        models, given = self._models, self._correlation
        members = [each._member(settings, sensitivity is not None) for each in models]
        reading = universe.reading_for_a_book([each._saved for each in models], settings or {})
        correlation: float | Pairs | None = None
        if isinstance(given, pd.DataFrame):
            named = given if given.index.inferred_type == "integer" else given.rename_axis("name")
            correlation = read_pairs(Frame("the correlation DataFrame", named), reading)
        elif given is not None:
            correlation = read_correlation(Path(str(given)), reading)
        closes = None if history is None else _source(history, HISTORY)
        by_symbol = universe.by_symbol(members)
        return universe.Universe(by_symbol, reading, closes, correlation, sensitivity, settings)


class _Pricing(_Books):
    """The methods that a `Model` and a `Run` share."""

    _saved: Mapping[str, Any]
    """The nested settings that it was fitted with."""

    @property
    def _models(self) -> "Sequence[_Pricing]":
        return [self]

    @abstractmethod
    def _fit_under(self, settings: Settings) -> Fit:
        """What still holds under these settings, provided that it is enough to price with."""

    @abstractmethod
    def _member(self, overrides: Overrides, own_sensitivity: bool) -> universe.Member: ...

    def _opened(self, overrides: Overrides, own_sensitivity: bool) -> universe.Run:
        settings = universe.settings_for_a_book(self._saved, overrides or {})
        if own_sensitivity and not settings.model.has_dynamics:
            # The caller's sensitivity needs no calibration of the model's, and is always centred.
            own = {"model": {"kind": "lov", "sensitivity": {"learn": False}}}
            settings = resolve_settings(settings.model_dump(), own)
        return self._fit_under(settings), settings

    def price_payoff(
        self, payoff: Payoff, dates: Iterable[dt.date | str], *, settings: Overrides = None
    ) -> "pd.Series[Any]":
        """Prices and Greeks of a payoff that is a function of the spot today and on `dates`.

        It is given a NumPy array (1 + dates, paths). It returns what each path pays on the last
        date (paths,), or on every one of them (dates, paths).
        """
        from lovcli.risk.book.price import price_book

        runs = self._universe(settings)
        [(symbol, facts)] = runs.markets.facts.items()
        book = Book.of(OwnPayoff.on(payoff, dates, facts), symbol)
        table = price_book(runs, book, Extras(), Observer()).tables["book"]
        return table.iloc[0].drop(["terms", "status", "value"])

    def calibrate(self, sensitivity: "nn.Module", *, settings: Overrides = None) -> "nn.Module":
        """A copy of `sensitivity` fitted to the quotes, to pass to `price`."""
        from lovcli.calibration.calibrate import calibrate_own

        return calibrate_own(*self._opened(settings, own_sensitivity=True), sensitivity)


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

    def _member(self, overrides: Overrides, own_sensitivity: bool) -> universe.Member:
        return universe.Member.of(*self._opened(overrides, own_sensitivity))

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

    def _member(self, overrides: Overrides, own_sensitivity: bool) -> universe.Member:
        opened = partial(self._opened, overrides, own_sensitivity)
        facts = self._run.facts if self._run.has("ingest") else opened()[0].data.facts
        return universe.Member(facts, str(self._run.path), opened)

    def _fit_under(self, settings: Settings) -> Fit:
        return read_fit(current_run(self._run, settings))


class Universe(_Books):
    """One day's models of several underlyings, for a book that is on any of them, or on baskets.

    Each of `runs` is a `Model`, a `Run`, or the path of a run or of a batch's folder. `correlation`
    is a number, or a DataFrame or file with a matrix or pairs; else it comes from the closes.
    """

    def __init__(
        self,
        runs: Iterable[Model | Run | StrPath] | StrPath,
        correlation: float | Input | None = None,
    ) -> None:
        self._given, self._correlation = list[_Pricing](), correlation
        for each in [runs] if isinstance(runs, str | PathLike) else runs:
            if not isinstance(each, _Pricing | str | PathLike):
                raise InputError(f"runs holds a {type(each).__name__}. Give models or paths.")
            self._given += (
                [each] if isinstance(each, _Pricing) else map(Run, run_folders([Path(each)]))
            )
        universe.by_symbol([each._member(None, False) for each in self._given])

    @property
    def _models(self) -> Sequence[_Pricing]:
        return self._given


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
