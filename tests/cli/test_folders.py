"""What a command may change: nothing through a link, and nothing on a worker's own disk."""

import os
import shutil
from contextlib import contextmanager

import pytest

from lovcli.errors import InputError
from lovcli.runs.store.files import write_atomically
from tests.runs.inline_workers import InlineWorkers

MINE = "the user's own"


@pytest.fixture
def outside(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "file").write_text(MINE)
    return tmp_path / "outside"


def is_untouched(outside):
    return {path.name: path.read_text() for path in outside.iterdir()} == {"file": MINE}


def link(path, target):
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    path.parent.mkdir(exist_ok=True)
    path.symlink_to(target)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("lovcli.log", "file"),
        ("lovcli.log", "absent"),
        (".lovcli", ""),
        (".lovcli/lock", "file"),
        (".lovcli/committed", ""),
        (".lovcli/staging", ""),
        (".lovcli/committed/prices.csv", "file"),
        (".lovcli/report_due", "absent"),
    ],
)
def test_a_link_among_the_working_files_is_refused(lovcli, chain, run_dir, outside, name, target):
    lovcli("run", chain)
    link(run_dir / name, outside / target)
    result = lovcli("run", chain, "--seed", 1, "--force")
    assert (result.exit_code, f"{run_dir / name} is a link" in result.stderr) == (2, True)
    assert is_untouched(outside)


def test_a_commit_does_not_take_the_files_of_another_run(lovcli, chain, run_dir, tmp_path):
    lovcli("run", chain)
    other = shutil.copytree(run_dir, tmp_path / "other", ignore=shutil.ignore_patterns(".*"))
    before = sorted(other.iterdir())
    link(run_dir / ".lovcli" / "committed", other)
    lovcli("report")
    assert sorted(other.iterdir()) == before


@pytest.mark.parametrize("name", ["prices.csv", "summary.json", "report.html"])
def test_an_artifact_takes_the_place_of_a_link(lovcli, chain, run_dir, outside, name):
    lovcli("run", chain)
    link(run_dir / name, outside / "file")
    assert lovcli("run", chain).exit_code == 0
    assert is_untouched(outside)
    assert not (run_dir / name).is_symlink()


def test_an_artifact_that_leads_to_a_pipe_is_not_read(lovcli, chain, run_dir, tmp_path):
    lovcli("run", chain)
    os.mkfifo(tmp_path / "pipe")
    for name in ("prices.csv", "summary.json"):
        link(run_dir / name, tmp_path / "pipe")
    assert "price is run again" in lovcli("run", chain).stderr


@pytest.mark.parametrize("name", ["lovcli.log", ".lovcli/lock"])
def test_the_other_name_of_a_hard_link_keeps_its_content(lovcli, chain, run_dir, outside, name):
    (run_dir / ".lovcli").mkdir(parents=True)
    (run_dir / name).hardlink_to(outside / "file")
    assert lovcli("ingest", chain).exit_code == 0
    assert is_untouched(outside)
    assert "ingest: done" in (run_dir / "lovcli.log").read_text()


def test_a_draft_is_not_written_through_a_link(tmp_path, outside):
    (tmp_path / f".new.{os.getpid()}.draft").symlink_to(outside / "file")
    write_atomically(tmp_path / "new", b"table")
    assert is_untouched(outside)


def test_the_run_directory_itself_may_be_a_link(lovcli, chain, run_dir, tmp_path):
    (tmp_path / "real").mkdir()
    run_dir.symlink_to(tmp_path / "real")
    assert lovcli("run", chain).exit_code == 0


@pytest.mark.parametrize(
    ("command", "name"), [("batch", "SYN_2026-03-02"), ("backtest", "2026-03-02")]
)
def test_a_chains_folder_may_not_be_a_link(
    lovcli, chain, run_dir, outside, monkeypatch, command, name
):
    InlineWorkers(monkeypatch)
    link(run_dir / name, outside)
    result = lovcli(command, chain, "--force")
    assert (result.exit_code, f"{name} is a link" in result.stderr) == (2, True)
    assert is_untouched(outside)


@pytest.mark.parametrize("starts_as_a_copy", [False, True])
def test_a_worker_with_a_disk_of_its_own_is_an_error(
    lovcli, chain, run_dir, tmp_path, monkeypatch, starts_as_a_copy
):
    written = []

    @contextmanager
    def on_another_disk():
        ours = run_dir.rename(tmp_path / "ours")
        if starts_as_a_copy:
            shutil.copytree(ours, run_dir)
        yield
        written.extend(run_dir.glob("*/prices.csv"))
        shutil.rmtree(run_dir, ignore_errors=True)
        ours.rename(run_dir)

    InlineWorkers(monkeypatch, on_another_disk)
    result = lovcli("batch", chain)
    assert (result.exit_code, f"does not share {run_dir}" in result.stderr) == (2, True)
    assert bool(written) == starts_as_a_copy


@pytest.mark.parametrize("error", [KeyboardInterrupt(), InputError("bad"), ZeroDivisionError()])
def test_a_strict_run_that_ends_for_another_reason_keeps_its_steps(lovcli, chain, swap_step, error):
    def fail(context):
        raise error

    swap_step("price", fail)
    assert lovcli("run", chain, "--strict").exit_code != 0
    assert "calibrate: up to date" in lovcli("calibrate").stderr
