"""Day after day, and many at once."""

import pandas as pd
import pytest

from tests.acceptance.commands import SMOKE, prices_of, run, succeed, summary_of, write_csv
from tests.support import SAMPLE


@pytest.mark.slow
def test_a_warm_start_begins_with_the_earlier_network_and_fits_as_well(demo, run_dir):
    summary = run(SAMPLE, run_dir, "--config", demo / "config.yaml", "--warm-start", demo)
    cold, warm = (pd.read_csv(folder / "training.csv").iloc[0] for folder in (demo, run_dir))
    assert summary["calibrate"]["warnings"] == []
    assert warm["sensitivity"] > cold["sensitivity"] == 0
    assert warm["objective"] < cold["objective"] / 2
    assert summary["price"]["inside"] >= 0.99


@pytest.mark.slow
def test_a_batch_gives_each_chain_the_prices_of_a_run_of_its_own(smoke, run_dir, tmp_path):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    puts = pd.read_csv(SAMPLE).query("type == 'put'").assign(symbol="PUTS")
    other = write_csv(puts, tmp_path / "puts.csv")
    succeed("batch", SAMPLE, other, "--run-dir", run_dir, "--workers", 2, *SMOKE)

    table = pd.read_csv(run_dir / "summary.csv", index_col="symbol")
    assert table["status"].to_dict() == {"SYNTHETIC": "done", "PUTS": "done"}
    for row in table.itertuples():
        assert row.inside == pytest.approx(summary_of(run_dir / row.name)["price"]["inside"])
        assert row.report in (run_dir / "index.html").read_text()
    ours = prices_of(run_dir / table.loc["SYNTHETIC", "name"])
    # A worker may use other threads, which changes the order of sums.
    gaps = (ours["lov_price"] - prices_of(smoke)["lov_price"]).abs()
    assert gaps.max() < ours["std_error"].max()
