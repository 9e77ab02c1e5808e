"""Timing, child processes and tables."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import pandas as pd
import psutil

T = TypeVar("T")

MARKET_DATA = "LOVCLI_MARKET_DATA"
FRONT, TWENTY_EXPIRIES = "AMZN_2026-08-21_front", "AMZN_2026-08-21"
AMZN_CLOSES = "history/AMZN_closes.csv"

# On Linux a child's peak memory starts at its parent's, so a small process stands between them.
_LAUNCHER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
gigabytes = peak / (2**30 if sys.platform == "darwin" else 2**20)
sys.exit(done.stderr) if done.returncode else print(json.dumps([seconds, gigabytes, done.stdout]))
"""


class Cost(NamedTuple):
    """A whole process's wall time and peak memory, and what it printed."""

    seconds: float
    gigabytes: float
    output: str


def python(*arguments: object) -> Cost:
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    return Cost(*json.loads(subprocess.check_output(command)))


def command(*arguments: object) -> Cost:
    return python("-m", "lovcli", *arguments)


def total_gigabytes(*arguments: object) -> float:
    """The command's peak memory over all its processes, with shared pages counted once.

    It is sampled, which takes time, so this is no run to time. Only Linux tells that figure.
    """
    words = [sys.executable, "-m", "lovcli", *map(str, arguments)]
    process, peak = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        time.sleep(0.02)
    return peak / 2**30


def unit() -> float:
    """Seconds to import torch, which make times on different machines comparable."""
    return statistics.median(python("-c", "import torch").seconds for _ in range(3))


def step_seconds(run_dir: Path) -> dict[str, float]:
    """From the run's log."""
    found = re.findall(r"(\w+): done in ([\d.]+) s", (run_dir / "lovcli.log").read_text())
    return {step: float(seconds) for step, seconds in found}


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(jobs: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Of each job. They take turns, since a machine's speed drifts."""
    rounds = [[timed(job)[0] for job in jobs] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def market_file(name: str) -> Path:
    return Path(os.environ[MARKET_DATA]) / name


def chain(name: str) -> Path:
    path = market_file(f"chains/{name}.csv")
    zipped = path.with_suffix(".csv.gz")
    return zipped if zipped.exists() else path


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its `seconds` and `GB` also as ratios to the first row's."""
    ratios = table[["seconds", "GB"]] / table[["seconds", "GB"]].iloc[0]
    return table.join(ratios.set_axis(["time ratio", "memory ratio"], axis=1))


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)
