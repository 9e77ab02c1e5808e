"""Reading a synthetic chain in nested JSON: the best CPU time of three, and the memory it takes."""

import json
import sys
import time
import tracemalloc
from pathlib import Path

import pandas as pd

from benchmarks.harness import python, scratch, with_ratios
from benchmarks.ingest_scaling import QUOTE_DATE, REPEATS, SPOT, USUAL_STRIKES, _synthetic_chain
from lovcli.market.settings import FilterSettings, InputSettings, MarketSettings
from lovcli.readers.chain.load import load_chain

UNUSED_FIELDS = 30
"""Greeks, sizes and the like, as in a broker's answer."""


def measure() -> pd.DataFrame:
    rows = []
    with scratch() as folder:
        for name, times in ("usual chain", 1), ("ten times the strikes", 10):
            chain, path = _synthetic_chain(times * USUAL_STRIKES), folder / "chain.json"
            path.write_text(json.dumps(_as_answer(chain)))
            cost = python("-m", "benchmarks.json_scaling", path).output
            rows.append((name, len(chain), *map(float, cost.split())))
    return with_ratios(pd.DataFrame(rows, columns=["case", "rows", "seconds", "GB"]))


def _as_answer(chain: pd.DataFrame) -> dict:
    """Grouped by side, expiry and strike, with the symbol, date and spot on top."""
    answer: dict = {"symbol": "AAA", "date": str(QUOTE_DATE), "underlyingPrice": SPOT}
    for row in chain.itertuples():
        unused = {f"field{number}": row.ask * number for number in range(UNUSED_FIELDS)}
        strikes = answer.setdefault(f"{row.type}s", {}).setdefault(str(row.expiry), {})
        strikes[str(row.strike)] = [{"bid": row.bid, "ask": row.ask, **unused}]
    return answer


def main(path: Path) -> None:
    def read() -> float:
        start = time.process_time()
        load_chain(path, InputSettings(), MarketSettings(), FilterSettings())
        return time.process_time() - start

    seconds = min(read() for _ in range(REPEATS))
    tracemalloc.start()  # the process's own peak would be mostly its imports
    read()
    print(seconds, tracemalloc.get_traced_memory()[1] / 2**30)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
