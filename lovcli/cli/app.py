"""The commands. All that is slow to import waits until one runs, which keeps --help quick."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from lovcli.cli import days, options
from lovcli.cli.command import add_command
from lovcli.cli.exits import Exit, exit_statuses
from lovcli.cli.options import Common, Engine, Learning, Market, RunDir, option
from lovcli.cli.process import tune_process
from lovcli.cli.signals import handling_signals
from lovcli.cli.streams import outlast_lost_streams
from lovcli.errors import InputError, printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    epilog="Start with `lovcli init demo`. `lovcli COMMAND --help` has options and an example.\n\n"
    "Exit status: 0 done, 1 a fault of lovcli, 2 bad input, settings or order of steps, "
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


def run(
    chain: options.ChainFiles,
    run_dir: RunDir,
    market: Market,
    learning: Learning,
    common: Common,
    engine: Engine,
    force: options.Force = False,
) -> Exit:
    """Do every step, from a chain to its prices and report."""
    return _execute(
        run_dir,
        common,
        market.flags | engine.flags,
        chain=tuple(chain),
        **market.files,
        evidence=learning.evidence,
        warm_start=learning.warm_start,
        force=force,
    )


def ingest(
    chain: options.ChainFiles,
    run_dir: RunDir,
    market: Market,
    common: Common,
    force: options.Force = False,
) -> Exit:
    """Read a chain and keep its sound quotes."""
    files = {"chain": tuple(chain), **market.files}
    return _execute(run_dir, common, market.flags, steps=("ingest",), force=force, **files)


def localvol(run_dir: RunDir, common: Common) -> Exit:
    """Fit the carry and the local-volatility surface."""
    return _execute(run_dir, common, {}, steps=("localvol",))


def calibrate(run_dir: RunDir, learning: Learning, common: Common, engine: Engine) -> Exit:
    """Fit the path dependence.

    It is learned from the American quotes, and from any closes, VIX options or quoted contracts.
    """
    sources = {"evidence": learning.evidence, "warm_start": learning.warm_start}
    return _execute(run_dir, common, engine.flags, steps=("calibrate",), **sources)


def simulate(run_dir: RunDir, common: Common, engine: Engine) -> Exit:
    """Simulate the model and keep sample paths."""
    return _execute(run_dir, common, engine.pricing_flags, steps=("simulate",))


def price(
    run_dirs: Annotated[
        list[Path], option("--run-dir", "DIR", "The run. For a book, several or a batch's folder.")
    ],
    files: options.BookFiles,
    common: Common,
    engine: Engine,
    contracts: Annotated[
        Path | None,
        option("--contracts", "FILE", "Price these contracts, and leave the quotes' prices."),
    ] = None,
    bounds: Annotated[
        bool,
        option(
            "--bounds", None, "Add each contract's range over the models that the quotes allow."
        ),
    ] = False,
    correlation: options.Correlation = None,
    history: options.History = None,
) -> Exit:
    """Price the chain's quotes, or your own contracts."""
    outputs = vars(files)
    if not (contracts or bounds or history or correlation or run_dirs[1:] or any(outputs.values())):
        return _execute(run_dirs[0], common, engine.pricing_flags, steps=("price",))
    if contracts is None:
        raise InputError(
            "Output files, --bounds, --correlation, --history and a second --run-dir are for "
            "your own contracts. Add --contracts FILE, or give --history to `lovcli calibrate` "
            "to learn from it."
        )
    from lovcli.cli.pipes import making_way, spooling
    from lovcli.cli.show_book import show_book
    from lovcli.runs.book import BookRequest

    overrides = common.overrides(engine.pricing_flags)
    with making_way(outputs, common.as_json) as paths, spooling(overrides) as spooled:
        request = BookRequest(
            run_dirs,
            outputs={f"--{name}": path for name, path in paths.items()},
            bounds=bounds,
            overrides=overrides,
            config=common.config,
            strict=common.strict,
            **spooled({"contracts": contracts, "history": history, "correlation": correlation}),
        )
        return show_book(request, common)


def report(run_dir: RunDir, common: Common) -> Exit:
    """Write the run's report as one HTML page."""
    return _execute(run_dir, common, {}, steps=("report",))


def batch(
    chains: Annotated[
        list[Path],
        typer.Argument(
            metavar="CHAIN...", help="Chain files, each of one or many symbols and dates."
        ),
    ],
    run_dir: RunDir,
    common: Common,
    engine: Engine,
    history: options.History = None,
    workers: Annotated[
        int | None, option("--workers", "N", "Local worker processes; one a core if unset.", min=1)
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "A Dask scheduler, in place of local workers.")
    ] = None,
    force: options.Force = False,
) -> Exit:
    """Run many chains in parallel, each in a folder of its own."""
    from lovcli.cli.show_batch import show_batch
    from lovcli.runs.batch.execution import BatchRequest

    overrides = common.overrides(engine.flags)
    request = BatchRequest(
        run_dir, tuple(chains), overrides, workers, scheduler, force, history, common.strict
    )
    return show_batch(request, common)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    verbose: options.Verbose = False,
) -> None:
    """Write synthetic chains and books to try the tool on."""
    from lovcli.cli.starter import first_command, write_starter_files

    for path in write_starter_files(folder):
        size = f"  {path.stat().st_size:,} bytes" if verbose else ""
        typer.echo(printable(str(path)) + size)
    typer.echo(printable(f"Next: {first_command(folder)}"), err=True)


def _execute(run_dir: Path, common: Common, flags: dict[str, Any], **fields: Any) -> Exit:
    """Carry out a `Request` with these fields, and show what comes of it."""
    from lovcli.cli.pipes import spooling
    from lovcli.cli.show_run import show_run
    from lovcli.runs.request import Request

    overrides = common.overrides(flags)
    with spooling(overrides) as spooled:
        fields = spooled(fields) | {"config": common.config, "strict": common.strict}
        return show_run(Request(run_dir, overrides=overrides, **fields), common)


_EXAMPLES: dict[Callable[..., Exit | None], tuple[str, ...]] = {
    init: ("demo",),
    run: (
        "chain.csv --run-dir today",
        "chain.csv --run-dir today --history closes.csv --rate 4%",
    ),
    ingest: ("chain.csv --run-dir today --symbol AMZN --date 2026-08-21",),
    localvol: ("--run-dir today",),
    calibrate: ("--run-dir today --history closes.csv",),
    simulate: ("--run-dir today --seed 7",),
    price: (
        "--run-dir today --contracts book.csv --out prices.csv",
        "--run-dir today --contracts book.csv --hedge hedge.csv",
    ),
    report: ("--run-dir today",),
    days.surface: ("--run-dir today --tenors 1m,3m --deltas 25p,atm,25c",),
    days.explain: ("--run-dir today --since yesterday --contracts book.csv",),
    days.backtest: ("chains/*.csv --run-dir days --contracts book.csv",),
    batch: ("chains/*.csv --run-dir universe --workers 4",),
}
for function, examples in _EXAMPLES.items():
    add_command(app, function, *examples)
