"""The commands that work across days, and the one that hands a run's vols to another system."""

import datetime as dt
from pathlib import Path
from typing import Annotated

from typer import Argument

from lovcli.cli import options
from lovcli.cli.exits import Exit, say
from lovcli.cli.options import FILES, Common, Engine, option
from lovcli.errors import InputError


def backtest(
    chains: Annotated[
        list[Path], Argument(metavar="CHAIN...", help="Chain files, each of one or many dates.")
    ],
    run_dir: options.RunDir,
    market: options.Market,
    learning: options.Learning,
    common: Common,
    engine: Engine,
    first: Annotated[str | None, option("--from", "DATE", "The first day.")] = None,
    last: Annotated[str | None, option("--to", "DATE", "The last day.")] = None,
    contracts: Annotated[
        Path | None, option("--contracts", "FILE", "Mark and explain this book on every day.")
    ] = None,
    model_delta: Annotated[
        bool, option("--model-delta", None, "Test model_delta too, which may need a simulation.")
    ] = False,
    force: options.Force = False,
) -> Exit:
    """Fit every quote date in turn, and measure how the hedges did."""
    from lovcli.cli.pipes import spooling
    from lovcli.cli.show_days import show_backtest
    from lovcli.runs.backtest.execution import BacktestRequest
    from lovcli.runs.request import Request

    overrides = common.overrides(market.flags | engine.flags)
    ends = _day("--from", first), _day("--to", last)
    with spooling(overrides) as spooled:
        each_day = Request(
            run_dir,
            overrides=overrides,
            config=common.config,
            evidence=spooled(learning.evidence),
            warm_start=learning.warm_start,
            force=force,
            strict=common.strict,
            **spooled({"chain": tuple(chains), **market.files}),
        )
        request = BacktestRequest(each_day, *ends, spooled(contracts), model_delta)
        return show_backtest(request, common)


def explain(
    run_dir: Annotated[list[Path], option("--run-dir", "DIR", "The later run, runs or batch.")],
    since: Annotated[list[Path], option("--since", "DIR", "The earlier run, runs or batch.")],
    contracts: Annotated[Path, option("--contracts", "FILE", "The book, as of the earlier run.")],
    common: Common,
    engine: Engine,
    out: Annotated[
        Path | None, option("--out", "FILE.csv", "Each row's P&L and its parts.", FILES)
    ] = None,
    report: Annotated[
        Path | None,
        option("--report", "FILE.html", "The waterfall and the rows, as a page.", FILES),
    ] = None,
    history: options.History = None,
    correlation: options.Correlation = None,
) -> Exit:
    """Split a book's P&L between two runs into its causes."""
    from lovcli.cli.pipes import making_way, spooling
    from lovcli.cli.show_days import show_explained
    from lovcli.runs.reading import ExplainRequest

    overrides, outputs = common.overrides(engine.pricing_flags), {"out": out, "report": report}
    with making_way(outputs, common.as_json) as paths, spooling(overrides) as spooled:
        files = spooled({"contracts": contracts, "history": history, "correlation": correlation})
        request = ExplainRequest(
            run_dir,
            since,
            overrides=overrides,
            config=common.config,
            strict=common.strict,
            **files | paths,
        )
        return show_explained(request, common)


def surface(
    run_dir: options.RunDir,
    tenors: Annotated[
        str | None, option("--tenors", "LIST", "As 45d,3m,2027-01-15; the listed ones if unset.")
    ] = None,
    deltas: Annotated[
        str | None, option("--deltas", "LIST", "As 25p,atm,25c: Black's, on the forward.")
    ] = None,
    strikes: Annotated[
        str | None, option("--strikes", "LIST", "Prices or shares of the spot, as 70%,250.")
    ] = None,
    out: Annotated[
        Path, option("--out", "FILE.csv", "The table; - is standard output.", FILES)
    ] = Path("-"),
    verbose: options.Verbose = False,
    strict: options.Strict = False,
) -> None:
    """Write vols and forwards at any tenor, delta or strike."""
    from lovcli.cli.pipes import making_way
    from lovcli.runs.reading import write_surface

    with making_way({"out": out}, as_json=False) as paths:
        asked = {"tenors": tenors, "deltas": deltas, "strikes": strikes}
        table = write_surface(run_dir, asked, paths["out"], strict)
    if n_blank := table["implied_vol"].isna().sum():
        say(
            f"warning: {n_blank} of the {len(table)} rows have no vol, since their strikes are "
            "too many standard deviations out to have a price. Ask for longer tenors."
        )
    if verbose:
        say(f"surface: {len(table):,} rows written to {paths['out']}")


def _day(flag: str, text: str | None) -> dt.date | None:
    from lovcli.settings import resolve_settings

    try:
        return resolve_settings({"market": {"date": text}}).market.date
    except InputError:
        raise InputError(f"{flag} {text!s:.40} is not a date. Write it as YYYY-MM-DD.") from None
