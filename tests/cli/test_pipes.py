"""Inputs on pipes and in several files, and standard streams that go away."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from lovcli.cli.app import app
from lovcli.cli.pipes import making_way
from lovcli.runs.store.outputs import protect_inputs, write_output
from tests.runs import toys

DIVIDENDS = "ex_date,amount\n2026-05-01,0.01\n"


@pytest.fixture
def piped(toy_steps, run_dir):
    def piped(data, *args):
        return CliRunner().invoke(app, [*map(str, args), "--run-dir", str(run_dir)], input=data)

    return piped


def ingested(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["ingest"]


def test_a_chain_on_standard_input_is_the_same_chain_as_its_file(piped, lovcli, chain):
    summary = ingested(piped(chain.read_bytes(), "ingest", "-", "--json"))
    assert (summary["file"], summary["kept"]) == ("stdin", 28)
    assert "ingest: up to date" in lovcli("ingest", chain).stderr


def test_every_input_may_be_a_pipe_at_once(piped, chain, run_dir, tmp_path):
    pipe = tmp_path / "named.csv"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[chain.read_bytes()], daemon=True).start()
    assert ingested(piped(DIVIDENDS, "ingest", pipe, "--dividends", "-", "--json"))["kept"] == 28
    assert json.loads((run_dir / "chain.json").read_text())["dividends"][0]["amount"] == 0.01


@pytest.mark.parametrize(
    ("data", "args", "message"),
    [
        ("", ["ingest", "-"], "Nothing came on stdin"),
        ("a,b", ["ingest", "-", "--dividends", "-"], "Two inputs are to come from standard input"),
        ("", ["ingest", "/dev/zero", "--set", "input.max_megabytes=2"], "more than 2 MB"),
        ("a,b", ["batch", "-"], "Save it to a file"),
    ],
)
def test_a_pipe_that_cannot_serve_is_refused_and_leaves_nothing(
    piped, run_dir, tmp_path, monkeypatch, data, args, message
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = piped(data, *args)
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("column", ["type", "expiry"])
def test_several_files_are_one_chain_in_any_order(lovcli, chain, run_dir, tmp_path, column):
    parts = []
    for name, rows in pd.read_csv(chain).groupby(column):
        parts.append(tmp_path / f"{name}.csv")
        rows.to_csv(parts[-1], index=False)
    summary = ingested(lovcli("ingest", *parts, parts[0], "--json"))
    assert (summary["read"], summary["kept"]) == (29, 28)
    assert "ingest: up to date" in lovcli("ingest", *parts[::-1]).stderr
    assert "another chain" in lovcli("ingest", parts[1]).stderr


def broken_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    os.dup2(writer, 1)
    os.dup2(writer, 2)


def closed():
    os.closerange(0, 3)


def full():
    os.dup2(os.open("/dev/full", os.O_WRONLY), 1)


@pytest.mark.parametrize("lose", [broken_pipe, closed, full])
def test_a_run_finishes_without_its_standard_output(chain, run_dir, lose):
    if lose is full and not Path("/dev/full").exists():
        pytest.skip("this system has no /dev/full")
    args = ("run", chain, "--run-dir", run_dir)
    with toys.start(*args, stdout=subprocess.DEVNULL, preexec_fn=lose) as job:
        errors = job.communicate()[1]
    assert (job.returncode, (run_dir / "report.html").exists()) == (0, True)
    assert errors.count("Cannot write to standard output") == (lose is full)
    assert (
        not (run_dir / ".lovcli" / "lock").exists()
        or not (run_dir / ".lovcli" / "lock").read_bytes()
    )


def test_text_goes_through_the_stream_that_knows_the_console():
    """A Windows console is Python's own stream in front of UTF-16, as this one is."""
    script = """
import sys
from lovcli.cli.process import outlast_lost_streams, say
for stream in (sys.stdout, sys.stderr):
    stream.reconfigure(encoding="utf-16-le")
outlast_lost_streams()
print("≤ σ")
say("Société")"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout.decode("utf-16-le").splitlines() == ["≤ σ"]
    assert done.stderr.decode("utf-16-le").splitlines() == ["Société"]


def test_a_dash_is_standard_output_on_a_system_without_a_file_for_it(
    lovcli, chain, run_dir, tmp_path, monkeypatch, capfdbinary
):
    for module in ("cli.pipes", "runs.store.outputs"):
        monkeypatch.setattr(f"lovcli.{module}.STANDARD_OUTPUT", tmp_path / "dev" / "stdout")
    lovcli("ingest", chain)
    with making_way({"out": Path("-")}, as_json=False) as outputs:
        protect_inputs([run_dir], [], outputs)
        print("the summary")
        write_output(outputs["--out"], b"a,b\r\n")
    assert tuple(capfdbinary.readouterr()) == (b"a,b\r\n", b"the summary\n")
