"""`lovcli.fit` and `Model`: the commands' results without a run directory."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import yaml

import lovcli
from tests.acceptance.commands import CONFIGS, CONTRACTS, price_book, succeed, summary_of, write_csv
from tests.support import ROOT, SAMPLE

SETTINGS = yaml.safe_load((CONFIGS / "smoke.yaml").read_text())
BOOK = pd.read_csv(CONTRACTS).iloc[:3]
INDEX = {
    name: ROOT / "sample_data" / f"index_{file}.csv"
    for name, file in (("history", "closes"), ("vix_options", "vix"), ("quotes", "quotes"))
}
INDEX_CHAIN = ROOT / "sample_data" / "index_chain.csv"
HASTY = {
    "localvol": {"attribution": False},
    "calibration": {"max_rounds": 0, "max_epochs": 1, "initial_paths": 256, "final_paths": 256},
    "pricing": {"paths": 256},
}

_writes = None


def _note_writes(event, args):
    opens_to_write = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    is_write = opens_to_write or event in ("os.mkdir", "tempfile.mkdtemp")
    if _writes is not None and is_write and "__pycache__" not in str(args[0]):
        _writes.append(args[0])


@pytest.fixture(scope="module")
def fitted():
    """A model of a DataFrame, its book, and every file or folder that making them wrote."""
    global _writes
    sys.addaudithook(_note_writes)
    _writes = writes = []
    try:
        model = lovcli.fit(pd.read_csv(SAMPLE), SETTINGS)
        return model, model.book_tables(BOOK), writes
    finally:
        _writes = None


@pytest.fixture
def model(fitted):
    return fitted[0]


def tables_of(run_dir):
    files = [*run_dir.glob("*.csv"), *run_dir.glob("*.parquet")]
    return {f.stem: pd.read_csv(f) if f.suffix == ".csv" else pd.read_parquet(f) for f in files}


def steps_made_by(run_dir, *command):
    log = run_dir / "lovcli.log"
    log.write_text("")
    succeed(*command, "--run-dir", run_dir)
    return [line for line in log.read_text().splitlines() if "done in" in line]


def test_a_frame_gives_the_commands_book_and_writes_no_file(fitted, smoke_copy, tmp_path):
    _, tables, writes = fitted
    assert writes == []
    extras = ("--risk", tmp_path / "risk.csv", "--ladder", tmp_path / "ladder.csv")
    price_book(smoke_copy, write_csv(BOOK, tmp_path / "contracts.csv"), *extras)
    written = tables_of(smoke_copy)
    for name in ("risk", "ladder"):
        pd.testing.assert_frame_equal(tables[name], written[name])
    added = written["book"].loc[:, "european_price":]
    pd.testing.assert_frame_equal(tables["book"][added.columns], added, rtol=1e-12)


def test_it_has_every_table_and_figure_that_the_command_writes(model, smoke):
    for name, table in tables_of(smoke).items():
        if "line" in table:  # a frame's rows count from 0, and a file's lines from its header
            table["line"] -= 2
        pd.testing.assert_frame_equal(model.table(name), table, obj=name)
    own, written = model.summary, summary_of(smoke)
    del written["report"]["page"]
    for summary in (own, written):
        del summary["ingest"]["file"], summary["ingest"]["understood"]
    assert own == written


def test_changing_what_it_gave_does_not_change_it(model):
    model.summary["price"].clear()
    curve = model.table("curve")
    curve["forward"] = 0.0
    assert model.summary["price"] and model.table("curve")["forward"].all()


@pytest.mark.usefixtures("without_greeks")
def test_saved_it_is_a_run_that_is_up_to_date(fitted, model, run_dir):
    model.save(run_dir)
    for command in ("localvol", "calibrate", "simulate", "price", "report"):
        assert not steps_made_by(run_dir, command)
    run = lovcli.Run(run_dir)
    assert run.summary["report"]["verdict"] in (run_dir / "report.html").read_text()
    pd.testing.assert_frame_equal(run.prices, model.prices)
    reopened = run.model
    shutil.rmtree(run_dir)
    assert isinstance(reopened, lovcli.Model)
    pd.testing.assert_frame_equal(reopened.prices, model.prices)
    assert reopened.price(BOOK)["lov_price"].equals(fitted[1]["book"]["lov_price"])


def test_save_leaves_other_files_and_other_runs_alone(model, smoke, smoke_copy, run_dir):
    with pytest.raises(lovcli.InputError, match="holds another run"):
        model.save(smoke_copy)
    assert (smoke_copy / "manifest.json").read_bytes() == (smoke / "manifest.json").read_bytes()
    run_dir.mkdir()
    (run_dir / "prices.csv").write_text("mine")
    with pytest.raises(lovcli.InputError, match=r"holds other files \(prices.csv\)"):
        model.save(run_dir)
    assert [path.name for path in run_dir.iterdir()] == ["prices.csv"]


@pytest.mark.usefixtures("without_greeks")
def test_settings_for_one_call_act_as_on_a_run_and_cannot_undo_the_fit(model, smoke):
    tanh = {"model": {"sensitivity": {"kind": "tanh", "amplitude": 0.4}}, "pricing": {"seed": 3}}
    own, stored = (each.price(BOOK, settings=tanh) for each in (model, lovcli.Run(smoke)))
    pd.testing.assert_frame_equal(own, stored)
    for table in own, stored:  # one was fitted to a DataFrame, and the other to a file
        del table.attrs["made_by"]["sha256"]
    assert own.attrs == stored.attrs
    for section, key, value in (("market", "rate", 0.01), ("simulation", "steps_per_year", 99)):
        with pytest.raises(lovcli.InputError, match=f"fitted with another {section}.{key}"):
            model.price(BOOK, settings={section: {key: value}})


@pytest.mark.slow
def test_frames_of_evidence_fit_as_their_files_do(run_dir, tmp_path, capfd):
    frames = {name: pd.read_csv(path) for name, path in INDEX.items()}
    frames["history"] = pd.read_csv(INDEX["history"], index_col="date", parse_dates=True)
    frames["quotes"] = frames["quotes"].assign(trade="007")
    of_frames = lovcli.fit(pd.read_csv(INDEX_CHAIN, parse_dates=["expiry"]), HASTY, **frames)
    of_files = lovcli.fit(INDEX_CHAIN, HASTY, **INDEX)
    assert capfd.readouterr() == ("", "")
    sources = ["history", "skew_stickiness", "vix_options", "quotes"]
    assert of_frames.summary["calibrate"]["learned_from"] == sources
    for name in ("prices", "history", "vix_prices", "quote_prices"):
        expected = of_files.table(name)
        pd.testing.assert_frame_equal(of_frames.table(name)[expected.columns], expected)

    of_files.save(run_dir)
    flags = [word for name, path in INDEX.items() for word in (f"--{name.replace('_', '-')}", path)]
    assert not steps_made_by(run_dir, "run", INDEX_CHAIN, *flags)

    first, second = tmp_path / "first", tmp_path / "second"
    of_frames.save(first)
    lovcli.Run(first).model.save(second)
    saved = (first / "quote_prices.csv").read_bytes()
    assert b",007," in saved and (second / "quote_prices.csv").read_bytes() == saved
    (second / "quote_prices.csv").unlink()
    assert steps_made_by(second, "price")
    pd.testing.assert_frame_equal(
        tables_of(second)["quote_prices"], of_frames.table("quote_prices")
    )


def test_a_bad_frame_is_refused_by_its_row():
    closes = pd.read_csv(INDEX["history"]).tail(100)
    closes.loc[2500, "close"] = -1
    with pytest.raises(lovcli.InputError, match="Row 2500 of the history DataFrame"):
        lovcli.fit(INDEX_CHAIN, history=closes)
    with pytest.raises(lovcli.InputError, match=r"row 1: ask"):
        lovcli.fit(INDEX_CHAIN, quotes=pd.read_csv(INDEX["quotes"]).head(2).assign(ask=[99, 0]))
    with pytest.raises(lovcli.InputError, match="chain DataFrame can be read: row 7 has 'soon'"):
        lovcli.fit(pd.read_csv(SAMPLE)[7:].assign(expiry="soon"))
    with pytest.raises(lovcli.InputError, match="history is a Series"):
        lovcli.fit(INDEX_CHAIN, history=closes["close"])


def test_bad_input_is_refused_without_torch():
    code = (
        "import sys, lovcli\n"
        f"try: lovcli.fit({str(CONTRACTS)!r})\n"
        "except lovcli.InputError: print('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "False\n", done.stderr
