"""No output replaces an input or a run's own file, and each is written as a shell would."""

import os
import shutil
import stat

import pytest

from lovcli.errors import InputError
from lovcli.runs.store.directory import PRIVATE, open_run
from lovcli.runs.store.outputs import check_outputs, write_output


@pytest.fixture
def dividends(tmp_path):
    path = tmp_path / "dividends.csv"
    path.write_text("ex_date,amount\n2026-05-01,0.01\n")
    return path


@pytest.fixture
def check(do, run_dir, dividends):
    """Check outputs in a later command than the one that read the chain and the dividends."""
    do(dividends=dividends)

    def check(out, own=None, reads=(), **more):
        with open_run(run_dir, create=False, force=False) as directory:
            directory.note_inputs(reads)
            check_outputs(directory, {"--out": out} | more, own)

    return check


def as_given(path, alias):
    return path


def linked(path, alias):
    alias.symlink_to(path)
    return alias


def hard_linked(path, alias):
    alias.hardlink_to(path)
    return alias


def moved(path, alias):
    return path.rename(alias)


def edited(path, alias):
    path.write_text("tomorrow's")
    return path


@pytest.mark.parametrize("name", [as_given, linked, hard_linked, moved, edited])
def test_an_input_of_an_earlier_command_is_kept_under_any_name(check, dividends, tmp_path, name):
    with pytest.raises(InputError, match="overwrite an input"):
        check(name(dividends, tmp_path / "alias.csv"))


def test_the_chain_is_known_in_a_run_that_lost_its_list_of_inputs(check, chain, run_dir):
    shutil.rmtree(run_dir / PRIVATE)
    with pytest.raises(InputError, match="overwrite an input"):
        check(chain)


@pytest.mark.parametrize("name", [as_given, linked, hard_linked])
@pytest.mark.parametrize("file", ["prices.csv", "config.yaml", "lovcli.log"])
def test_a_runs_own_file_is_kept_under_any_name(check, run_dir, tmp_path, name, file):
    with pytest.raises(InputError, match="run's own file"):
        check(name(run_dir / file, tmp_path / "alias.csv"))


def test_another_runs_files_and_the_private_folder_are_kept(check, run_dir, tmp_path):
    other = shutil.copytree(run_dir, tmp_path / "yesterday")
    for path in (other / "prices.csv", run_dir / PRIVATE / "new.csv"):
        with pytest.raises(InputError, match="run's own file"):
            check(path)


def test_two_outputs_may_share_a_device_but_not_a_file(check, tmp_path):
    null = linked(os.devnull, tmp_path / "null")
    check(null, **{"--risk": null})
    with pytest.raises(InputError, match="the output of --out"):
        check(tmp_path / "a.csv", **{"--risk": linked(tmp_path / "a.csv", tmp_path / "b.csv")})


def test_an_earlier_output_may_be_replaced_even_if_its_copy_is_the_input(check, run_dir, tmp_path):
    out = tmp_path / "priced.csv"
    out.write_text("yesterday's")
    check(out, reads=[shutil.copy(out, tmp_path / "copy.csv")])
    check(run_dir / "mine.csv")
    check(run_dir / "prices.csv", own={"--out": "prices.csv"})


def test_a_link_to_itself_or_into_no_folder_is_refused(check, tmp_path):
    loop, lost = tmp_path / "loop.csv", tmp_path / "lost.csv"
    for path in (linked(loop, loop), linked(tmp_path / "absent" / "a.csv", lost), tmp_path):
        with pytest.raises(InputError, match="cannot be written"):
            check(path)


def test_a_step_does_not_put_its_file_in_the_place_of_an_input(do, chain, run_dir):
    run_dir.mkdir()
    inside = shutil.copy(chain, run_dir / "prices.csv")
    with pytest.raises(InputError, match="is an input"):
        do(chain=inside, force=True)
    assert inside.read_bytes() == chain.read_bytes()
    assert "report" in do(force=True).ran


@pytest.mark.parametrize("name", [as_given, linked, hard_linked])
def test_an_output_is_written_through_links_and_keeps_its_mode(tmp_path, name):
    target = tmp_path / "target.csv"
    target.write_text("old and longer")
    target.chmod(0o600)
    path = name(target, tmp_path / "alias.csv")
    write_output(path, b"new")
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (b"new", 0o600)
    assert path.samefile(target)


def test_an_artifact_that_is_made_again_keeps_its_mode(do, run_dir):
    do()
    (run_dir / "config.yaml").chmod(0o600)
    do(settings={"seed": 1})
    assert stat.S_IMODE((run_dir / "config.yaml").stat().st_mode) == 0o600


def test_an_output_goes_down_a_named_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_output(pipe, b"new")
    assert (os.read(reader, 10), pipe.is_fifo()) == (b"new", True)
    os.close(reader)
