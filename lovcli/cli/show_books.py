"""What the commands that value a book print: its prices, its P&L, and a backtest."""

from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from rich.text import Text

from lovcli.cli.options import Common
from lovcli.cli.process import Exit, worst_status
from lovcli.cli.terminal import Figures, Lines, Terminal, files, paragraphs, prose, table
from lovcli.products.book import Book
from lovcli.readers.books.words import level
from lovcli.readers.tables.cells import are_missing
from lovcli.report.days import PARTS
from lovcli.report.formats import MISSING, counted, money, number, share, unit_price
from lovcli.runs.backtest import BacktestRequest, execute_backtest
from lovcli.runs.book import BOOK_FILE, BookOutcome, BookRequest, execute_book, execute_explain
from lovcli.runs.steps import BOOK, PAGE

_TOTALS = {
    "value": "value",
    "hedge_delta": "hedge delta, in shares",
    "cash_hedge_delta": "hedge delta, in money",
    "sticky_strike_gamma": "sticky-strike gamma",
    "market_vega": "market vega, for a point",
    "overnight_theta": "overnight theta",
}
_BY_UNDERLYING = {
    "value": "value",
    "cash_hedge_delta": "hedge delta, money",
    "market_vega": "market vega",
    "overnight_theta": "overnight theta",
}
_ADVICE = "Hedge with hedge_delta and sticky_strike_gamma."
_REASON = (
    "delta and gamma hold local vol fixed, and on real days of SPX that delta hedged worse than "
    "Black's. So does model_delta, unless the model is fitted to a skew stickiness."
)

_LONGEST_NAME = 48  # of a scenario, beside two amounts in eighty columns
_BAR_WIDTH = 44  # what is left of eighty columns beside the names and the amounts


def show_book(request: BookRequest, common: Common) -> Exit:
    with closing(Terminal(common)) as terminal:
        priced = execute_book(request, terminal)
        advice = f"{_ADVICE} {_REASON}" if common.verbose else _ADVICE
        terminal.conclude(priced.summary, partial(_brief_book, request, priced, advice))
    return Exit.DONE


def _brief_book(request: BookRequest, priced: BookOutcome, advice: str, rows: int) -> Lines:
    summary, paths = priced.summary[BOOK], _paths(request, priced)
    stresses = priced.tables.get("stress")
    trades = _trades(priced.book, priced.table.head(rows))
    if (rest := len(priced.table) - rows) > 0:
        where = "the prices file has all" if paths["Prices"] else "--out FILE writes all"
        trades += prose(f"... and {rest:,} more; {where}.", "dim")
    remarks = [
        _widest_range(priced.table),
        *_remarks(summary),
        _unused_columns(priced),
        _struck_today(priced),
    ]
    remarks += [advice] if "hedge_delta_std_error" in priced.table else []
    return paragraphs(
        prose(_title(priced), "bold") + trades,
        _by_underlying(summary, rows) if "by_underlying" in summary else _totals(priced),
        [] if stresses is None else _stresses(stresses, summary, rows),
        [line for remark in remarks for line in prose(remark)] + files(paths),
    )


def _paths(request: BookRequest, priced: BookOutcome) -> dict[str, Path | None]:
    paths: dict[str, Path | None] = {"Prices": priced.kept_in and priced.kept_in / BOOK_FILE}
    for flag, path in request.outputs.items():
        paths["Prices" if flag == "--out" else flag.replace("-", " ").strip().capitalize()] = path
    if priced.kept_in and "report" in priced.summary:
        paths["Report"] = priced.kept_in / "report.html"
    return paths


def _title(priced: BookOutcome) -> str:
    summary = priced.summary[BOOK]
    contracts = counted(summary["contracts"], "contract")
    if "underlyings" in summary:
        names = counted(len(summary["underlyings"]), "underlying")
        return f"{contracts} on {names}, {summary['date']}"
    ingest = priced.summary["ingest"]
    return f"{contracts} on {ingest['symbol']}, {ingest['quote_date']} ({summary['grade']} fit)"


