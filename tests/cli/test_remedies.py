"""Each refusal names a remedy, and doing as it says gets the command through."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from lovcli.cli.app import app
from lovcli.runs.store.reader import read_run
from tests.runs import toys


@pytest.fixture
def refusal(lovcli):
    def refusal(*args):
        result = lovcli(*args)
        assert result.exit_code == 2, result.stderr
        return result.stderr.rpartition("error: ")[2]

    return refusal


@pytest.fixture
def obey(chain, run_dir):
    """Run each `lovcli ...` of a message that comes before any alternative."""

    def obey(message, *more):
        commands = re.findall(r"`lovcli ([^`]+)`", message.partition(", or use")[0])
        assert commands, message
        for command in commands:
            words = shlex.split(command.replace("CHAIN", str(chain)))
            words += [] if "--run-dir" in words else ["--run-dir", str(run_dir)]
            result = CliRunner().invoke(app, [*words, *more])
            assert result.exit_code == 0, result.stderr

    return obey


def test_from_no_run_to_a_report_by_the_messages_alone(lovcli, refusal, obey):
    for _ in range(2):
        obey(refusal("report"))
    assert lovcli("report").exit_code == 0


def test_a_step_made_with_other_settings(lovcli, refusal, obey, chain):
    lovcli("run", chain)
    change = ("--set", "localvol.smoothness=2")
    obey(refusal("price", *change), *change)
    assert lovcli("price", *change).exit_code == 0


@pytest.mark.parametrize("file", ["quotes.parquet", "localvol.parquet", "manifest.json"])
def test_a_corrupt_file(lovcli, refusal, obey, chain, run_dir, file):
    lovcli("run", chain)
    (run_dir / file).write_text("{")
    obey(refusal("price"))
    assert lovcli("price").exit_code == 0


def test_a_chain_that_must_be_read_again(lovcli, refusal, obey, chain):
    lovcli("run", chain)
    change = ("--set", "filters.max_days=150")
    obey(refusal("localvol", *change), *change)
    assert lovcli("localvol", *change).exit_code == 0


def test_a_warm_start_with_no_fit(lovcli, refusal, obey, chain, tmp_path):
    earlier = tmp_path / "an earlier run"
    CliRunner().invoke(app, ["ingest", str(chain), "--run-dir", str(earlier)])
    obey(refusal("run", chain, "--warm-start", earlier))
    assert lovcli("run", chain, "--warm-start", earlier).exit_code == 0


def test_force_for_other_files_and_for_another_chain(lovcli, refusal, chain, run_dir):
    run_dir.mkdir()
    (run_dir / "notes.txt").touch()
    for symbol in "AB":
        toys.write_chain(chain, toys.synthetic_rows(symbol))
        assert "--force" in refusal("run", chain)
        assert lovcli("run", chain, "--force").exit_code == 0


def test_a_misspelt_setting(lovcli, refusal, chain):
    [meant] = re.findall(r"Did you mean (\S+)\?", refusal("ingest", chain, "--set", "kapa=3"))
    assert lovcli("ingest", chain, "--set", f"{meant}=3").exit_code == 0


def test_a_folder_for_a_chain(lovcli, refusal, chain):
    assert f"{chain.parent}/*.csv" in refusal("ingest", chain.parent)
    assert lovcli("ingest", *chain.parent.glob("*.csv")).exit_code == 0


def test_a_rate_and_a_curve_replace_each_other(lovcli, refusal, chain, run_dir, tmp_path):
    curve = tmp_path / "curve.csv"
    curve.write_text("tenor,rate\n3M,0.001\n1Y,0.002\n")
    for flags in (["--rate", "0.1%"], ["--rates", curve], ["--rate", "10bp"]):
        assert lovcli("ingest", chain, *flags).exit_code == 0
        facts = read_run(run_dir).facts
        assert (facts.rate, len(facts.rates)) == ((None, 2) if curve in flags else (0.001, 0))
    assert "both a rate and a curve" in refusal("ingest", chain, "--rate", "0", "--rates", curve)
