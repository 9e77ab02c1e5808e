"""What only a real process shows: signals, locks, terminals and imports."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.runs import toys
from tests.support import ROOT


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_a_checkpoint_that_the_same_command_resumes(
    lovcli, chain, run_dir, tmp_path, number, status
):
    def hear_ctrl_c():  # A test run in the background inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    marker = tmp_path / "hang"
    with toys.start("run", chain, "--run-dir", run_dir, hang=marker, preexec_fn=hear_ctrl_c) as job:
        toys.hanging_process(marker)
        second = lovcli("run", chain)
        job.send_signal(number)
        _, errors = job.communicate()
    assert (second.exit_code, job.returncode) == (2, status)
    assert "Another lovcli process" in second.stderr
    assert "Traceback" not in errors
    assert (run_dir / "checkpoint.pt").read_bytes() == bytes(range(2))

    assert json.loads(lovcli("run", chain, "--json").stdout)["calibrate"]["first_epoch"] == 2
    assert (run_dir / "checkpoint.pt").read_bytes() == bytes(range(toys.EPOCHS))


def test_a_terminal_gets_a_bar_and_its_cursor_back(chain, run_dir, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    shown = b""
    with toys.start("run", chain, "--run-dir", run_dir, "--json", stderr=theirs) as job:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
            while chunk := screen.read(4096):
                shown += chunk
        assert "report" in json.load(job.stdout)
    assert 0 <= shown.rindex(b"\x1b[?25l") < shown.rindex(b"\x1b[?25h")


def imported_by(*args):
    command = [sys.executable, "-X", "importtime", "-m", "lovcli", *map(str, args)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "typer" in modules
    assert not modules & {"torch", "pandas", "numpy", "pydantic"}


def test_ingest_does_not_import_torch(chain, run_dir):
    modules = imported_by("ingest", chain, "--run-dir", run_dir)
    assert "pandas" in modules
    assert not modules & {"torch", "numba", "distributed", "plotly"}


def test_a_run_with_nothing_to_do_does_not_import_torch(lovcli, chain, run_dir):
    assert lovcli("run", chain, "--device", "auto").exit_code == 0
    assert "torch" not in imported_by("run", chain, "--run-dir", run_dir, "--json")


@pytest.mark.slow
def test_numba_is_imported_only_to_simulate_a_book(run_dir, save):
    chain = ROOT / "tests" / "fixtures" / "synthetic.csv"
    local_vol = "--set", "model.sensitivity.kind=zero"
    assert "numba" not in imported_by("run", chain, "--run-dir", run_dir, *local_vol)
    header = "product,type,strike,barrier,coupon,monitoring,expiry\n"
    solved = header + "autocallable,,,70%,2%,quarterly,2026-09-15\nvanilla,put,90%,,,,2026-01-16\n"
    simulated = header + "asian,put,100%,,,monthly,2026-01-16\n"
    for book in solved, simulated:
        modules = imported_by("price", "--run-dir", run_dir, "--contracts", save(book, "mine.csv"))
        assert ("numba" in modules) == (book is simulated)
