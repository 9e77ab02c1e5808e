"""What risk costs beside prices alone, for 40 mixed exotics and 40 puts on the front file.

The first three columns are seconds within one process, the median of three. The last two are of
whole processes.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.book import EXPIRIES, mixed_book
from benchmarks.harness import (
    AMZN_CLOSES,
    FRONT,
    chain,
    command,
    market_file,
    median_seconds,
    scratch,
)
from lovcli.core.book.extras import Extras
from lovcli.core.book.price import price_book
from lovcli.core.observer import Observer
from lovcli.core.settings import resolve_settings
from lovcli.core.simulator import Simulator
from lovcli.core.universe import Member, Universe, by_symbol
from lovcli.cores import allow_copies
from lovcli.market.settings import InputSettings
from lovcli.pricing.book import price_contracts
from lovcli.runs.config.settings import read_config
from lovcli.runs.store.fitted import read_fit
from lovcli.runs.store.reader import read_run

REPEATS = 3


def measure() -> pd.DataFrame:
    history = market_file(AMZN_CLOSES)
    return pd.DataFrame([_row("lov"), _row("pdv", "--history", history)])


def _row(model: str, *flags: object) -> dict[str, object]:
    strikes = [f"{share}%" for share in range(80, 120)]
    puts = pd.DataFrame({"type": "put", "strike": strikes, "expiry": np.resize(EXPIRIES, 40)})
    with scratch() as folder:
        run_dir, contracts = folder / "run", folder / "contracts.csv"
        pd.concat([mixed_book()[:40], puts]).to_csv(contracts, index=False)
        command("run", chain(FRONT), "--run-dir", run_dir, *flags)
        fit = read_fit(read_run(run_dir))
        settings = resolve_settings(read_config(run_dir / "config.yaml"))
        universe = Universe(by_symbol([Member.of(fit, settings)]), InputSettings())
        book = universe.read(contracts)
        pricer = Simulator.calibrated(fit, settings).pricer
        allow_copies()
        jobs = [partial(price_contracts, book.contracts, pricer)] + [
            partial(price_book, universe, book, extras, Observer())
            for extras in (Extras(), Extras(risk=True, ladder=True))
        ]
        prices, greeks, everything = median_seconds(jobs, REPEATS)
        allow_copies(False)
        price = ("price", "--run-dir", run_dir, "--contracts", contracts)
        tables = ("--risk", folder / "risk.csv", "--ladder", folder / "ladder.csv")
        usual, with_tables = command(*price).seconds, command(*price, *tables).seconds
    return {
        "model": model,
        "prices alone": prices,
        "with Greeks": greeks,
        "and both tables": everything,
        "`price --contracts`": usual,
        "with `--risk --ladder`": with_tables,
    }
