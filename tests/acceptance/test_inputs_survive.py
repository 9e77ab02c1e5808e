"""Whichever command read a user's file, no later output of that run replaces it."""

import shutil

import pandas as pd
import pytest

from tests.acceptance.commands import invoke, refusal, setting, succeed, write_csv
from tests.acceptance.days import MIDDLE, MONDAY, NEAR, TUESDAY, chain, model
from tests.runs.inline_workers import InlineWorkers

QUICK = setting("localvol.attribution=false", "pricing.paths=256", "pricing.greeks=false")
BOOK = pd.DataFrame([{"type": "put", "strike": 1000, "expiry": MIDDLE, "quantity": 1}])
CLOSES = pd.DataFrame({"date": pd.bdate_range(end=TUESDAY, periods=30), "close": [995, 1000] * 15})


@pytest.fixture(scope="module")
def saved_days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    model(MONDAY).save(folder / "monday")
    model(TUESDAY).save(folder / "tuesday")
    return folder


def assert_is_kept(file, run_dir):
    """Try each command that writes a file which the user names."""
    content, other_book = file.read_bytes(), write_csv(BOOK[["type"]], file.with_name("other.csv"))
    for command in (
        ("surface", "--out"),
        ("price", "--contracts", other_book, "--cashflows"),
        ("explain", "--contracts", other_book, "--since", run_dir, "--report"),
    ):
        result = invoke(*command, file, "--run-dir", run_dir)
        assert (result.exit_code, "would overwrite an input" in result.stderr) == (2, True)
        assert file.read_bytes() == content


@pytest.mark.slow
@pytest.mark.parametrize("command", ["price", "explain"])
def test_the_files_of_a_book_are_kept(saved_days, tmp_path, save, command):
    folder = shutil.copytree(saved_days, tmp_path / "days")
    files = {
        "--contracts": save(BOOK, "b.csv"),
        "--correlation": save("first,second,correlation\nAAA,BBB,0.5\n", "pairs.csv"),
        "--history": save(CLOSES, "closes.csv"),
        "--config": save("pricing: {paths: 256}", "settings.yaml"),
    }
    runs = [folder / "tuesday", folder / "monday"][: 2 if command == "explain" else 1]
    pairs = [*zip(("--run-dir", "--since"), runs, strict=False), *files.items()]
    succeed(command, *(word for pair in pairs for word in pair))
    for run_dir in runs:
        for file in files.values():
            assert_is_kept(file, run_dir)


@pytest.mark.parametrize("command", ["backtest", "batch"])
def test_one_days_run_keeps_the_chain_of_another_day(run_dir, save, monkeypatch, command):
    InlineWorkers(monkeypatch)
    chains = [
        save(chain(day).astype({"expiry": str}).query(f"expiry == '{NEAR}'"), f"{day}.csv")
        for day in (MONDAY, TUESDAY)
    ]
    succeed(command, *chains, "--run-dir", run_dir, *QUICK)
    [monday] = run_dir.glob(f"*{MONDAY}")
    assert_is_kept(chains[1], monday)
    own_file = run_dir / "summary.json"
    assert "is an input" in refusal(command, *chains, own_file, "--run-dir", run_dir, *QUICK)
