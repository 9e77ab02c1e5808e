"""The arguments and options that commands share. A dataclass stands for all of its fields."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer
from typer.core import TyperCommand

from lovcli.cli.process import exit_statuses

PANELS = MAIN, MARKET, DYNAMICS, WHAT_IF, FILES, SETTINGS, OUTPUT = (
    "Options",
    "Market data that the chain lacks",
    "Data for the dynamics",
    "A moved market, for this call only",
    "Files to write",
    "Settings",
    "Messages",
)
"""The headings of --help, in order."""
_EARNINGS = "Results come after this day's close; DATE:before for its open. May be repeated."


def option(flag: str, metavar: str | None, text: str, panel: str = MAIN, **more: Any) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel=panel, **more)


def output(flag: str, text: str) -> Any:
    return option(flag, "FILE.html" if flag == "--report" else "FILE.csv", text, FILES)


def market(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, MARKET)


ChainFiles = Annotated[
    list[Path],
    Argument(
        metavar="CHAIN...",
        help="An option chain, in one file or several: CSV, JSON, Parquet or Excel, or gzipped. "
        "A pipe will do, and - is standard input.",
    ),
]
ManyChains = Annotated[
    list[Path], Argument(metavar="CHAIN...", help="Chain files, each of one or many chains.")
]
RunDir = Annotated[Path, option("--run-dir", "DIR", "Where the results are kept.")]
Force = Annotated[
    bool, option("--force", None, "Use a folder that holds other files or another chain's run.")
]
Correlation = Annotated[
    Path | None,
    option("--correlation", "X", "For baskets: a number, or a file of pairs or a matrix."),
]
History = Annotated[
    Path | None,
    option("--history", "FILE", "Daily closes, for the dynamics and the memory.", DYNAMICS),
]
Payoffs = Annotated[
    Path | None, option("--payoffs", "FILE.py", "Run this file, and add the products it defines.")
]
Strict = Annotated[
    bool, option("--strict", None, "Make a warning about an input an error, with status 2.", OUTPUT)
]
Verbose = Annotated[
    bool, option("--verbose", None, "Print every figure, and not only a short summary.", OUTPUT)
]


@dataclass(frozen=True)
class Common:
    config: Annotated[Path | None, option("--config", "FILE", "Settings in YAML.", SETTINGS)] = None
    assignments: Annotated[
        list[str] | None,
        option("--set", "KEY=VALUE", "One setting, as model.kappa=6. May be repeated.", SETTINGS),
    ] = None
    verbose: Verbose = False
    as_json: Annotated[
        bool, option("--json", None, "Print the summary as JSON, and nothing else.", OUTPUT)
    ] = False
    strict: Strict = False

    def overrides(self, flags: dict[str, Any]) -> dict[str, Any]:
        """Return the nested settings of --config, --set and these dotted `flags`."""
        from lovcli.runs.config import read_overrides

        return read_overrides(self.config, self.assignments or (), flags)


@dataclass(frozen=True)
class Engine:
    device: Annotated[
        str | None,
        option("--device", "NAME", "cpu (default), cuda, cuda:1, mps or auto.", SETTINGS),
    ] = None
    seed: Annotated[int | None, option("--seed", "N", "Seed of every draw.", SETTINGS)] = None

    @property
    def pricing_flags(self) -> dict[str, Any]:
        """These flags leave the fit's own seed, and so the fit, as it is."""
        return {"device": self.device, "pricing.seed": self.seed}

    @property
    def flags(self) -> dict[str, Any]:
        return self.pricing_flags | {"seed": self.seed}


@dataclass(frozen=True)
class Market:
    symbol: Annotated[
        str | None, market("--symbol", "SYMBOL", "The underlying, if the file has none or several.")
    ] = None
    date: Annotated[
        str | None,
        market("--date", "YYYY-MM-DD", "The quote date, if the file has none or several."),
    ] = None
    expiry: Annotated[
        str | None, market("--expiry", "YYYY-MM-DD", "The expiry, if the file's one is not in it.")
    ] = None
    spot: Annotated[float | None, market("--spot", "PRICE", "The underlying's price.")] = None
    rate: Annotated[str | None, market("--rate", "RATE", "The rate, as 0.037 or 3.7%.")] = None
    rates: Annotated[
        Path | None, market("--rates", "FILE", "A curve of zero rates, or Treasury par yields.")
    ] = None
    dividends: Annotated[
        Path | None, market("--dividends", "FILE", "Cash dividends: ex-dates and amounts.")
    ] = None
    earnings: Annotated[list[str] | None, market("--earnings", "DATE", _EARNINGS)] = None

    @property
    def files(self) -> dict[str, Path | None]:
        return {"dividends": self.dividends, "rates": self.rates}

    @property
    def flags(self) -> dict[str, Any]:
        return {f"market.{name}": x for name, x in vars(self).items() if name not in self.files}


