"""A book on a pipe, a full disk, a foreign checkpoint and a reused folder, with the real steps."""

import errno
import hashlib
import io
import json
import os
import pickle

import pytest
import torch
import yaml
from typer.testing import CliRunner

from lovcli.cli.app import app
from lovcli.runs.store import directory
from tests.acceptance.commands import SMOKE, refusal, succeed
from tests.runs import toys
from tests.support import SAMPLE

BOOK = "expiry,type,strike,note\n2025-10-17,call,230,my_trade\n"


@pytest.fixture
def book(save):
    return save(BOOK, "mine.csv")


def piped(text, *args):
    return CliRunner().invoke(app, list(map(str, args)), input=text)


@pytest.mark.parametrize(
    "command", [("price", "--ladder"), ("price", "--out"), ("explain", "--out")], ids=" ".join
)
def test_no_output_replaces_the_file_whose_bytes_came_on_a_pipe(smoke_copy, book, command):
    since = ("--since", smoke_copy) if command[0] == "explain" else ()
    result = piped(BOOK, *command, book, "--run-dir", smoke_copy, *since, "--contracts", "-")
    assert (result.exit_code, "would overwrite an input" in result.stderr) == (2, True)
    assert book.read_text() == BOOK


def test_nor_the_file_that_standard_input_is_part_way_through(smoke_copy, save):
    book = save(f"title\n{BOOK}", "mine.csv")
    args = "price", "--run-dir", smoke_copy, "--contracts", "-", "--ladder", book
    with book.open("rb", buffering=0) as file:
        file.readline()
        with toys.start(*args, module="lovcli", stdin=file) as job:
            assert "would overwrite an input" in job.communicate()[1]
    assert book.read_text() == f"title\n{BOOK}"


@pytest.mark.parametrize(
    ("command", "name"), [("backtest", "days.csv"), ("ingest", "rejected.csv")]
)
def test_nor_does_a_folders_own_file(run_dir, command, name):
    run_dir.mkdir()
    (run_dir / name).write_bytes(SAMPLE.read_bytes())
    result = piped(SAMPLE.read_bytes(), command, "-", "--run-dir", run_dir, "--force")
    assert (result.exit_code, f"{name} is an input" in result.stderr) == (2, True)


@pytest.mark.usefixtures("without_greeks")
def test_a_link_in_the_place_of_the_runs_book_does_not_expose_an_input(smoke_copy, book):
    command = "price", "--run-dir", smoke_copy, "--contracts", book
    succeed(*command)
    (smoke_copy / "book.csv").unlink()
    (smoke_copy / "book.csv").symlink_to(book)
    assert "would overwrite" in refusal(*command, "--out", book)
    assert book.read_text() == BOOK


@pytest.mark.usefixtures("without_greeks")
@pytest.mark.parametrize("full_at", ["report.html", "out.csv"])
def test_a_repeat_remakes_the_report_that_a_full_disk_cost(smoke_copy, book, monkeypatch, full_at):
    def fill(path, data, replaces, write=directory.write_durably):
        if replaces.name == full_at:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, data, replaces)

    out = book.with_name("out.csv")
    command = "price", "--run-dir", smoke_copy, "--contracts", book, "--out", out
    with monkeypatch.context() as full:
        for module in ("directory", "files"):
            full.setattr(f"lovcli.runs.store.{module}.write_durably", fill)
        assert "repeat the command" in refusal(*command)
    assert "report" in succeed(*command)
    assert "my_trade" in (smoke_copy / "report.html").read_text()


def saved(value):
    torch.save(value, buffer := io.BytesIO())
    return buffer.getvalue()


FOREIGN = {
    "text": b"not a checkpoint",
    "pickle": pickle.dumps(ValueError("an object")),
    "tensor": saved(torch.zeros(2)),
    "no model": saved({"weights": torch.zeros(2)}),
    "another model": saved({"model": {"weight": torch.zeros(2)}}),
}


def put_checkpoint(run_dir, data, finished=True):
    (run_dir / "checkpoint.pt").write_bytes(data)
    manifest = json.loads((run_dir / "manifest.json").read_text())
    record = manifest["steps"]["calibrate"]
    record["artifacts"]["checkpoint.pt"] = hashlib.sha256(data).hexdigest()
    record["finished"] = finished
    (run_dir / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_checkpoint_is_refused_though_its_checksum_is_right(smoke_copy, book, kind):
    put_checkpoint(smoke_copy, FOREIGN[kind])
    assert "Delete it" in refusal("price", "--run-dir", smoke_copy, "--contracts", book)


def test_a_foreign_checkpoint_is_not_resumed_from_and_the_remedy_works(smoke_copy):
    put_checkpoint(smoke_copy, FOREIGN["another model"], finished=False)
    assert "Delete it" in refusal("calibrate", "--run-dir", smoke_copy)
    (smoke_copy / "checkpoint.pt").unlink()
    assert succeed("calibrate", "--run-dir", smoke_copy)["calibrate"]["trained"]


@pytest.mark.slow
def test_the_model_that_a_history_called_for_goes_with_its_run(run_dir):
    def kind():
        return yaml.safe_load((run_dir / "config.yaml").read_text())["model"]["kind"]

    chain, closes = (SAMPLE.with_name(f"index_{name}.csv") for name in ("chain", "closes"))
    succeed("run", chain, "--run-dir", run_dir, "--history", closes, *SMOKE)
    assert kind() == "pdv"
    summary = succeed("run", SAMPLE, "--run-dir", run_dir, "--force", *SMOKE)
    assert (kind(), "history" in summary) == ("lov", False)
