"""Print each section as a Markdown table. Run it on an idle machine."""

import importlib
import os
import sys

from lovcli.cli.process import tune_process
from lovcli.cores import allow_forking

# Each section's module, and whether it reads real chains.
SECTIONS = {
    "whole_run": True,
    "notes": True,
    "issued": True,
    "paper": True,
    "simulator": False,
    "calibration": False,
    "warm_start": True,
    "versus_quantlib": True,
    "estimators": True,
    "growth": False,
    "chain_growth": False,
    "ingest_scaling": False,
    "json_scaling": False,
    "batch": True,
    "fit": True,
    "long_end": True,
    "long_days": True,
    "vix": True,
    "vix_days": True,
    "stickiness": True,
    "model_delta": True,
    "book": True,
    "large_books": True,
    "devices": True,
    "seeds": True,
    "backtest": True,
    "scenarios": True,
    "baskets": True,
    "centring": True,
    "leak": False,
    "optimiser": False,
}


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in SECTIONS]:
        sys.exit(f"There is no section {unknown[0]}. Choose from {', '.join(SECTIONS)}.")
    # Work within this process runs as in the command, but on one core, as its peers do.
    tune_process()
    allow_forking(False)
    from benchmarks.harness import MARKET_DATA, markdown  # NumPy must load after the tuning

    for name in names or SECTIONS:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"## {name}\n\n{module.__doc__}\n")
        if SECTIONS[name] and MARKET_DATA not in os.environ:
            print(f"Skipped: set {MARKET_DATA} to the folder that holds chains/.\n")
        else:
            print(markdown(module.measure()), "\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
