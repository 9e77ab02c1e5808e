"""What `torch.optim.Adam` would add to a run: whole processes of one step, median of five."""

import statistics

import pandas as pd

from benchmarks.harness import python

_START = "import torch; p = torch.nn.Parameter(torch.ones(2)); "
CASES = {
    "import torch": "",
    "lovcli's Adam": "from lovcli.calibration.trainer import Adam; Adam([p], 0.1).step(p.sum())",
    "torch.optim.Adam": "adam = torch.optim.Adam([p]); p.sum().backward(); adam.step()",
}


def measure() -> pd.DataFrame:
    seconds = [
        statistics.median(python("-c", _START + code).seconds for _ in range(5))
        for code in CASES.values()
    ]
    return pd.DataFrame({"case": list(CASES), "seconds": seconds}).assign(
        ratio=lambda table: table["seconds"] / seconds[0]
    )
