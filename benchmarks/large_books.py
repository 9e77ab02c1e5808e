"""Many vanillas and long barriers on the front file, as whole processes."""

import pandas as pd

from benchmarks.harness import AMZN_CLOSES, FRONT, chain, command, market_file, scratch
from benchmarks.whole_run import write_book

SIZES = (10_000, 100_000)
BARRIER = "product,type,strike,barrier,monitoring,expiry\ndown_and_in,put,100%,60%,daily,{}\n"
BARRIERS = {
    "6 years": ("2032-08-20", "false"),
    "30 years": ("2056-08-01", "false"),
    "6 years with Greeks": ("2032-08-20", "true"),
}


def measure() -> pd.DataFrame:
    front, costs = pd.read_csv(chain(FRONT)), {}
    any_day = pd.date_range(front["quote_date"][0], front["expiry"].max()).date[1:]
    with scratch() as folder:
        lov, pdv, book = (folder / name for name in ("lov", "pdv", "mine.csv"))
        command("run", chain(FRONT), "--run-dir", lov)
        command("run", chain(FRONT), "--run-dir", pdv, "--history", market_file(AMZN_CLOSES))
        for size in SIZES:
            write_book(book, any_day, front["spot"][0], size)
            cost = command("price", "--run-dir", lov, "--contracts", book)
            costs[f"{size:,} vanillas with Greeks, `lov`"] = cost
        for name, (expiry, greeks) in BARRIERS.items():
            book.write_text(BARRIER.format(expiry))
            flags = "--contracts", book, "--set", f"pricing.greeks={greeks}"
            costs[f"a daily barrier of {name}, `pdv`"] = command("price", "--run-dir", pdv, *flags)
    rows = [(name, cost.seconds, cost.gigabytes) for name, cost in costs.items()]
    return pd.DataFrame(rows, columns=["job", "seconds", "GB"])
