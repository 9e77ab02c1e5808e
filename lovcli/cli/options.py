"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ChainFiles = Annotated[
    list[Path],
    Argument(
        metavar="CHAIN...",
        help="An option chain, in one file or several: CSV, JSON, Parquet or Excel, or gzipped. "
        "A pipe will do, and - is standard input.",
    ),
]
Chains = Annotated[
    list[Path],
    Argument(metavar="CHAIN...", help="Chain files, each of one or many symbols and dates."),
]
Days = Annotated[
    list[Path], Argument(metavar="CHAIN...", help="Chain files, each of one or many dates.")
]
RunDir = Annotated[Path, Option("--run-dir", metavar="DIR", help="Where the results are kept.")]
RunDirs = Annotated[
    list[Path],
    Option("--run-dir", metavar="DIR", help="The run. For a book, several or a batch's folder."),
]
Correlation = Annotated[
    Path | None,
    Option(
        "--correlation", metavar="X", help="For baskets: a number, or a file of pairs or a matrix."
    ),
]
Config = Annotated[Path | None, Option("--config", metavar="FILE", help="Settings in YAML.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="One setting, as model.kappa=6. May be repeated."),
]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON, and nothing else.")]
Strict = Annotated[
    bool, Option("--strict", help="Make a warning about an input an error, with status 2.")
]
Force = Annotated[
    bool, Option("--force", help="Use a folder that holds other files or another chain's run.")
]

Device = Annotated[
    str | None, Option("--device", metavar="NAME", help="cpu (default), cuda, cuda:1, mps or auto.")
]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Seed of every random draw.")]
WarmStart = Annotated[
    Path | None, Option("--warm-start", metavar="DIR", help="Start from another run's fit.")
]

Symbol = Annotated[
    str | None,
    Option("--symbol", metavar="SYMBOL", help="The underlying, if the file has none or several."),
]
Date = Annotated[
    str | None,
    Option("--date", metavar="YYYY-MM-DD", help="The quote date, if the file has none or several."),
]
Spot = Annotated[float | None, Option("--spot", metavar="PRICE", help="The underlying's price.")]
Rate = Annotated[
    str | None, Option("--rate", metavar="RATE", help="The interest rate, as 0.037 or 3.7%.")
]
Dividends = Annotated[
    Path | None, Option("--dividends", metavar="FILE", help="Cash dividends: ex-dates and amounts.")
]
Rates = Annotated[
    Path | None,
    Option("--rates", metavar="FILE", help="A curve of zero rates, or the Treasury's par yields."),
]
Earnings = Annotated[
    list[str] | None,
    Option(
        "--earnings",
        metavar="DATE",
        help="Results come after this day's close; DATE:before for its open. May be repeated.",
    ),
]
Expiry = Annotated[
    str | None,
    Option("--expiry", metavar="YYYY-MM-DD", help="The expiry, if the file's one is not in it."),
]

History = Annotated[
    Path | None,
    Option("--history", metavar="FILE", help="Daily closes, for the dynamics and the memory."),
]
VixOptions = Annotated[
    Path | None,
    Option("--vix-options", metavar="FILE", help="The same day's VIX chain, to fit too."),
]
Quotes = Annotated[
    Path | None,
    Option("--quotes", metavar="FILE", help="Contracts with a bid and an ask, to fit too."),
]

Contracts = Annotated[
    Path | None,
    Option(
        "--contracts", metavar="FILE", help="Price these contracts, and leave the quotes' prices."
    ),
]
Out = Annotated[
    Path | None, Option("--out", metavar="FILE.csv", help="Where the contracts' prices go.")
]
Risk = Annotated[
    Path | None,
    Option("--risk", metavar="FILE.csv", help="Write market vega by contract and listed expiry."),
]
Ladder = Annotated[
    Path | None,
    Option("--ladder", metavar="FILE.csv", help="Write the book's value over spot and vol moves."),
]
Cashflows = Annotated[
    Path | None,
    Option("--cashflows", metavar="FILE.csv", help="Write each payment's date and probability."),
]
Hedge = Annotated[
    Path | None,
    Option("--hedge", metavar="FILE.csv", help="Write the options and stock that hedge the book."),
]
Exposures = Annotated[
    Path | None,
    Option("--exposures", metavar="FILE.csv", help="Write each row's Greeks to each underlying."),
]
Report = Annotated[
    Path | None,
    Option("--report", metavar="FILE.html", help="Write a page for several runs' book."),
]
Bounds = Annotated[
    bool,
    Option("--bounds", help="Add each contract's range over the models that the quotes allow."),
]
Folder = Annotated[Path, Argument(metavar="DIR", help="Where to write the files.")]

Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", min=1, help="Local worker processes; one a core if unset."),
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of local workers."),
]


def market_flags(**flags: Any) -> dict[str, Any]:
    return {f"market.{name}": value for name, value in flags.items()}


def engine_flags(device: str | None, seed: int | None) -> dict[str, Any]:
    return {"device": device, "seed": seed, "pricing.seed": seed}