def _trades(book: Book, shown: pd.DataFrame) -> Lines:
    """A price is that of one contract, so that size times price is value."""
    rows, prices = range(len(shown)), shown["lov_price"].tolist()

    def like_prices(name: str) -> list[str]:
        return [*map(unit_price, shown[name], prices)]

    columns = {
        "row": [str(row + 1) for row in rows],
        "trade": [_trade(book, row, shown["status"].iloc[row]) for row in rows],
        "expiry": [_expiry(book, row) for row in rows],
    }
    if book.unknowns:
        columns["solved"] = [_solved(book, row, shown["solved"].iloc[row]) for row in rows]
    if book.is_sized:
        sizes = book.sizes[: len(shown)]
        columns["size"] = [number(x, ",.0f" if abs(x) >= 1e5 else ",.6g") for x in sizes]
    columns |= {"price": like_prices("lov_price"), "std error": like_prices("std_error")}
    if "low_std_error" in shown:
        columns |= {end: like_prices(end) for end in ("low", "high")}
    if book.is_sized:
        columns["value"] = [money(x, like=shown["value"].abs().max()) for x in shown["value"]]
    return table(columns, left=3, spare=["size", "expiry"])


def _trade(book: Book, row: int, status: str) -> str:
    if row in book.other_underlyings:
        return f"on {book.other_underlyings[row]}, not priced"
    trade, underlying = book.trades[row], book.underlyings[row]
    terms, name = trade.terms, trade.name.replace("_", " ")
    words = [underlying if isinstance(underlying, str) and book.symbols[1:] else ""]
    words += [{"average": "basket"}.get(b.kind, f"{b.kind}-of") if (b := trade.basket) else ""]
    words += [terms["exercise"].capitalize() if name == "vanilla" else name]
    if "sign" in terms:
        words += ["call" if terms["sign"] > 0 else "put"]
        words += [level(terms["strike"])] if "strike" in terms and not _is_solved(book, row) else []
    words += [] if status == "live" else [f"({status.replace('_', ' ')})"]
    return " ".join(filter(None, words))


def _is_solved(book: Book, row: int) -> bool:
    """Say whether the strike is solved for, in which case the trade holds only a trial value."""
    return row in book.unknowns and book.unknowns[row].term == "strike"


def _expiry(book: Book, row: int) -> str:
    has_one = row not in book.other_underlyings and book.trades[row].product.has_expiry
    return str(book.trades[row].expiry) if has_one else MISSING


def _solved(book: Book, row: int, cell: float | str) -> str:
    if row not in book.unknowns:
        return ""
    value = f"{float(cell[:-1]):.6g}%" if isinstance(cell, str) else f"{cell:.6g}"
    return f"{book.unknowns[row].term} {value}"


def _totals(priced: BookOutcome) -> Lines:
    summary = priced.summary[BOOK]
    if not (totals := summary.get("totals") or summary.get("partial_totals")):
        return prose("The book gives no quantities, so it has no values or totals.")
    errors = summary["total_std_errors"]
    bound = errors["value"]  # rows share their paths, so the error of their sum is only bounded
    keys = [key for key in _TOTALS if key in totals]

    def amount(figures: Figures, key: str) -> str:
        written = unit_price if "gamma" in key else money
        return written(figures[key], like=totals[key])

    columns = {
        "the book" if "totals" in summary else "the priced rows": [_TOTALS[key] for key in keys],
        "total": [amount(totals, key) for key in keys],
        "std error": ["≤ " * bool(key == "value" and bound) + amount(errors, key) for key in keys],
    }
    return table(columns)


def _by_underlying(summary: Figures, rows: int) -> Lines:
    names, totals = summary["by_underlying"], summary["totals"]
    more = [{"underlying": f"... and {len(names) - rows:,} more"}] if names[rows:] else []
    lines: list[Figures] = [*names[:rows], *more, {"underlying": "the book", **totals}]
    columns = {"underlying": [line["underlying"] for line in lines]} | {
        heading: [money(line[key], like=totals[key]) if key in line else "" for line in lines]
        for key, heading in _BY_UNDERLYING.items()
        if key in totals
    }
    return table(columns, spare=["overnight theta"])


