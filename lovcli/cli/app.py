"""The commands. All that is slow to import waits until one runs, which keeps --help quick."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

from lovcli.cli import days, options
from lovcli.cli.exits import exit_statuses
from lovcli.cli.process import tune_process
from lovcli.cli.signals import handling_signals
from lovcli.cli.streams import outlast_lost_streams
from lovcli.errors import InputError
from lovcli.printable import printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    epilog="Exit status: 0 done, 1 a fault of lovcli, 2 bad input, settings or order of steps, "
    "3 the fit missed calibration.min_inside.",
)


def main() -> None:
    """The `lovcli` command."""
    try:
        with exit_statuses(), handling_signals():
            outlast_lost_streams()
            tune_process()
            app(prog_name="lovcli")
    finally:
        gc.freeze()


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"lovcli {version('lovcli')}")
        raise typer.Exit


@app.callback()
def lovcli(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate the Local Occupied Volatility model to an option chain and price with it."""


@app.command()
def run(
    chain: options.ChainFiles,
    run_dir: options.RunDir,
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
    """Do every step, from a chain to its prices and report."""
    flags = options.market_flags(
        symbol=symbol, date=date, expiry=expiry, spot=spot, rate=rate, earnings=earnings
    ) | options.engine_flags(device, seed)
    _execute(
        config,
        assignments,
        flags,
        as_json,
        run_dir=run_dir,
        chain=tuple(chain),
        dividends=dividends,
        rates=rates,
        evidence=(history, vix_options, quotes),
        warm_start=warm_start,
        force=force,
        strict=strict,
    )


@app.command()
def ingest(
    chain: options.ChainFiles,
    run_dir: options.RunDir,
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
    force: options.Force = False,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Read a chain and keep its sound quotes."""
    _execute(
        config,
        assignments,
        options.market_flags(
            symbol=symbol, date=date, expiry=expiry, spot=spot, rate=rate, earnings=earnings
        ),
        as_json,
        run_dir=run_dir,
        steps=("ingest",),
        chain=tuple(chain),
        dividends=dividends,
        rates=rates,
        force=force,
        strict=strict,
    )


@app.command()
def localvol(
    run_dir: options.RunDir,
    config: options.Config = None,
    assignments: options.Assignments = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Fit the carry and the local-volatility surface."""
    _execute(config, assignments, {}, as_json, run_dir=run_dir, steps=("localvol",), strict=strict)


@app.command()
def calibrate(
    run_dir: options.RunDir,
    config: options.Config = None,
    assignments: options.Assignments = None,
    history: options.History = None,
    vix_options: options.VixOptions = None,
    quotes: options.Quotes = None,
    warm_start: options.WarmStart = None,
    device: options.Device = None,
    seed: options.Seed = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Fit the path dependence to the American quotes, and to any closes, VIX options or quotes."""
    _execute(
        config,
        assignments,
        options.engine_flags(device, seed),
        as_json,
        run_dir=run_dir,
        steps=("calibrate",),
        evidence=(history, vix_options, quotes),
        warm_start=warm_start,
        strict=strict,
    )


@app.command()
def simulate(
    run_dir: options.RunDir,
    config: options.Config = None,
    assignments: options.Assignments = None,
    device: options.Device = None,
    seed: options.Seed = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Simulate the model and keep sample paths."""
    flags = {"device": device, "pricing.seed": seed}
    _execute(
        config, assignments, flags, as_json, run_dir=run_dir, steps=("simulate",), strict=strict
    )


@app.command()
def price(
    run_dirs: options.RunDirs,
    contracts: options.Contracts = None,
    out: options.Out = None,
    risk: options.Risk = None,
    ladder: options.Ladder = None,
    cashflows: options.Cashflows = None,
    hedge: options.Hedge = None,
    exposures: options.Exposures = None,
    report: options.Report = None,
    bounds: options.Bounds = False,
    correlation: options.Correlation = None,
    history: options.History = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    device: options.Device = None,
    seed: options.Seed = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Price every kept quote, or your own contracts, under the model."""
    flags = {"device": device, "pricing.seed": seed}
    outputs = {"out": out, "risk": risk, "ladder": ladder, "cashflows": cashflows, "hedge": hedge}
    outputs |= {"exposures": exposures, "report": report}
    if not (contracts or bounds or history or correlation or run_dirs[1:] or any(outputs.values())):
        return _execute(
            config,
            assignments,
            flags,
            as_json,
            run_dir=run_dirs[0],
            steps=("price",),
            strict=strict,
        )
    with exit_statuses():
        from lovcli.cli.pipes import making_way, spooling
        from lovcli.cli.show_book import show_book
        from lovcli.runs.book import BookRequest
        from lovcli.runs.config.settings import read_overrides

        if contracts is None:
            raise InputError(
                "Output files, --bounds, --correlation, --history and a second --run-dir are for "
                "your own contracts. Add --contracts FILE, or give --history to `lovcli calibrate` "
                "to learn from it."
            )
        overrides = read_overrides(config, assignments or (), flags)
        with making_way(outputs, as_json) as paths, spooling(overrides) as spooled:
            request = BookRequest(
                run_dirs,
                outputs={f"--{name}": path for name, path in paths.items()},
                bounds=bounds,
                overrides=overrides,
                config=config,
                strict=strict,
                **spooled({"contracts": contracts, "history": history, "correlation": correlation}),
            )
            raise SystemExit(show_book(request, as_json))


@app.command()
def report(
    run_dir: options.RunDir,
    config: options.Config = None,
    assignments: options.Assignments = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Write the run's report as one HTML page."""
    _execute(config, assignments, {}, as_json, run_dir=run_dir, steps=("report",), strict=strict)


for command in (days.surface, days.explain, days.backtest):
    app.command()(command)


@app.command()
def batch(
    chains: options.Chains,
    run_dir: options.RunDir,
    config: options.Config = None,
    assignments: options.Assignments = None,
    history: options.History = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    device: options.Device = None,
    seed: options.Seed = None,
    force: options.Force = False,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Run many chains in parallel, each in a folder of its own."""
    with exit_statuses():
        from lovcli.cli.show_batch import show_batch
        from lovcli.runs.batch.execution import BatchRequest
        from lovcli.runs.config.settings import read_overrides

        overrides = read_overrides(config, assignments or (), options.engine_flags(device, seed))
        request = BatchRequest(
            run_dir, tuple(chains), overrides, workers, scheduler, force, history, strict
        )
        raise SystemExit(show_batch(request, as_json))


@app.command()
def init(folder: options.Folder) -> None:
    """Write a synthetic chain, sample contracts and starter settings to try the tool on."""
    with exit_statuses():
        from lovcli.cli.starter import write_starter_files

        for path in write_starter_files(folder):
            typer.echo(printable(str(path)))


def _execute(
    config: Path | None,
    assignments: list[str] | None,
    flags: dict[str, Any],
    as_json: bool,
    evidence: tuple[Path | None, ...] = (None, None, None),
    *,
    run_dir: Path,
    **fields: Any,
) -> None:
    """Carry out a `Request` with these fields, and show what comes of it."""
    with exit_statuses():
        from lovcli.cli.pipes import spooling
        from lovcli.cli.show_run import show_run
        from lovcli.runs.config.settings import read_overrides
        from lovcli.runs.request import Request, given_evidence

        overrides = read_overrides(config, assignments or (), flags)
        with spooling(overrides) as spooled:
            fields = spooled(fields | {"evidence": given_evidence(*evidence)})
            request = Request(run_dir, overrides=overrides, config=config, **fields)
            raise SystemExit(show_run(request, as_json))
