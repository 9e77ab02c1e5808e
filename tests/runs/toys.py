"""Small stand-ins for the numerical steps, and a synthetic chain, to test the machinery with.

`python -m tests.runs.toys ARGS` is the command line with these steps in its table.
"""

import datetime as dt
import math
import operator
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from unittest.mock import patch

import pandas as pd

from lovcli.cli import show_runs
from lovcli.runs.steps import STEPS
from lovcli.runs.store.spreadsheet import to_csv

ROOT = Path(__file__).parents[2]
EPOCHS = 4
INSIDE = 0.9


def synthetic_rows(symbol="SYN", date="2026-03-02", spot=100.0):
    """Black-Scholes quotes at 30% volatility and no rate, and one crossed quote."""
    rows = []
    for expiry in ("2026-06-18", "2026-09-18"):
        days = (dt.date.fromisoformat(expiry) - dt.date.fromisoformat(date)).days
        width = 0.3 * math.sqrt(days / 365)
        for strike in (spot * percent / 100 for percent in range(85, 120, 5)):
            d1 = math.log(spot / strike) / width + width / 2
            call = spot * NormalDist().cdf(d1) - strike * NormalDist().cdf(d1 - width)
            for kind, mid in (("call", call), ("put", call - spot + strike)):
                quote = round(mid - 0.05, 2), round(mid + 0.05, 2)
                rows.append((symbol, date, spot, expiry, kind, strike, *quote))
    rows.append((symbol, date, spot, "2026-09-18", "call", 1.3 * spot, 2.0, 1.0))
    return rows


def write_chain(path, rows=None):
    columns = ["symbol", "quote_date", "spot", "expiry", "type", "strike", "bid", "ask"]
    pd.DataFrame(rows or synthetic_rows(), columns=columns).to_csv(path, index=False)
    return path


def localvol(context):
    if context.run.facts.symbol == "BUG":
        raise ZeroDivisionError("planted")
    if context.run.facts.symbol == "DIES":
        time.sleep(1)  # long enough for another chain to queue behind this one
        os._exit(1)
    level = context.run.table("quotes")["ask"].mean() * context.settings.localvol.smoothness
    context.written["localvol.parquet"] = pd.DataFrame(
        {"t": [1.0], "local_vol": [level]}
    ).to_parquet()
    return {"level": level, "long_end": {}, "warm": context.warm_start is not None}


def calibrate(context):
    weights = context.checkpoint or b""
    first_epoch = len(weights)
    for epoch in range(first_epoch, EPOCHS):
        weights += bytes([context.settings.seed + epoch])
        context.save_checkpoint(weights)
        context.log.progress(epoch + 1, EPOCHS)
        if epoch == 1:
            _hang_once()
    context.written["checkpoint.pt"] = weights
    return {"inside": INSIDE, "first_epoch": first_epoch, "warm": context.warm_start is not None}


def simulate(context):
    context.written["paths.parquet"] = pd.DataFrame({"spot": [context.run.facts.spot]}).to_parquet()
    return {"threads": os.environ.get("OMP_NUM_THREADS")}


def price(context):
    shift = sum(context.run.read_bytes("checkpoint.pt")) if context.run.has("calibrate") else 0
    level = context.run.table("localvol")["local_vol"][0]
    context.written["prices.csv"] = to_csv(
        context.run.table("quotes").assign(lov_price=level + shift)
    )
    shares = dict.fromkeys(("inside", "inside_calls", "inside_puts", "lv_inside"), INSIDE)
    return shares | {
        "quotes": len(context.run.table("quotes")),
        "max_std_error": 0.01,
        "shift": shift,
    }


def report(context):
    context.written["report.html"] = f"{context.run.table('prices')['lov_price'][0]}".encode()
    return {"has_paths": context.run.has("simulate")}


TOY_STEPS = {
    step.__name__: replace(STEPS[step.__name__], run=step)
    for step in (localvol, calibrate, simulate, price, report)
}


def install(setitem=operator.setitem):
    """Put the toys in the table of steps. The terminal has nothing to tell of them but files."""
    for name, step in TOY_STEPS.items():
        setitem(STEPS, name, step)
        setitem(show_runs._FOUND, name, (lambda *_: [], show_runs._FOUND[name][1]))
    setitem(show_runs._READ, "localvol", lambda _: "")


def _hang_once():
    """The first process to get here names itself in the file TOY_HANG, and waits to be stopped."""
    if "TOY_HANG" in os.environ:
        with suppress(FileExistsError, FileNotFoundError):
            Path(os.environ["TOY_HANG"]).symlink_to(str(os.getpid()))
            time.sleep(120)


def start(*args, hang=None, module="tests.runs.toys", **options):
    """Start a module as a process of its own, with its output piped."""
    env = os.environ | {"PYTHONPATH": str(ROOT)} | ({"TOY_HANG": str(hang)} if hang else {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, "-m", module, *map(str, args)], env=env, **options)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def hanging_process(marker):
    """The id of the process that hangs in `calibrate`, once there is one."""
    wait_for(marker.is_symlink)
    return int(str(marker.readlink()))


def dask_setup(worker):
    """Dask calls this in a worker that preloads the module."""
    install()


if __name__ == "__main__":
    from lovcli.cli.app import main

    install()
    # The real steps would be imported ahead of their turn, and torch with them.
    with patch("lovcli.runs.pipeline._import_torch_steps"):
        main()
