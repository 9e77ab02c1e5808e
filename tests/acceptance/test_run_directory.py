"""What users' scripts rely on finding after `lovcli run`."""

import datetime as dt
import hashlib
import json
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import torch

from tests.acceptance.commands import KEY, prices_of, summary_of
from tests.support import SAMPLE

STEPS = ["ingest", "localvol", "calibrate", "simulate", "price", "report"]
COLUMNS = {
    "quotes.parquet": [*KEY, "bid", "ask"],
    "rejected.csv": ["line", "reason"],
    "localvol.parquet": ["t", "spot", "local_vol"],
    "curve.parquet": ["t", "discount", "forward"],
    "training.csv": ["epoch", "loss"],
    "paths.parquet": ["path", "t", "spot", "vol", "local_vol"],
    "prices.csv": [*KEY, "bid", "ask", "european_price", "lv_price", "lov_price", "std_error"],
}


@pytest.mark.parametrize(("name", "columns"), COLUMNS.items())
def test_a_table_has_its_columns_and_no_gaps_in_them(smoke, name, columns):
    table = (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(smoke / name)
    assert len(table) > 0
    assert table[columns].notna().all(axis=None)


def test_the_manifest_says_what_the_run_was_made_from(smoke):
    manifest = json.loads((smoke / "manifest.json").read_text())
    assert manifest["format_version"] == 5
    assert manifest["versions"]["torch"] == version("torch")
    assert list(manifest["steps"]) == STEPS
    sources = manifest["steps"]["ingest"]["made_from"]["sources"]
    assert sources["chain_sha256"] == hashlib.sha256(SAMPLE.read_bytes()).hexdigest()


def test_every_line_of_the_chain_is_priced_or_rejected(smoke):
    quotes = pd.read_parquet(smoke / "quotes.parquet")
    rejected = pd.read_csv(smoke / "rejected.csv")
    assert sorted([*quotes["line"], *rejected["line"]]) == list(pd.read_csv(SAMPLE).index + 2)
    assert {type(expiry) for expiry in quotes["expiry"]} == {dt.date}
    assert set(quotes["type"]) == {"call", "put"}
    as_text = quotes.assign(expiry=[expiry.isoformat() for expiry in quotes["expiry"]])
    assert prices_of(smoke)[KEY].to_dict("list") == as_text[KEY].to_dict("list")


def test_the_summary_agrees_with_the_tables(smoke):
    summary, prices = summary_of(smoke), prices_of(smoke)
    assert list(summary) == STEPS
    assert summary["ingest"]["kept"] == summary["price"]["quotes"] == len(prices)
    assert summary["calibrate"]["epochs"] == len(pd.read_csv(smoke / "training.csv"))
    inside = prices["lov_price"].between(prices["bid"] - 0.001, prices["ask"] + 0.001)
    assert summary["price"]["inside"] == pytest.approx(inside.mean())
    assert summary["price"]["max_std_error"] == pytest.approx(prices["std_error"].max())


def test_the_surface_is_a_full_grid_and_the_curve_starts_at_the_spot(smoke):
    surface = pd.read_parquet(smoke / "localvol.parquet")
    assert (surface.pivot(index="t", columns="spot", values="local_vol") > 0).all(axis=None)
    start = pd.read_parquet(smoke / "curve.parquet").iloc[0]
    spot = summary_of(smoke)["localvol"]["spot"]
    assert list(start[["t", "discount", "forward"]]) == pytest.approx([0, 1, spot])


def test_no_american_price_is_under_the_european_or_intrinsic(smoke):
    prices, spot = prices_of(smoke), summary_of(smoke)["localvol"]["spot"]
    intrinsic = np.where(prices["type"] == "call", 1, -1) * (spot - prices["strike"])
    floor = np.maximum(prices["european_price"], intrinsic) - 1e-9
    assert prices[["lv_price", "lov_price"]].ge(floor, axis=0).all(axis=None)


def test_the_checkpoint_holds_weights_and_optimiser_state_but_no_code(smoke):
    checkpoint = torch.load(smoke / "checkpoint.pt", weights_only=True)
    assert any(weights.shape == (64, 64) for weights in checkpoint["model"].values())
    assert checkpoint["optimiser"]
