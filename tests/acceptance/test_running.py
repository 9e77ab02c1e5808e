"""Outputs, hostile text and warm starts, with the real steps."""

import shutil
import subprocess

import pandas as pd
import pytest

from tests.acceptance.commands import SMOKE, invoke, refusal, setting, succeed, write_csv
from tests.runs import toys
from tests.support import SAMPLE

BOOK = "expiry,type,strike,note\n2025-10-17,call,230,{}\n"
ESCAPE = "\x1b[2J\u202e"


@pytest.fixture
def book(tmp_path):
    path = tmp_path / "contracts.csv"
    path.write_text(BOOK.format("mine"))
    return path


@pytest.mark.parametrize("flag", ["--out", "--risk", "--ladder"])
def test_no_output_replaces_the_chain_the_book_or_the_settings(smoke_copy, book, tmp_path, flag):
    chain, config = shutil.copy(SAMPLE, tmp_path / "chain.csv"), tmp_path / "settings.yaml"
    config.write_text("pricing: {paths: 512}")
    command = ("price", "--run-dir", smoke_copy, "--contracts", book, "--config", config)
    for path in (chain, book, config, smoke_copy / "prices.csv"):
        before = path.read_bytes()
        assert f"{flag} {path} would overwrite" in refusal(*command, flag, path)
        assert path.read_bytes() == before
    assert "--contracts" in refusal("price", "--run-dir", smoke_copy, flag, tmp_path / "new.csv")


@pytest.mark.slow
def test_a_book_goes_from_one_pipe_to_another(smoke_copy):
    args = ("price", "--run-dir", smoke_copy, "--contracts", "-", "--out", "-")
    with toys.start(*args, module="lovcli", stdin=subprocess.PIPE) as job:
        table, summary = job.communicate(BOOK.format("piped"))
    header, row = table.splitlines()
    assert (job.returncode, "lov_price" in header, "piped" in row) == (0, True, True)
    assert "1 contract on" in summary
    assert "--json" in refusal(*args)


def test_an_escape_byte_in_a_symbol_or_a_note_reaches_no_file(run_dir, book, tmp_path):
    quotes = pd.read_csv(SAMPLE).query("expiry == '2025-10-17'").assign(symbol=f"A{ESCAPE}")
    book.write_text(BOOK.format(f"see{ESCAPE}"))
    chain, out = write_csv(quotes, tmp_path / "chain.csv"), tmp_path / "priced.csv"
    results = [
        invoke("run", chain, "--run-dir", run_dir, *SMOKE, *setting("model.sensitivity.kind=zero")),
        invoke("price", "--run-dir", run_dir, "--contracts", book, "--out", out),
    ]
    assert [result.exit_code for result in results] == [0, 0]
    files = [
        out,
        *(p for p in run_dir.iterdir() if p.suffix in (".csv", ".html", ".json", ".log", ".yaml")),
    ]
    for text in [*(path.read_text() for path in files), *(result.output for result in results)]:
        assert "\x1b" not in text
    for path in (out, run_dir / "report.html"):
        assert r"see\x1b[2J\u202e" in path.read_text()


def test_weights_of_another_form_are_not_a_warm_start(smoke, smoke_copy):
    additive = setting("model.sensitivity.form=additive")
    summary = succeed("calibrate", "--run-dir", smoke_copy, "--warm-start", smoke, *additive)
    assert "training starts afresh" in summary["calibrate"]["warnings"][0]
