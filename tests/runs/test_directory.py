"""What a run directory withstands: kills, full disks, corruption and other people's files."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
import yaml

from lovcli.errors import InputError
from lovcli.progress import Observer
from lovcli.runs.steps import WHOLE_RUN
from lovcli.runs.store.directory import locked
from lovcli.runs.store.manifest import checksum
from tests.runs import toys


def files(folder):
    return {
        path.name: path.read_bytes()
        for path in folder.iterdir()
        if path.is_file() and path.name != "lovcli.log"
    }


def artifacts(folder):
    bookkeeping = ("manifest.json", "summary.json", "config.yaml")
    return {name: data for name, data in files(folder).items() if name not in bookkeeping}


def edit_manifest(run_dir, edit):
    manifest = json.loads((run_dir / "manifest.json").read_text())
    edit(manifest)
    (run_dir / "manifest.json").write_text(json.dumps(manifest))


class StopAfterTwoEpochs(Observer):
    def progressed(self, step, done, total, note):
        if done == 2:
            raise KeyboardInterrupt


@pytest.fixture
def snapshots(run_dir, tmp_path, monkeypatch):
    """Copies of the directory as a kill would leave it, one before each change that it sees."""

    def take(action):
        copies = []

        def spy(original):
            def copy_then_call(*args, **kwargs):
                copies.append(shutil.copytree(run_dir, tmp_path / f"killed{len(copies)}"))
                return original(*args, **kwargs)

            return copy_then_call

        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink"):
                patch.setattr(Path, name, spy(getattr(Path, name)))
            action()
        return copies

    return take


@pytest.mark.slow
@pytest.mark.parametrize("over_an_earlier_run", [False, True])
def test_after_a_kill_at_any_moment_the_same_command_gives_the_same_files(
    do, run_dir, snapshots, over_an_earlier_run
):
    settings = {"localvol.smoothness": 2, "seed": 3}
    steps = WHOLE_RUN if over_an_earlier_run else ("ingest",)
    if over_an_earlier_run:
        do()
    earlier = artifacts(run_dir) if over_an_earlier_run else {}
    copies = snapshots(lambda: do(*steps, settings=settings))
    assert len(copies) > 4 * len(steps)
    for copy in copies:
        left = artifacts(copy)
        if "prices.csv" in earlier and left.get("prices.csv") == earlier["prices.csv"]:
            assert left["localvol.parquet"] == earlier["localvol.parquet"]
        do(*steps, settings=settings, run_dir=copy)
        assert artifacts(copy) == artifacts(run_dir)
        assert files(copy)["config.yaml"] == files(run_dir)["config.yaml"]


@pytest.mark.parametrize(("seed", "first_epoch"), [(1, 2), (2, 0)])
def test_an_interrupted_calibration_resumes_only_under_the_same_settings(
    do, run_dir, seed, first_epoch
):
    with pytest.raises(KeyboardInterrupt):
        do(settings={"seed": 1}, observer=StopAfterTwoEpochs())
    assert (run_dir / "checkpoint.pt").read_bytes() == bytes([1, 2])
    with pytest.raises(InputError, match="calibrate, which was interrupted"):
        do("price")
    do("localvol")
    assert do(settings={"seed": seed}).summary["calibrate"]["first_epoch"] == first_epoch


@pytest.mark.parametrize(
    ("code", "remedy"), [(errno.ENOSPC, "Free some space"), (errno.EROFS, "can write to")]
)
def test_a_failed_write_leaves_the_last_good_run_whole(do, run_dir, monkeypatch, code, remedy):
    do()
    before, writes = files(run_dir), []

    def fail_on_second_file(descriptor):
        writes.append(descriptor)
        if len(writes) == 2:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail_on_second_file)
    with pytest.raises(InputError, match=f"{os.strerror(code)}.*{remedy}"):
        do(settings={"localvol.smoothness": 2})
    assert files(run_dir) == before
    assert not (run_dir / ".lovcli" / "staging").exists()


def test_a_run_directory_that_is_a_file_is_refused(do, chain):
    with pytest.raises(InputError, match="Cannot write to"):
        do(run_dir=chain)


def test_a_held_directory_is_refused(do, run_dir):
    with locked(run_dir), pytest.raises(InputError, match="Another lovcli process"):
        do()
    assert do().ran == WHOLE_RUN


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"PAR1")])
def test_a_damaged_artifact_is_named_and_only_its_step_is_redone(do, run_dir, damage):
    do()
    before = files(run_dir)
    damage(run_dir / "localvol.parquet")
    with pytest.raises(InputError, match=r"localvol\.parquet .*`lovcli localvol --run-dir"):
        do("price")
    assert do().ran == ("localvol",)
    assert files(run_dir) == before


def test_a_damaged_summary_is_written_again(do, run_dir):
    summary = do().summary
    (run_dir / "summary.json").write_text("{")
    do("report")
    assert json.loads((run_dir / "summary.json").read_text()) == summary


def test_a_corrupt_manifest_is_named_and_force_starts_afresh(do, run_dir):
    do()
    (run_dir / "manifest.json").write_text('{"format_version": 1, "st')
    with pytest.raises(InputError, match=r"manifest\.json is corrupt"):
        do()
    assert do(force=True).ran == WHOLE_RUN


def test_a_manifest_cannot_name_a_file_outside_the_run(do, run_dir, chain):
    do()
    outside = {f"../{chain.name}": checksum(chain.read_bytes())}
    edit_manifest(run_dir, lambda manifest: manifest["steps"]["price"].update(artifacts=outside))
    with pytest.raises(InputError, match="corrupt"):
        do(settings={"seed": 1})
    assert chain.exists()


@pytest.mark.parametrize("force", [False, True])
def test_a_newer_format_is_refused_by_name(do, run_dir, force):
    do()
    edit_manifest(run_dir, lambda manifest: manifest.update(format_version=99, steps=[]))
    before = files(run_dir)
    with pytest.raises(InputError, match=r"manifest\.json has format version 99"):
        do(force=force)
    assert files(run_dir) == before


def test_a_run_from_a_release_with_fewer_settings_is_still_current(do, run_dir):
    def forget_kappa(manifest):
        manifest["versions"]["lovcli"] = "0.0.1"
        for record in manifest["steps"].values():
            record["made_from"]["settings"].pop("model.kappa", None)

    do()
    edit_manifest(run_dir, forget_kappa)
    (run_dir / "config.yaml").write_text("seed: 0")
    assert do().ran == ()
    assert do(settings={"model.kappa": 3}).ran == WHOLE_RUN[2:]


def test_a_folder_of_other_files_needs_force_and_loses_none_of_them(do, run_dir):
    theirs = {"notes.txt": b"notes", "prices.csv": b"theirs", "config.yaml": b"seed: 7"}
    run_dir.mkdir()
    for name, data in theirs.items():
        (run_dir / name).write_bytes(data)
    with pytest.raises(InputError, match=r"other files \(config.yaml.*--force"):
        do()
    assert {path.name for path in run_dir.iterdir()} == set(theirs)
    do(force=True)
    assert yaml.safe_load((run_dir / "config.yaml").read_text())["seed"] == 0
    do(settings={"seed": 1})
    assert set(theirs.values()) <= set(files(run_dir).values())


def test_another_chain_needs_force_and_inherits_the_method_but_no_facts(do, run_dir, tmp_path):
    facts = {"market.symbol": "SYN", "market.spot": 100.1, "input.decimal": "point"}
    do(settings=facts | {"market.carry": "fixed", "model.kappa": 3})
    other = toys.write_chain(tmp_path / "other.csv", toys.synthetic_rows("OTHER", spot=50.0))
    with pytest.raises(InputError, match=r"another chain \(SYN on 2026-03-02.*--force"):
        do(chain=other)
    summary = do("ingest", chain=other, force=True).summary
    assert list(summary) == ["ingest"]
    assert (summary["ingest"]["symbol"], summary["ingest"]["spot"]) == ("OTHER", 50)
    config = yaml.safe_load((run_dir / "config.yaml").read_text())
    assert (config["market"]["carry"], config["model"]["kappa"]) == ("fixed", 3)
    assert config["input"]["decimal"] == "auto"


def test_another_symbol_of_the_same_file_is_another_chain(do, chain):
    toys.write_chain(chain, toys.synthetic_rows("A") + toys.synthetic_rows("B", spot=50.0))
    do("ingest", settings={"market.symbol": "A", "market.spot": 100.1})
    with pytest.raises(InputError, match="another chain"):
        do("ingest", settings={"market.symbol": "B"})
    assert do("ingest", settings={"market.symbol": "B"}, force=True).summary["ingest"]["spot"] == 50


def test_a_forced_run_of_an_unreadable_chain_keeps_the_old_run(do, run_dir, chain):
    do()
    before = files(run_dir)
    chain.write_text("not,a,chain\n1,2,3\n")
    with pytest.raises(InputError):
        do(force=True)
    assert files(run_dir) == before


def test_force_redoes_nothing_and_a_renamed_file_is_the_same_chain(do, chain):
    do()
    assert do(force=True).ran == ()
    assert do(chain=chain.rename(chain.with_name("renamed.csv"))).ran == ()
