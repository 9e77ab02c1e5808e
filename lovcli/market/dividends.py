"""Read a file of cash dividends."""

from pathlib import Path

import pandas as pd

from lovcli.market.settings import Dividend, InputSettings


def read_dividends(path: Path, input: InputSettings) -> tuple[Dividend, ...]:
    return tuple(Dividend.model_validate(row) for row in pd.read_csv(path).to_dict("records"))
