"""What a script may use. `lovcli` exports these names; every other module is private."""

import datetime as dt
import json
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lovcli.calibration.results import EVIDENCE, HISTORY
from lovcli.errors import InputError
from lovcli.market.correlation import Pairs
from lovcli.products.book import Book
from lovcli.products.conditions import greater, lesser
from lovcli.products.own_payoff import OwnPayoff, SpotFunction
from lovcli.products.payoff import Level, Payoff, Payoffs
from lovcli.progress import Observer
from lovcli.readers.correlations import read_pairs
from lovcli.readers.tables.source import Frame
from lovcli.risk import universe
from lovcli.risk.book.extras import TABLES, Extras
from lovcli.runs.book import read_correlation, run_folders
from lovcli.runs.config import read_saved
from lovcli.runs.freshness import changed_settings, missing_steps, ready_for
from lovcli.runs.pipeline import execute, run_in_memory, save_run
from lovcli.runs.provenance import hashes_of_run, made_by, numbered
from lovcli.runs.request import Request, given_evidence, in_order
from lovcli.runs.scenarios import scenarios_from
from lovcli.runs.steps import BOOK
from lovcli.runs.store.manifest import json_bytes
from lovcli.runs.store.reader import RunReader, read_fit, read_run
from lovcli.runs.store.spreadsheet import from_csv, to_csv
from lovcli.runs.surface import Items, vol_surface
from lovcli.settings import Settings, resolve_settings, with_default_model_for_evidence

if TYPE_CHECKING:
    from torch import nn

__all__ = ["Level", "Model", "Payoff", "Run", "Universe", "fit", "greater", "lesser", "run"]

StrPath = str | PathLike[str]
Input = pd.DataFrame | StrPath
Spots = float | str | Mapping[str, float | str]
Overrides = Mapping[str, Any] | None


