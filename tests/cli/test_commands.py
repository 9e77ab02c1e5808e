import json
import re

import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

from lovcli.cli.app import app
from lovcli.runs.steps import WHOLE_RUN
from tests.runs import toys


def test_version():
    assert CliRunner().invoke(app, ["--version"]).stdout.startswith("lovcli 0.")


def test_json_is_the_summary_file_and_nothing_else(lovcli, chain, run_dir):
    result = lovcli("run", chain, "--json")
    assert result.exit_code == 0
    assert result.stdout == (run_dir / "summary.json").read_text()
    assert tuple(json.loads(result.stdout)) == WHOLE_RUN
    assert "price: done" in result.stderr


def test_each_command_does_its_own_step(lovcli, chain):
    for count, step in enumerate(WHOLE_RUN, start=1):
        result = lovcli(step, *([chain] if step == "ingest" else []), "--json")
        assert tuple(json.loads(result.stdout)) == WHOLE_RUN[:count]


def test_ingest_shows_what_it_understood_and_why_it_rejected_rows(lovcli, chain, run_dir):
    shown = " ".join(lovcli("ingest", chain).stdout.split())
    summary = json.loads((run_dir / "summary.json").read_text())["ingest"]
    quotes = pd.read_parquet(run_dir / "quotes.parquet")
    rejected = pd.read_csv(run_dir / "rejected.csv")
    assert (summary["read"], len(quotes), list(rejected["line"])) == (29, 28, [30])
    assert "SYN on 2026-03-02" in shown
    assert f"Dropped: 1 {rejected['reason'][0].replace('_', ' ')}." in shown
    assert all(text.split()[0] in shown for text in summary["understood"].values())


def test_flags_become_saved_settings(lovcli, chain, run_dir, tmp_path):
    dividends = tmp_path / "dividends.csv"
    dividends.write_text("ex_date,amount\n2026-05-01,0.01\n")
    flags = "--symbol SYN --date 2026-03-02 --spot 100.01 --rate -0.006 --seed 4 --set seed=9"
    assert lovcli("run", chain, *flags.split(), "--dividends", dividends).exit_code == 0
    config = yaml.safe_load((run_dir / "config.yaml").read_text())
    market = [config["market"][key] for key in ("symbol", "date", "spot", "rate", "dividends")]
    assert market == [
        "SYN",
        "2026-03-02",
        100.01,
        -0.006,
        [{"ex_date": "2026-05-01", "amount": 0.01}],
    ]
    assert config["seed"] == 4


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["price"], "lovcli ingest"),
        (["ingest", "absent.csv"], "no file absent.csv"),
        (["run", "CHAIN", "--set", "model.kapa=1"], "model.kappa"),
        (["run", "CHAIN", "--config", "absent.yaml"], "Cannot read absent.yaml"),
        (["run", "CHAIN", "--rate", "3.7"], "0.037"),
        (["run", "CHAIN", "--set", "input.max_megabytes=0.0001"], "input.max_megabytes"),
        (["batch", "CHAIN", "--workers", "1", "--scheduler", "tcp://127.0.0.1:1"], "only one"),
    ],
)
def test_bad_input_is_exit_2_and_one_message(lovcli, chain, args, message):
    result = lovcli(*(chain if arg == "CHAIN" else arg for arg in args), "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_a_fault_is_exit_1_with_its_traceback_in_the_log(lovcli, chain, run_dir):
    result = lovcli("run", toys.write_chain(chain, toys.synthetic_rows("BUG")))
    assert result.exit_code == 1
    assert "ZeroDivisionError" in result.stderr
    assert str(run_dir / "lovcli.log") in result.stderr
    assert "Traceback" not in result.stderr
    assert "Traceback" in (run_dir / "lovcli.log").read_text()


def test_a_missed_fit_is_exit_3_with_everything_written(lovcli, chain, run_dir):
    result = lovcli("run", chain, "--set", "calibration.min_inside=0.95", "--json")
    assert result.exit_code == 3
    assert "report" in json.loads(result.stdout)
    assert "calibration.min_inside" in result.stderr
    assert lovcli("run", chain).exit_code == 3


def test_markup_and_control_characters_stay_text(lovcli, chain, swap_step, run_dir, monkeypatch):
    hostile = "[/b][red]:smile:\x1b[2J"

    def echo(context):
        context.log.warn(hostile)
        context.log.progress(1, 1, hostile)
        return {hostile: hostile, "rows": [{hostile: hostile}]}

    monkeypatch.setenv("FORCE_COLOR", "1")
    swap_step("report", echo)
    result = lovcli("run", chain, "--verbose")
    refusal = lovcli("run", hostile)
    for text in (
        result.stdout,
        result.stderr,
        refusal.stderr,
        (run_dir / "lovcli.log").read_text(),
    ):
        assert r"[/b][red]:smile:\x1b[2J" in text
        assert "\x1b" not in text


def test_progress_without_a_terminal_is_a_few_lines(lovcli, chain, swap_step):
    def busy(context):
        for done in range(1, 1001):
            context.log.progress(done, 1000)
        return {}

    swap_step("report", busy)
    told = re.findall(r"(\d+)/1000", lovcli("run", chain).stderr)
    assert told == ["250", "500", "750"]