@dataclass(frozen=True)
class Learning:
    history: History = None
    vix_options: Annotated[
        Path | None,
        option("--vix-options", "FILE", "The same day's VIX chain, to fit too.", DYNAMICS),
    ] = None
    quotes: Annotated[
        Path | None,
        option("--quotes", "FILE", "Contracts with a bid and an ask, to fit too.", DYNAMICS),
    ] = None
    warm_start: Annotated[
        Path | None, option("--warm-start", "DIR", "Start from another run's fit.", DYNAMICS)
    ] = None

    @property
    def sources(self) -> dict[str, Any]:
        """These options as fields of a `Request`."""
        from lovcli.runs.request import given_evidence

        evidence = given_evidence(self.history, self.vix_options, self.quotes)
        return {"evidence": evidence, "warm_start": self.warm_start}


@dataclass(frozen=True)
class WhatIf:
    spots: Annotated[
        list[str] | None,
        option("--spot", "SPOT", "As 103, +2% or SYMBOL=103. May be repeated.", WHAT_IF),
    ] = None
    scenarios: Annotated[
        list[Path] | None,
        option("--scenarios", "PATH", "A file of shocks, or a backtest for each name.", WHAT_IF),
    ] = None


@dataclass(frozen=True)
class BookFiles:
    out: Annotated[Path | None, output("--out", "Each contract's price and Greeks.")] = None
    risk: Annotated[Path | None, output("--risk", "Market vega by contract and expiry.")] = None
    vega_by_strike: Annotated[
        Path | None, output("--vega-by-strike", "Market vega by expiry and strike.")
    ] = None
    stress: Annotated[
        Path | None, output("--stress", "P&L under --scenarios, or the standard stresses.")
    ] = None
    ladder: Annotated[Path | None, output("--ladder", "Value over spot and vol moves.")] = None
    cashflows: Annotated[Path | None, output("--cashflows", "Payments, with probabilities.")] = None
    hedge: Annotated[Path | None, output("--hedge", "The options and stock that hedge it.")] = None
    exposures: Annotated[Path | None, output("--exposures", "Greeks by row and underlying.")] = None
    report: Annotated[
        Path | None, output("--report", "A page for a what-if, or for several runs.")
    ] = None


def command(app: Typer, *examples: str) -> Callable[[Callable[..., int | None]], None]:
    """Register a function that returns the exit status. `examples` follow the command's name.

    Each of its parameters that is a dataclass becomes an option for each of the class's fields.
    """

    def register(function: Callable[..., int | None]) -> None:
        parameters = signature(function).parameters
        groups: dict[str, Any] = {
            name: x.annotation for name, x in parameters.items() if is_dataclass(x.annotation)
        }
        fields = {name: signature(group).parameters for name, group in groups.items()}

        @wraps(function)
        def with_groups(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{field: given.pop(field) for field in fields[name]})
            with exit_statuses():
                raise SystemExit(function(**given) or 0)

        flat = [
            parameter.replace(kind=Parameter.KEYWORD_ONLY)
            for name in parameters
            for parameter in (fields[name].values() if name in fields else [parameters[name]])
        ]
        with_groups.__dict__["__signature__"] = Signature(flat)
        with_groups.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        lines = (f"lovcli {function.__name__} {example}" for example in examples)
        app.command(cls=_Command, epilog="\n".join(lines))(with_groups)

    return register


class _Command(TyperCommand):
    """Typer's own panels come only with its boxes, which would also wrap and colour its errors."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {name: [] for name in ("Arguments", *PANELS)}
        for parameter in self.get_params(ctx):
            is_argument = parameter.param_type_name == "argument"
            panel = "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)
            if record := parameter.get_help_record(ctx):
                panels[panel or MAIN].append(record)
        for name, records in panels.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """An example is not wrapped, so that it can be copied."""
        examples = (self.epilog or "").splitlines()
        with formatter.section("Examples" if examples[1:] else "Example"):
            formatter.write("".join(f"  {example}\n" for example in examples))
