"""Ten times the paths, steps, corridors or quotes: one pricing of synthetic puts under tanh.

Memory is the process's peak above what the imports take.
"""

import json
import sys

import numpy as np
import pandas as pd

from benchmarks.harness import python, timed, with_ratios

USUAL = {"paths": 8192, "steps": 252, "corridors": 63, "quotes": 240}
EXPIRIES = np.arange(1, 7) / 12


def measure() -> pd.DataFrame:
    imports = python("-m", "benchmarks.growth").gigabytes
    cases = {"usual": USUAL} | {f"10 × {name}": USUAL | {name: 10 * USUAL[name]} for name in USUAL}
    costs = {name: python("-m", "benchmarks.growth", json.dumps(cases[name])) for name in cases}
    table = pd.DataFrame(
        [(name, float(cost.output), cost.gigabytes - imports) for name, cost in costs.items()],
        columns=["case", "seconds", "GB"],
    )
    return with_ratios(table)


def main(arguments: list[str]) -> None:
    from lovcli.localvol.pde.prices import pde_prices
    from lovcli.pricing.pricer import Pricer
    from lovcli.pricing.settings import PricingSettings
    from tests.support import PUT, grid_for, model_on, option_grid, skewed, tanh

    for size in map(json.loads, arguments):
        local_vol = skewed(EXPIRIES)
        puts = option_grid(EXPIRIES, np.linspace(70, 130, size["quotes"] // len(EXPIRIES)), [PUT])
        model = model_on(local_vol, tanh(0.25, corridors=size["corridors"]))
        grid = grid_for(local_vol, EXPIRIES, steps_per_year=size["steps"])
        pricer = Pricer(model, grid, PricingSettings(paths=size["paths"]), seed=0)
        print(timed(lambda p=pricer, o=puts, m=local_vol: p.prices(o, pde_prices(m, o)))[0])


if __name__ == "__main__":
    main(sys.argv[1:])
