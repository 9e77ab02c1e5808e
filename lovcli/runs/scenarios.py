"""The scenarios that a book is asked for: files of them, the standard ones, or backtests' days."""

import datetime as dt
import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from lovcli.errors import InputError
from lovcli.localvol.greeks.bumps import after_split
from lovcli.localvol.model import LocalVol
from lovcli.market import roots
from lovcli.market.fixings import Market, given_actions
from lovcli.market.settings import InputSettings
from lovcli.market.shocks import Shock, Stress
from lovcli.products.book import Book
from lovcli.progress import with_progress
from lovcli.readers.scenarios import read_scenarios
from lovcli.readers.tables.headers import listed
from lovcli.readers.tables.source import Source
from lovcli.report.formats import counted
from lovcli.risk.book.extras import Scenarios
from lovcli.risk.explain.closes import closes_between, with_run_closes, years_between
from lovcli.risk.scenarios.markets import past_move
from lovcli.risk.universe import Universe
from lovcli.runs.config import read_saved
from lovcli.runs.store.directory import PRIVATE, SUMMARY
from lovcli.runs.store.files import starter_file
from lovcli.runs.store.reader import read_closes, read_fitted_surface, read_local_vol, read_run
from lovcli.runs.store.spreadsheet import from_csv
from lovcli.settings import resolve_settings

STANDARD_STRESSES = starter_file("configs/stresses.csv")
DAYS = "days.csv"
"""A backtest's table of the days that it fitted."""


def scenarios_from(
    sources: Sequence[Source], tables: Collection[str], universe: Universe, book: Book
) -> Scenarios | None:
    """With no source, a table `stress` is of the standard stresses."""
    if not sources:
        if "stress" not in tables:
            return None
        standard = read_scenarios(STANDARD_STRESSES, InputSettings(), (), universe.markets.today)
        return Scenarios(standard)
    folders = [source for source in sources if isinstance(source, Path) and source.is_dir()]
    if len(folders) == len(sources):
        return _past_days(folders, universe, book)
    if len(sources) > 1:
        raise InputError("--scenarios takes one file, or a backtest's folder for each underlying.")
    runs, today = [*universe.members], universe.markets.today
    return Scenarios(read_scenarios(sources[0], universe.reading, runs, today))


def _past_days(folders: Sequence[Path], universe: Universe, book: Book) -> Scenarios:
    """A stress for each trading day on which every name has a move."""
    symbols, today = book.symbols, universe.markets.today
    backtests = _backtests(folders, symbols)
    spans = {symbol: set(pairwise(days)) for symbol, (_, days) in backtests.items()}
    daily = sorted(
        (then, now)
        for then, now in set.intersection(*spans.values())
        if all(_is_one_day(universe.market(symbol), then, now) for symbol in symbols)
    )
    if not daily:
        raise InputError(
            f"{listed(map(str, folders))} has no two trading days in a row for {listed(symbols)}. "
            "Give a backtest of more days."
        )
    warnings = []
    if n_gaps := len(set.union(*spans.values())) - len(daily):
        warnings.append(
            f"The scenarios leave out {counted(n_gaps, 'move')} that took more than one trading "
            "day, or that another underlying's backtest lacks."
        )
    past = [span for span in daily if span[1] <= today]
    if not past:
        warnings.append(f"Every move is from after {today}, so they give no value at risk.")
    elif n_later := len(daily) - len(past):
        warnings.append(f"The scenarios leave out {counted(n_later, 'move')} from after {today}.")

    def stress(span: tuple[dt.date, dt.date]) -> Stress:
        moves = (_move(backtests[x][0], span, universe, x, book.horizon(x)) for x in symbols)
        return Stress(str(span[1]), tuple(moves))

    return Scenarios(with_progress(stress, past or daily, "past days"), bool(past), warnings)


def _backtests(
    folders: Sequence[Path], symbols: Sequence[str]
) -> dict[str, tuple[Path, list[dt.date]]]:
    """Return each symbol's folder, and the days that were fitted in it."""
    by_family = {}
    for folder in folders:
        if not all((folder / name).exists() for name in (f"{PRIVATE}/backtest", SUMMARY, DAYS)):
            raise InputError(
                f"--scenarios {folder} is no finished backtest. Give the --run-dir of `lovcli "
                "backtest`, or a file of scenarios."
            )
        try:
            symbol = json.loads((folder / SUMMARY).read_bytes())["symbol"]
            days = [*map(dt.date.fromisoformat, from_csv((folder / DAYS).read_bytes())["date"])]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} was edited or is damaged. Run its backtest again."
            ) from None
        if roots.key(symbol) in by_family:
            raise InputError(f"--scenarios has two backtests of {symbol}. Give one.")
        by_family[roots.key(symbol)] = folder, sorted(days)
    if missing := [symbol for symbol in symbols if roots.key(symbol) not in by_family]:
        raise InputError(
            f"--scenarios has no backtest of {listed(missing)}. Give one for each underlying."
        )
    return {symbol: by_family[roots.key(symbol)] for symbol in symbols}


def _is_one_day(market: Market, then: dt.date, now: dt.date) -> bool:
    later = market.facts.model_copy(update={"quote_date": now})
    earlier = replace(market, facts=market.facts.model_copy(update={"quote_date": then}))
    return len(closes_between(earlier, later)) == 1


def _move(
    folder: Path, span: tuple[dt.date, dt.date], universe: Universe, symbol: str, horizon: float
) -> Shock:
    """A split is no move, whether the backtest knew of it or today's run does."""

    def opened(day: dt.date) -> tuple[Market, LocalVol]:
        run = read_run(folder / str(day))
        model, settings = read_fitted_surface(run), resolve_settings(read_saved(run.path))
        if horizon > model.surface.last_listed:  # the long end takes time to work out
            model = read_local_vol(run)
        known = given_actions(run.facts, settings.history.splits, settings.market.dividends)
        actions = {(x.date, x.dividend > 0): x for x in (*known, *universe.actions(symbol))}
        market = Market(run.facts, model.carry.spot, read_closes(run))
        return replace(market, actions=tuple(actions.values())), model

    (before, earlier), (after, later) = map(opened, span)
    split = with_run_closes(after, before, earlier).factor_since(before.today)
    years = years_between(before.facts, after.facts)
    return past_move(symbol, earlier, after_split(later, 1 / split), years, horizon)
