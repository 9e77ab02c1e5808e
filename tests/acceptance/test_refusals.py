"""A user's mistake gives exit status 2 and one message with the remedy."""

import pandas as pd
import pytest

from tests.acceptance.commands import (
    CONTRACTS,
    SMOKE,
    fit_local_vol,
    refusal,
    setting,
    succeed,
    write_csv,
)
from tests.support import SAMPLE


def test_a_missing_column(run_dir, tmp_path):
    chain = write_csv(pd.read_csv(SAMPLE).drop(columns="ask"), tmp_path / "chain.csv")
    message = refusal("run", chain, "--run-dir", run_dir)
    assert "ask" in message
    assert "input.columns" in message


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (setting("pricing.path=100"), "pricing.paths"),
        (("--device", "cuda:99"), "Use --device"),
    ],
)
def test_a_bad_flag_is_refused_before_any_work(run_dir, flags, remedy):
    assert remedy in refusal("run", SAMPLE, "--run-dir", run_dir, *flags)
    assert not (run_dir / "quotes.parquet").exists()


@pytest.mark.parametrize("step", ["calibrate", "simulate", "price"])
def test_a_step_before_the_surface(run_dir, step):
    succeed("ingest", SAMPLE, "--run-dir", run_dir)
    assert "lovcli localvol" in refusal(step, "--run-dir", run_dir)


def test_a_network_is_not_used_untrained(run_dir):
    fit_local_vol(SAMPLE, run_dir, *SMOKE)
    for command in (["simulate"], ["price"], ["price", "--contracts", CONTRACTS]):
        assert "lovcli calibrate" in refusal(*command, "--run-dir", run_dir)