class _Books:
    """What one underlying's model and several can do alike. `settings` last for the one call."""

    _correlation: float | Input | None = None

    @property
    def _models(self) -> "Sequence[_Fitted]":
        raise NotImplementedError

    def price(
        self,
        contracts: Input,
        *,
        bounds: bool = False,
        history: Input | None = None,
        settings: Overrides = None,
        sensitivity: "nn.Module | None" = None,
        payoffs: Payoffs | None = None,
        spot: Spots | None = None,
    ) -> pd.DataFrame:
        """Return the contracts with their prices and Greeks, as `lovcli price --contracts` does.

        `sensitivity` replaces the model's own. It is called as `module(t, log_spot, log_level)` on
        tensors that broadcast, with logs taken relative to today's spot. The table's `attrs` hold
        the book's summary, with its warnings. `spot` is a price, a move such as "+2%", or those by
        symbol.
        """
        options: dict[str, Any] = {"bounds": bounds, "history": history, "settings": settings}
        options |= {"sensitivity": sensitivity, "payoffs": payoffs, "spot": spot}
        return self.book_tables(contracts, (), **options)["book"]

    def book_tables(
        self,
        contracts: Input,
        names: str | Iterable[str] = ("risk", "ladder"),
        *,
        bounds: bool = False,
        history: Input | None = None,
        settings: Overrides = None,
        sensitivity: "nn.Module | None" = None,
        payoffs: Payoffs | None = None,
        spot: Spots | None = None,
        scenarios: Input | Sequence[StrPath] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Return what `price` does, as `book`, with these other tables of the same command.

        `scenarios` is a table of shocks, or the folders of backtests. It adds the table `stress`.
        """
        names = {names} if isinstance(names, str) else set(names)
        if unknown := names - {"book", *TABLES}:
            raise InputError(f"A book has no table {min(unknown)!r}. Ask for {', '.join(TABLES)}.")
        runs = self._universe(settings, history, sensitivity)
        book, sources = runs.read(_book_source(contracts), payoffs), _scenario_sources(scenarios)
        spots = spot.items() if isinstance(spot, Mapping) else [("", spot)] * (spot is not None)
        runs.move_spots([f"{name}={size}".lstrip("=") for name, size in spots], book)
        extras = Extras(names, bounds, scenarios_from(sources, names, runs, book))
        from lovcli.risk.book.price import price_book

        priced = price_book(runs, book, extras, Observer())
        given = self._given_inputs(contracts, history, payoffs) | numbered("scenarios", sources)
        priced.summary.update(made_by([runs], book.symbols, given))
        names |= {"stress"} if sources else set()
        others = {name: from_csv(to_csv(priced.tables[name])) for name in sorted(names - {"book"})}
        priced.tables["book"].attrs = json.loads(json_bytes(priced.summary))
        return {"book": priced.tables["book"], **others}

    def explain(
        self,
        contracts: Input,
        since: "Model | Run | Universe",
        *,
        history: Input | None = None,
        settings: Overrides = None,
        payoffs: Payoffs | None = None,
    ) -> pd.DataFrame:
        """Return the contracts' P&L since an earlier model, by its parts, as `lovcli explain` does.

        The table's `attrs` hold the summary, with its warnings.
        """
        from lovcli.risk.explain.day import open_days
        from lovcli.risk.explain.explain import explain_change

        if not isinstance(since, _Books):
            raise InputError(f"since is a {type(since).__name__}. Give a Model, Run or Universe.")
        if since._correlation is not None and since._correlation is not self._correlation:
            raise InputError("One correlation serves for both days. Give it to the later Universe.")
        earlier, later = since._universe(settings).members, self._universe(settings, history)
        days = open_days(earlier, later, _book_source(contracts), payoffs)
        explained, given = explain_change(*days), self._given_inputs(contracts, history, payoffs)
        explained.summary.update(made_by(days, days[1].book.symbols, given))
        explained.tables["explain"].attrs = json.loads(json_bytes(explained.summary))
        return explained.tables["explain"]

    def _given_inputs(
        self, contracts: Input, history: Input | None, payoffs: object
    ) -> dict[str, object]:
        inputs = {"contracts": contracts, "history": history, "correlation": self._correlation}
        return {**inputs, "payoffs": payoffs}

    def _universe(
        self,
        settings: Overrides,
        history: Input | None = None,
        sensitivity: "nn.Module | None" = None,
    ) -> universe.Universe:
        models, given = self._models, self._correlation
        members = [model._member(settings, sensitivity is not None) for model in models]
        reading = universe.reading_for_a_book([model._saved for model in models], settings or {})
        correlation: float | Pairs | None = None
        if isinstance(given, pd.DataFrame):
            named = given if given.index.inferred_type == "integer" else given.rename_axis("name")
            correlation = read_pairs(Frame("the correlation DataFrame", named), reading)
        elif given is not None:
            correlation = read_correlation(Path(str(given)), reading)
        closes = None if history is None else _source(history, HISTORY)
        by_symbol = universe.by_symbol(members)
        return universe.Universe(by_symbol, reading, closes, correlation, sensitivity, settings)


class _Fitted(_Books):
    """One underlying's run, whether its files are in memory or in a folder."""

    def __init__(self, run: RunReader, saved: Mapping[str, Any], label: str) -> None:
        self._run, self._saved, self._label = run, saved, label

    @property
    def _models(self) -> "Sequence[_Fitted]":
        return [self]

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, each step's warnings included."""
        return deepcopy(self._run.summaries)

    def _member(self, overrides: Overrides, own_sensitivity: bool) -> universe.Member:
        opened = partial(self._opened, overrides, own_sensitivity)
        facts = self._run.facts if self._run.has("ingest") else opened()[0].data.facts
        return universe.Member(facts, self._label, opened, hashes_of_run(self._run))

    def _ready_to_price(self, settings: Settings) -> RunReader:
        return ready_for(BOOK, self._run, settings)

    def _opened(self, overrides: Overrides, own_sensitivity: bool) -> universe.Run:
        settings = universe.settings_for_a_book(self._saved, overrides or {})
        if own_sensitivity and not settings.model.has_dynamics:
            # The caller's sensitivity needs no calibration of the model's, and is always centred.
            centred = {"model": {"kind": "lov", "sensitivity": {"learn": False}}}
            settings = resolve_settings(settings.model_dump(), centred)
        return read_fit(self._ready_to_price(settings)), settings

    def price_payoff(
        self, payoff: SpotFunction, dates: Iterable[dt.date | str], *, settings: Overrides = None
    ) -> "pd.Series[Any]":
        """Return the prices and Greeks of a function of the spot today and on `dates`.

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
        """Return a copy of `sensitivity` fitted to the quotes, to pass to `price`."""
        from lovcli.calibration.calibrate import calibrate_own

        return calibrate_own(*self._opened(settings, own_sensitivity=True), sensitivity)


class Model(_Fitted):
    """A fitted model in memory, from `fit` or `Run.model`. No method changes it."""

    def __init__(self, run: RunReader, settings: Settings, inputs: Sequence[Path] = ()) -> None:
        super().__init__(run, settings.model_dump(), f"the model of {run.facts.symbol}")
        self._inputs = inputs

    @property
    def prices(self) -> pd.DataFrame:
        """The content of prices.csv."""
        return self.table("prices")

    def table(self, name: str) -> pd.DataFrame:
        """Return any table of a run directory, by its file's name without the extension."""
        if name not in (names := self._run.table_names):
            raise InputError(
                f"This model has no table {name!r}. It has {', '.join(sorted(names))}; and "
                "`book_tables` gives those of your own contracts."
            )
        return self._run.table(name)

    def surface(
        self, tenors: Items = None, deltas: Items = None, strikes: Items = None
    ) -> pd.DataFrame:
        """Return Black vols and forwards, at tenors such as `45d`, `3m` or a date.

        Deltas such as `25p`, `atm` and `25c` are Black's on the forward, undiscounted. Strikes are
        prices, or shares of the spot such as `70%`. The default is five deltas at each expiry.
        """
        return vol_surface(read_fit(self._run), tenors, deltas, strikes)

    def save(self, run_dir: StrPath) -> None:
        """Write a run directory, with its report, into a new or empty folder."""
        save_run(Path(run_dir), self._run, resolve_settings(self._saved), self._inputs)

    def _ready_to_price(self, settings: Settings) -> RunReader:
        """No command can bring a model in memory up to date, so the remedies differ."""
        if missing := missing_steps(BOOK, self._run.records, settings):
            if not (record := self._run.records.get(missing[0])):
                raise InputError("The model's run was not calibrated. Run `lovcli calibrate`.")
            changed = ", ".join(changed_settings(missing[0], record, settings.flat()))
            raise InputError(
                f"The model was fitted with another {changed}. To change that, call `lovcli.fit` "
                "with these settings."
            )
        return super()._ready_to_price(settings)


class Run(_Fitted):
    """A run directory as it stood when opened. Nothing here writes to it or prints."""

    def __init__(self, run_dir: StrPath) -> None:
        super().__init__(read_run(Path(run_dir)), read_saved(Path(run_dir)), str(Path(run_dir)))

    @property
    def prices(self) -> pd.DataFrame:
        """The content of prices.csv."""
        if not self._run.has("price"):
            raise InputError(f"{self._run.path} holds no prices. Run `lovcli price` there first.")
        return self._run.table("prices")

    @cached_property
    def model(self) -> Model:
        """The run read into memory, after which it no longer needs the folder."""
        settings = resolve_settings(self._saved)
        run = ready_for("calibrate", self._run, settings, asker="The model")
        without_page = run.only({name: x for name, x in run.records.items() if name != "report"})
        return Model(replace(run, held=without_page.verify()), settings)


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
        self._given, self._correlation = list[_Fitted](), correlation
        for given in [runs] if isinstance(runs, str | PathLike) else runs:
            if isinstance(given, _Fitted):
                self._given.append(given)
            elif isinstance(given, str | PathLike):
                self._given += map(Run, run_folders([Path(given)]))
            else:
                raise InputError(f"runs holds a {type(given).__name__}. Give models or paths.")
        universe.by_symbol([model._member(None, False) for model in self._given])

    @property
    def _models(self) -> Sequence[_Fitted]:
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
    evidence = {name: _source(source, name) for name, source in given if source is not None}
    several: Any = chain if isinstance(chain, list | tuple) and chain else [chain]
    sources = [_source(part, "chain") for part in several]
    parts: list[Path | Frame] = [part for part in sources if isinstance(part, Frame)]
    parts += in_order(part for part in sources if isinstance(part, Path))
    resolved = resolve_settings(settings or {})
    if evidence:
        resolved = with_default_model_for_evidence(resolved, settings or {})
    inputs = [file.absolute() for file in (*parts, *evidence.values()) if isinstance(file, Path)]
    return Model(run_in_memory(parts, evidence, resolved), resolved, inputs)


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


def _book_source(contracts: Input) -> pd.DataFrame | Path:
    return contracts if isinstance(contracts, pd.DataFrame) else Path(contracts)


def _scenario_sources(given: Input | Sequence[StrPath] | None) -> list[Path | Frame]:
    if isinstance(given, pd.DataFrame):
        return [_source(given, "scenarios")]
    return [*map(Path, [given] if isinstance(given, str | PathLike) else given or ())]


def _source(given: Input, name: str) -> Path | Frame:
    if isinstance(given, pd.DataFrame):
        return Frame(f"the {name} DataFrame", given)
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} is a {type(given).__name__}. Give a DataFrame or a file's path.")
    if not Path(given).is_file():
        raise InputError(f"There is no file {given}. Give {name} a DataFrame or a file's path.")
    return Path(given)
