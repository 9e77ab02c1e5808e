"""The commands. All that is slow to import waits until one runs, which keeps --help quick."""

import datetime as dt
import gc
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lovcli.cli import options, process
from lovcli.cli.options import Common, Engine, Learning, Market, RunDir, command, option, output
from lovcli.cli.process import Exit, say
from lovcli.errors import InputError, printable
from lovcli.runs.store.files import starter_file, write_atomically, writing_to

if TYPE_CHECKING:
    from lovcli.runs.book import BookRequest
    from lovcli.runs.request import Request

_OF_THE_INDEX = ("chain", "closes", "vix", "quotes", "contracts", "days", "book", "note")
_STARTER_FILES = (
    *("sample_data/synthetic_chain.csv", "sample_data/contracts.csv"),
    *(f"sample_data/index_{name}.csv" for name in _OF_THE_INDEX),
    *("configs/default.yaml", "configs/demo.yaml", "configs/stresses.csv"),
)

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
        with process.exit_statuses(), process.handling_signals():
            process.outlast_lost_streams()
            process.tune_process()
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


@command(app, "demo")
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    verbose: options.Verbose = False,
) -> None:
    """Write synthetic chains and books to try the tool on."""
    contents = {folder / Path(x).name: starter_file(x).read_bytes() for x in _STARTER_FILES}
    with writing_to(folder):
        for path, data in contents.items():
            if path.exists() and path.read_bytes() != data:
                raise InputError(f"{path} exists and differs. Move it, or give another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for path, data in contents.items():
        write_atomically(path, data)
        typer.echo(printable(str(path)) + (f"  {len(data):,} bytes" if verbose else ""))
    chain, config, run_dir = (str(folder / x) for x in ("synthetic_chain.csv", "demo.yaml", "run"))
    say(f"Next: {shlex.join(['lovcli', 'run', chain, '--config', config, '--run-dir', run_dir])}")


@command(
    app, "chain.csv --run-dir today", "chain.csv --run-dir today --history closes.csv --rate 4%"
)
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
    files = {"chain": tuple(chain), **market.files, **learning.sources}
    return _execute(run_dir, common, market.flags | engine.flags, force=force, **files)


@command(app, "chain.csv --run-dir today --symbol AMZN --date 2026-08-21")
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


@command(app, "--run-dir today")
def localvol(run_dir: RunDir, common: Common) -> Exit:
    """Fit the carry and the local-volatility surface."""
    return _execute(run_dir, common, {}, steps=("localvol",))


@command(app, "--run-dir today --history closes.csv")
def calibrate(run_dir: RunDir, learning: Learning, common: Common, engine: Engine) -> Exit:
    """Fit the path dependence.

    It is learned from the American quotes, and from any closes, VIX options or quoted contracts.
    """
    return _execute(run_dir, common, engine.flags, steps=("calibrate",), **learning.sources)


@command(app, "--run-dir today --seed 7")
def simulate(run_dir: RunDir, common: Common, engine: Engine) -> Exit:
    """Simulate the model and keep sample paths."""
    return _execute(run_dir, common, engine.pricing_flags, steps=("simulate",))


@command(
    app,
    "--run-dir today --contracts book.csv --out prices.csv",
    "--run-dir today --contracts book.csv --hedge hedge.csv",
    "--run-dir today --contracts book.csv --scenarios shocks.csv --stress pnl.csv",
)
def price(
    run_dirs: Annotated[
        list[Path], option("--run-dir", "DIR", "The run. For a book, several or a batch's folder.")
    ],
    files: options.BookFiles,
    what_if: options.WhatIf,
    common: Common,
    engine: Engine,
    contracts: Annotated[
        Path | None,
        option("--contracts", "FILE", "Price these contracts, and leave the quotes' prices."),
    ] = None,
    bounds: Annotated[
        bool, option("--bounds", None, "Add each contract's range over the models that fit.")
    ] = False,
    correlation: options.Correlation = None,
    history: options.History = None,
    payoffs: options.Payoffs = None,
) -> Exit:
    """Price the chain's quotes, or your own contracts."""
    outputs = vars(files)
    inputs: dict[str, Any] = {"contracts": contracts, "history": history, "payoffs": payoffs}
    inputs |= {"correlation": correlation, "spots": tuple(what_if.spots or ())}
    inputs["scenarios"] = tuple(what_if.scenarios or ())
    if not any([bounds, run_dirs[1:], *inputs.values(), *outputs.values()]):
        return _execute(run_dirs[0], common, engine.pricing_flags, steps=("price",))
    if contracts is None:
        raise InputError(
            "Output files, --spot, --scenarios, --bounds, --correlation, --payoffs, --history and "
            "a second --run-dir are for your own contracts. Add --contracts FILE, or give "
            "--history to `lovcli calibrate` to learn from it."
        )
    from lovcli.cli.show_books import show_book

    with _book_request(run_dirs, common, engine, outputs, bounds=bounds, **inputs) as request:
        return show_book(request, common)


@command(app, "--run-dir today")
def report(run_dir: RunDir, common: Common) -> Exit:
    """Write the run's report as one HTML page."""
    return _execute(run_dir, common, {}, steps=("report",))


@command(app, "--run-dir today --tenors 1m,3m --deltas 25p,atm,25c")
def surface(
    run_dir: RunDir,
    tenors: Annotated[
        str | None, option("--tenors", "LIST", "As 45d,3m,2027-01-15; the listed ones if unset.")
    ] = None,
    deltas: Annotated[
        str | None, option("--deltas", "LIST", "As 25p,atm,25c: Black's, on the forward.")
    ] = None,
    strikes: Annotated[
        str | None, option("--strikes", "LIST", "Prices or shares of the spot, as 70%,250.")
    ] = None,
    out: Annotated[Path, output("--out", "The table; - is standard output.")] = Path("-"),
    verbose: options.Verbose = False,
    strict: options.Strict = False,
) -> None:
    """Write vols and forwards at any tenor, delta or strike."""
    from lovcli.cli.pipes import making_way
    from lovcli.runs.book import write_surface

    with making_way({"out": out}, as_json=False) as paths:
        asked = {"tenors": tenors, "deltas": deltas, "strikes": strikes}
        table = write_surface(run_dir, asked, paths["--out"], strict)
    if n_blank := table["implied_vol"].isna().sum():
        say(
            f"warning: {n_blank} of the {len(table)} rows have no vol, since their strikes are "
            "too many standard deviations out to have a price. Ask for longer tenors."
        )
    if verbose:
        say(f"surface: {len(table):,} rows written to {paths['--out']}")


@command(app, "--run-dir today --since yesterday --contracts book.csv")
def explain(
    run_dirs: Annotated[list[Path], option("--run-dir", "DIR", "The later run, runs or batch.")],
    since: Annotated[list[Path], option("--since", "DIR", "The earlier run, runs or batch.")],
    contracts: Annotated[Path, option("--contracts", "FILE", "The book, as of the earlier run.")],
    common: Common,
    engine: Engine,
    out: Annotated[Path | None, output("--out", "Each row's P&L and its parts.")] = None,
    report: Annotated[Path | None, output("--report", "The waterfall, as a page.")] = None,
    history: options.History = None,
    correlation: options.Correlation = None,
    payoffs: options.Payoffs = None,
) -> Exit:
    """Split a book's P&L between two runs into its causes."""
    from lovcli.cli.show_books import show_explained

    inputs = {"contracts": contracts, "history": history, "correlation": correlation}
    inputs["payoffs"], outputs = payoffs, {"out": out, "report": report}
    with _book_request(run_dirs, common, engine, outputs, since=since, **inputs) as request:
        return show_explained(request, common)


@command(app, "chains/*.csv --run-dir days --contracts book.csv")
def backtest(
    chains: options.ManyChains,
    run_dir: RunDir,
    market: Market,
    learning: Learning,
    common: Common,
    engine: Engine,
    first: Annotated[str | None, option("--from", "DATE", "The first day.")] = None,
    last: Annotated[str | None, option("--to", "DATE", "The last day.")] = None,
    contracts: Annotated[
        Path | None, option("--contracts", "FILE", "Mark and explain this book on every day.")
    ] = None,
    payoffs: options.Payoffs = None,
    model_delta: Annotated[
        bool, option("--model-delta", None, "Test model_delta too, which may need a simulation.")
    ] = False,
    force: options.Force = False,
) -> Exit:
    """Fit every quote date in turn, and measure how the hedges did."""
    from lovcli.cli.pipes import spooling
    from lovcli.cli.show_books import show_backtest
    from lovcli.runs.backtest import BacktestRequest

    overrides = common.overrides(market.flags | engine.flags)
    ends = _day("--from", first), _day("--to", last)
    with spooling(overrides) as spooled:
        files = spooled({"chain": tuple(chains), **market.files, **learning.sources})
        each_day = _request(run_dir, common, overrides, force=force, **files)
        request = BacktestRequest(
            each_day, *ends, spooled(contracts), model_delta, spooled(payoffs)
        )
        return show_backtest(request, common)


@command(app, "chains/*.csv --run-dir universe --workers 4")
def batch(
    chains: options.ManyChains,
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
    from lovcli.cli.show_runs import show_batch

    files = {"chain": tuple(chains), **Learning(history).sources}
    template = _request(run_dir, common, common.overrides(engine.flags), force=force, **files)
    return show_batch(template, workers, scheduler, common)


def _execute(run_dir: Path, common: Common, flags: dict[str, Any], **fields: Any) -> Exit:
    """Carry out a `Request` with these fields, and show what comes of it."""
    from lovcli.cli.pipes import spooling
    from lovcli.cli.show_runs import show_run

    overrides = common.overrides(flags)
    with spooling(overrides) as spooled:
        return show_run(_request(run_dir, common, overrides, **spooled(fields)), common)


def _request(run_dir: Path, common: Common, overrides: dict[str, Any], **fields: Any) -> "Request":
    from lovcli.runs.request import Request

    fields |= {"also_read": (common.config,), "strict": common.strict}
    return Request(run_dir, overrides=overrides, **fields)


@contextmanager
def _book_request(
    runs: list[Path], common: Common, engine: Engine, outputs: Mapping[str, Any], **fields: Any
) -> Iterator["BookRequest"]:
    from lovcli.cli.pipes import making_way, spooling
    from lovcli.runs.book import BookRequest

    overrides = common.overrides(engine.pricing_flags)
    with making_way(outputs, common.as_json) as paths, spooling(overrides) as spooled:
        fields = spooled(fields) | {"config": common.config, "strict": common.strict}
        yield BookRequest(runs, outputs=paths, overrides=overrides, **fields)


def _day(flag: str, text: str | None) -> dt.date | None:
    from lovcli.settings import resolve_settings

    try:
        return resolve_settings({"market": {"date": text}}).market.date
    except InputError:
        raise InputError(f"{flag} {text!s:.40} is not a date. Write it as YYYY-MM-DD.") from None