def _stresses(stresses: pd.DataFrame, summary: Figures, rows: int) -> Lines:
    """A table that is cut short keeps the worst losses."""
    rest, largest = len(stresses) - rows, stresses["pnl"].abs().max()
    shown = stresses.nsmallest(rows, "pnl") if rest > 0 else stresses
    columns = {"scenario": [name[:_LONGEST_NAME] for name in shown["name"]]} | {
        heading: [money(x, like=largest) for x in shown[key]]
        for key, heading in {"pnl": "P&L", "std_error": "std error"}.items()
    }
    lines = table(columns) + prose(f"... and {rest:,} better ones." if rest > 0 else "", "dim")
    if "var" not in summary:
        return lines
    return lines + prose(
        f"One-day value at risk at {100 * summary['var_level']:g}%: {money(summary['var'])}, with "
        f"an expected shortfall of {money(summary['expected_shortfall'])}, from "
        f"{counted(summary['var_days'], 'day')}."
    )


def _unused_columns(priced: BookOutcome) -> str:
    unused = priced.summary[BOOK]["columns_not_used"]
    if "lov_price" in unused:  # the book is an earlier output, whose figures have been made again
        unused = [name for name in unused if name not in priced.table.loc[:, "european_price":]]
    return f"Columns not used: {', '.join(unused)}." if unused else ""


def _struck_today(priced: BookOutcome) -> str:
    """Tell of the rows that the book gave no start, since it would strike them afresh tomorrow."""
    now, given = (
        int((~are_missing(rows["start_date"])).sum()) if "start_date" in rows else 0
        for rows in (priced.table, priced.book.cells)
    )
    if now <= given:
        return ""
    return (
        f"Struck today: {counted(now - given, 'row')}. To keep that start, give the prices file, "
        "with its start_date and start_spot, as the next day's book."
    )


def _widest_range(table: pd.DataFrame) -> str:
    """Name the models at the ends of the widest range that `--bounds` found, if it found any."""
    if "low_std_error" not in table or not (widths := table["high"] - table["low"]).max() > 0:
        return ""
    row = int(widths.argmax())
    low, high = table[["low_model", "high_model"]].iloc[row]
    return f"Row {row + 1} has the widest range. Its low's model: {low}. Its high's model: {high}."


def _remarks(summary: Figures) -> list[str]:
    remarks = [
        f"What if: {x['underlying']} is at {number(x['spot'])}, a move of {x['spot_move']:+.2%}."
        for x in summary.get("moved_spots", ())
    ]
    if pairs := summary.get("correlations"):
        today, at_peak, down = (
            " to ".join(dict.fromkeys(f"{pick(x[key] for x in pairs):.3g}" for pick in (min, max)))
            for key in ("correlation", "at_peak", "down_20")
        )
        rises = f" It is {at_peak} at the peak, and {down} after a fall of 20%." * (down != at_peak)
        risk = summary.get("totals", {}).get("correlation_risk")
        worth = "" if risk is None else f" A point more adds {money(risk)}."
        remarks.append(f"Correlation: {today}, for {counted(len(pairs), 'pair')}.{rises}{worth}")
    if hedge := summary.get("hedge"):
        remarks.append(
            f"The hedge is {counted(hedge['options'], 'listed option')} and "
            f"{number(hedge['shares'])} shares, and costs {money(hedge['cost'])} in spreads."
        )
    if ladder := summary.get("ladder"):
        remarks.append(
            f"The ladder's worst P&L is {money(ladder['worst_pnl'])}, with the spot "
            f"{ladder['worst_spot_move']:+.0%} and vol {100 * ladder['worst_vol_move']:+g} points."
        )
    if floored := summary["floored"]:
        remarks.append(
            f"Simulation noise put {counted(floored, 'price')} under the least possible value, "
            "which is used instead. The `floored` column marks them."
        )
    return [*remarks, summary.get("note", "")]


def show_backtest(request: BacktestRequest, common: Common) -> Exit:
    """A day that is refused does not fail it. A fault or a missed `min_inside` does."""
    with closing(Terminal(common)) as terminal:
        summary = execute_backtest(request, terminal)
        terminal.conclude(summary, lambda rows: _backtest(request.each_day.run_dir, summary))
    return worst_status({day["status"] for day in summary["skipped"]} - {"refused"})


def show_explained(request: BookRequest, common: Common) -> Exit:
    with closing(Terminal(common)) as terminal:
        explained = execute_explain(request, terminal)
        brief = partial(_explained, request, explained.summary, explained.value["status"])
        terminal.conclude(explained.summary, brief)
    return Exit.DONE


