"""The days that a backtest's files hold."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.readers.chain.load import split_by_day
from lovcli.readers.tables.headers import listed
from lovcli.readers.vendors.records import Records
from lovcli.runs.request import check_chain_exists, in_order
from lovcli.settings import Settings


@dataclass
class DailyChains:
    symbol: str = roots.UNNAMED
    by_day: dict[dt.date, list[Path | Records]] = field(default_factory=dict)
    """The parts of each day's chain, oldest day first."""
    unreadable: dict[Path, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def find_days(
    files: Sequence[Path], settings: Settings, first: dt.date | None, last: dt.date | None
) -> DailyChains:
    """A file of many days is read once, here. A file that cannot be read is only noted."""
    found, symbols = DailyChains(), dict[str, str]()
    for file in in_order(files):
        check_chain_exists(file)
        try:
            symbol, days, warnings = split_by_day(file, settings.input, settings.market)
        except InputError as error:
            found.unreadable[file] = str(error)
            continue
        symbols |= {roots.family(symbol): symbol} if symbol else {}
        found.warnings += warnings
        for day, part in days.items():
            found.by_day.setdefault(day, []).append(part)
    if not found.by_day:
        raise InputError(next(iter(found.unreadable.values())))
    if len(symbols) > 1:
        raise InputError(
            f"The files hold {listed(symbols.values())}, and a backtest is of one underlying. "
            "Choose one with --symbol."
        )
    held = sorted(found.by_day)
    wanted = [day for day in held if (first or day) <= day <= (last or day)]
    if not wanted:
        raise InputError(
            f"The files hold {held[0]} to {held[-1]}, and none of those days is asked for. Correct "
            "--from and --to."
        )
    found.symbol = next(iter(symbols.values()), found.symbol)
    found.by_day = {day: found.by_day[day] for day in wanted}
    return found
