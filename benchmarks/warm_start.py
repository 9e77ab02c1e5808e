"""AMZN on 21 August, cold and from the 19th's fit: the two fitting steps, imports excluded.

The surface's change is the root mean square, in vol points, within two deviations of the spot. Each
vol is over a week: that of an instant would mostly show the small weight of the closed days.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import TWENTY_EXPIRIES, chain, scratch, timed
from lovcli.localvol.model import LocalVol
from lovcli.runs.pipeline import execute
from lovcli.runs.request import Request
from lovcli.runs.store.reader import read_local_vol, read_run

EARLIER, DAYS_APART, REPEATS = "AMZN_2026-08-19", 2, 3
CASES = {
    "cold": (False, {}),
    "cold, no attribution": (False, {"localvol": {"attribution": False}}),
    "warm": (True, {}),
}


def measure() -> pd.DataFrame:
    rows = []
    with scratch() as folder:
        earlier = folder / "earlier"
        _fit(EARLIER, earlier, None, {})
        for name, (warm, settings) in CASES.items():
            runs = [folder / f"{name}{n}" for n in range(REPEATS)]
            times = [
                _fit(TWENTY_EXPIRIES, run, earlier if warm else None, settings) for run in runs
            ]
            today = read_run(runs[0])
            rows.append(
                {
                    "start": name,
                    "seconds": np.median(times),
                    "% inside": f"{100 * today.summary('calibrate')['inside']:.2f}",
                    "surface change": _change(
                        read_local_vol(read_run(earlier)), read_local_vol(today)
                    ),
                }
            )
    table = pd.DataFrame(rows)
    return table.assign(**{"times faster than cold": table["seconds"][0] / table["seconds"]})


def _fit(name: str, run_dir: Path, warm_start: Path | None, settings: dict[str, object]) -> float:
    execute(Request(run_dir, ("ingest",), chain(name), settings))
    request = Request(run_dir, ("localvol", "calibrate"), warm_start=warm_start)
    return timed(lambda: execute(request))[0]


def _change(earlier: LocalVol, later: LocalVol) -> float:
    def vols(model: LocalVol, t: float, moneyness: np.ndarray) -> np.ndarray:
        start, end = np.array([[t], [t + 7 / 365]])
        return np.sqrt(model.surface.variance(start, end, model.carry.spot * moneyness))

    changes = []
    for t in np.linspace(0.03, later.surface.expiries[-1], 200):
        moneyness = np.exp(np.linspace(-2, 2, 15) * later.deviation(t))
        changes.append(vols(later, t, moneyness) - vols(earlier, t + DAYS_APART / 365, moneyness))
    return float(100 * np.sqrt(np.mean(np.square(changes))))
