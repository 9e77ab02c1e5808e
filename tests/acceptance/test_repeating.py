"""The same settings give the same prices, however the run came about."""

import signal

import numpy as np
import pandas as pd
import pytest

from tests.acceptance.commands import SMOKE, prices_of, run, setting, succeed, summary_of
from tests.runs import toys
from tests.support import SAMPLE


def same_prices(first, second):
    return (first / "prices.csv").read_bytes() == (second / "prices.csv").read_bytes()


def test_the_saved_config_repeats_the_prices(smoke, run_dir):
    run(SAMPLE, run_dir, "--config", smoke / "config.yaml")
    assert same_prices(smoke, run_dir)


def test_one_step_at_a_time_from_parquet_gives_the_prices_of_a_whole_run(smoke, run_dir):
    succeed("ingest", SAMPLE.with_suffix(".parquet"), "--run-dir", run_dir, *SMOKE)
    for step in ("localvol", "calibrate", "simulate", "price", "report"):
        assert step in succeed(step, "--run-dir", run_dir)
    assert same_prices(smoke, run_dir)


def test_another_seed_trains_another_network(smoke, smoke_copy):
    run(SAMPLE, smoke_copy, "--seed", 1)
    assert (smoke / "checkpoint.pt").read_bytes() != (smoke_copy / "checkpoint.pt").read_bytes()


def test_a_seed_given_to_price_draws_new_paths_for_the_same_model(smoke, smoke_copy):
    summary = succeed("price", "--run-dir", smoke_copy, "--seed", 1)
    assert summary["calibrate"] == summary_of(smoke)["calibrate"]
    assert (smoke / "checkpoint.pt").read_bytes() == (smoke_copy / "checkpoint.pt").read_bytes()
    old, new = prices_of(smoke), prices_of(smoke_copy)
    assert not same_prices(smoke, smoke_copy)
    # Far from the money few paths carry the shift, so the error is judged on the largest.
    error = np.hypot(old["std_error"], new["std_error"]).max()
    assert (old["lov_price"] - new["lov_price"]).abs().max() < 5 * error

    succeed("price", "--run-dir", smoke_copy, "--seed", 0)
    assert same_prices(smoke, smoke_copy)


@pytest.mark.slow
def test_a_calibration_cut_short_by_sigterm_resumes_to_the_same_prices(run_dir, tmp_path):
    longer = (*SMOKE, *setting("calibration.max_epochs=12", "calibration.patience=24"))
    with toys.start("run", SAMPLE, "--run-dir", run_dir, *longer, module="lovcli") as job:
        toys.wait_for(lambda: (run_dir / "checkpoint.pt").exists() or job.poll() is not None)
        job.send_signal(signal.SIGTERM)
        _, errors = job.communicate()
    assert job.returncode == 128 + signal.SIGTERM, errors
    assert not (run_dir / "training.csv").exists()

    unbroken = tmp_path / "unbroken"
    for folder in (run_dir, unbroken):
        run(SAMPLE, folder, *longer)
    assert len(pd.read_csv(run_dir / "training.csv")) == 12
    assert same_prices(run_dir, unbroken)
