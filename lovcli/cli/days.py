"""The commands that work across days, and the one that hands a run's vols to another system."""

import datetime as dt
from pathlib import Path
from typing import Annotated

from typer import Option

from lovcli.cli import options
from lovcli.cli.exits import exit_statuses, say
from lovcli.errors import InputError


def backtest(
    chains: options.Days,
    run_dir: options.RunDir,
    first: Annotated[str | None, Option("--from", metavar="DATE", help="The first day.")] = None,
    last: Annotated[str | None, Option("--to", metavar="DATE", help="The last day.")] = None,
    contracts: Annotated[
        Path | None, Option(metavar="FILE", help="Mark and explain this book on every day.")
    ] = None,
    model_delta: Annotated[
        bool, Option("--model-delta", help="Test model_delta too, which may need a simulation.")
    ] = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
    symbol: options.Symbol = None,
    date: options.Date = None,
    expiry: options.Expiry = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    rates: options.Rates = None,
    dividends: options.Dividends = None,
    earnings: options.Earnings = None,
    history: options.History = None,
    vix_options: options.VixOptions = None,
    quotes: options.Quotes = None,
    warm_start: options.WarmStart = None,
    device: options.Device = None,
    seed: options.Seed = None,
    force: options.Force = False,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Fit every quote date in turn, and measure how the hedges did."""
    with exit_statuses():
        from lovcli.cli.pipes import spooling
        from lovcli.cli.show_days import show_backtest
        from lovcli.runs.backtest.execution import BacktestRequest
        from lovcli.runs.config.settings import read_overrides
        from lovcli.runs.request import Request, given_evidence

        flags = options.market_flags(
            symbol=symbol, date=date, expiry=expiry, spot=spot, rate=rate, earnings=earnings
        ) | options.engine_flags(device, seed)
        overrides = read_overrides(config, assignments or (), flags)
        ends = _day("--from", first), _day("--to", last)
        with spooling(overrides) as spooled:
            files = {"chain": tuple(chains), "dividends": dividends, "rates": rates}
            each_day = Request(
                run_dir,
                overrides=overrides,
                config=config,
                evidence=spooled(given_evidence(history, vix_options, quotes)),
                warm_start=warm_start,
                force=force,
                strict=strict,
                **spooled(files),
            )
            request = BacktestRequest(each_day, *ends, spooled(contracts), model_delta)
            raise SystemExit(show_backtest(request, as_json))


def explain(
    run_dir: Annotated[list[Path], Option(metavar="DIR", help="The later run, runs or batch.")],
    since: Annotated[list[Path], Option(metavar="DIR", help="The earlier run, runs or batch.")],
    contracts: Annotated[Path, Option(metavar="FILE", help="The book, as of the earlier run.")],
    out: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write each row's P&L and its parts.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write the waterfall and the rows as a page.")
    ] = None,
    history: options.History = None,
    correlation: options.Correlation = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    device: options.Device = None,
    seed: options.Seed = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Split a book's P&L between two runs into time, spot, vols, carry and dynamics."""
    with exit_statuses():
        from lovcli.cli.pipes import making_way, spooling
        from lovcli.cli.show_days import show_explained
        from lovcli.runs.config.settings import read_overrides
        from lovcli.runs.reading import ExplainRequest

        flags = {"device": device, "pricing.seed": seed}
        overrides = read_overrides(config, assignments or (), flags)
        outputs = {"out": out, "report": report}
        with making_way(outputs, as_json) as paths, spooling(overrides) as spooled:
            files = (
                spooled({"contracts": contracts, "history": history, "correlation": correlation})
                | paths
            )
            request = ExplainRequest(
                run_dir, since, overrides=overrides, config=config, strict=strict, **files
            )
            raise SystemExit(show_explained(request, as_json))


def surface(
    run_dir: options.RunDir,
    tenors: Annotated[
        str | None, Option(metavar="LIST", help="As 45d,3m,2027-01-15; the listed ones if unset.")
    ] = None,
    deltas: Annotated[
        str | None, Option(metavar="LIST", help="As 25p,atm,25c: Black's, on the forward.")
    ] = None,
    strikes: Annotated[
        str | None, Option(metavar="LIST", help="Prices or shares of the spot, as 70%,250.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="FILE.csv", help="Where the table goes; - is standard output.")
    ] = Path("-"),
    strict: options.Strict = False,
) -> None:
    """Write implied vols, forwards and variance strikes at any tenor, delta or strike."""
    with exit_statuses():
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


def _day(flag: str, text: str | None) -> dt.date | None:
    from lovcli.core.settings import resolve_settings

    try:
        return resolve_settings({"market": {"date": text}}).market.date
    except InputError:
        raise InputError(f"{flag} {text!s:.40} is not a date. Write it as YYYY-MM-DD.") from None