def _explained(
    request: BookRequest, summary: Figures, statuses: "pd.Series[str]", rows: int
) -> Lines:
    totals = summary.get("totals") or summary["partial_totals"]
    title = f"P&L on {summary['symbol']}, from {summary['since']} to {summary['date']}"
    change = (
        f"The value went from {money(totals['value_before'])} to {money(totals['value'])}, "
        f"with {money(totals['cash'])} received in cash."
    )
    if counts := statuses[statuses != "live"].value_counts().to_dict():
        by_status = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        change += f" Rows that are not live: {by_status.replace('_', ' ')}."
    return paragraphs(
        prose(title, "bold") + prose(change),
        _pnl_by_underlying(summary["by_underlying"], rows) if "by_underlying" in summary else [],
        _waterfall(summary) + prose(f"The P&L's standard error is {number(summary['std_error'])}."),
        files({"Rows": request.outputs.get("--out"), "Report": request.outputs.get("--report")}),
    )


def _pnl_by_underlying(lines: list[Figures], rows: int) -> Lines:
    """A table that is cut short keeps the largest gains and losses."""
    if (rest := len(lines) - rows) > 0:
        lines = sorted(lines, key=lambda line: -abs(line["pnl"]))[:rows]
    columns = {
        "underlying": [line["underlying"] for line in lines],
        "P&L": [number(line["pnl"]) for line in lines],
        "unexplained": [number(line["unexplained"]) for line in lines],
    }
    more = f"... and {rest:,} smaller; --verbose shows all." if rest > 0 else ""
    return table(columns) + prose(more, "dim")


def _backtest(folder: Path, summary: Figures) -> Lines:
    worst, book = summary["worst_day"], summary.get("book")
    days = (
        f"{counted(summary['days'], 'day')} fitted and {len(summary['skipped'])} skipped. The "
        f"worst was {worst['date']}, with {share(worst['inside'])} inside bid and ask."
    )
    title = f"{summary['symbol']}, {summary['first']} to {summary['last']}"
    return paragraphs(
        prose(title, "bold") + prose(days),
        _hedges(summary) if summary.get("hedges") else [],
        prose("The book", "bold") + _waterfall(book) if book else [],
        files({"Report": folder / PAGE}),
    )


def _hedges(summary: Figures) -> Lines:
    hedges = summary["hedges"]
    best, gains = hedges["best_skew_stickiness"], hedges["gains"]
    columns = (
        {"delta": [row["delta"] for row in gains]}
        | {key: [number(row[key], "+.1%") for row in gains] for key in ("gain", "calls", "puts")}
        | {"95% interval": [_interval(row, "+.1%") for row in gains]}
    )
    return [
        *prose(f"Gain over Black's delta, in {counted(hedges['moves'], 'move')}", "bold"),
        *table(columns),
        *prose(
            f"Skew stickiness ended at {summary['last_skew_stickiness']:.2f}. The best in "
            f"hindsight was {number(best['estimate'])} ({_interval(best, '.2f')})."
        ),
    ]


def _interval(figures: Figures, pattern: str) -> str:
    if figures["low"] is None:
        return "too few days for an interval"
    return f"{number(figures['low'], pattern)} to {number(figures['high'], pattern)}"


def _waterfall(summary: Figures) -> Lines:
    """Each part's bar starts where the last one ended."""
    totals = summary.get("totals") or summary["partial_totals"]
    ends = np.cumsum([0.0, *(totals[part] for part in PARTS)])
    spans = dict(zip(PARTS, pairwise(ends), strict=True))
    spans |= {name: (0.0, totals[name]) for name in ("pnl", "predicted")}
    low, high = np.min([*spans.values()]), np.max([*spans.values()])
    lines, width = [], max(len(number(totals[name])) for name in spans)
    for name, span in spans.items():
        left, right = sorted(round(_BAR_WIDTH * (x - low) / (high - low or 1)) for x in span)
        mark, colour = ("+", "green") if totals[name] > 0 else ("-", "red")
        bar = Text(" " * left + (mark * (right - left) or "|"), colour if name in PARTS else "blue")
        label = ("P&L" if name == "pnl" else name).ljust(max(map(len, spans)))
        lines.append(Text.assemble((label, "cyan"), f"  {number(totals[name]):>{width}}  ", bar))
    if summary["explained"] is not None:
        lines.append(Text(f"The Greeks explain {summary['explained']:.1%} of the rows' P&L."))
    if "partial_totals" in summary:
        lines.append(Text("These totals leave out the rows that are blank.", "yellow"))
    return lines
