"""--strict, for each command and each kind of input. Every file here is synthetic."""

import json
import shutil

import pandas as pd
import pytest

from tests.acceptance import days
from tests.acceptance.commands import SMOKE, invoke, refusal, setting, succeed, summary_of
from tests.runs.inline_workers import InlineWorkers
from tests.support import SAMPLE

QUICK = (*SMOKE, *setting("filters.max_days=70", "pricing.paths=512"))
CALL = f"expiry,type,strike\n{days.NEAR},call,1000\n"
SET = "--set"

# What draws a warning: the flags, with the names of files in `given`; and words of the warning.
OF_A_FIT = {
    "chain": (["ragged.csv"], "Rejected as unreadable"),
    "rates": (["monday.csv", "--rates", "old_rates.csv"], "The rates are those of"),
    "rate": (["monday.csv", SET, "market.rate=0.15"], "15.00%"),
    "dividends": (["monday.csv", "--dividends", "dividends.csv"], "imply a spot"),
    "earnings": (["monday.csv", SET, "market.earnings=[2025-01-06]"], "are past"),
    "history": (["monday.csv", "--history", "gap.csv"], "has a gap"),
    "vix": (["monday.csv", "--vix-options", "vix.csv"], "vix.csv: Rejected as unreadable"),
    "quotes": (["monday.csv", "--quotes", "quotes.csv"], "Lots"),
    "settings": (["monday.csv", SET, "history.fit_until=2024-01-05"], "fit_until is not used"),
}
OF_A_BOOK = {
    "contracts": (["--contracts", "lots.csv"], "Lots"),
    "history": (["--contracts", "call.csv", "--history", "gap.csv"], "has a gap"),
    "correlation": (["--contracts", "call.csv", "--correlation", "0.5"], "was not used"),
}
NOT_IN_A_BATCH = ("rates", "dividends", "vix", "quotes")


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder, monday = tmp_path_factory.mktemp("given"), days.chain().to_csv(index=False)
    closes = pd.read_csv(SAMPLE.with_name("index_closes.csv")).tail(400)
    unreadable = ",2025-09-15,{},european,2025-10-17,call,oops,1,2\n"
    files = {
        "monday.csv": monday,
        "tuesday.csv": days.chain(days.TUESDAY).to_csv(index=False),
        "halved.csv": days.chain(days.TUESDAY).pipe(halved).to_csv(index=False),
        "ragged.csv": monday + "SYNTHETIC" + unreadable.format(1000.0),
        "old_rates.csv": "Date,1 Mo,3 Mo,1 Yr\n2025-09-12,3.7,3.7,3.7\n",
        "dividends.csv": "ex_date,amount\n2025-10-01,40\n",
        "gap.csv": closes.drop(closes.index[100:130]).to_csv(index=False),
        "vix.csv": SAMPLE.with_name("index_vix.csv").read_text() + "VIX" + unreadable.format(16.5),
        "quotes.csv": f"expiry,type,strike,bid,ask,Lots\n{days.NEAR},call,1000,1,99,3\n",
        "call.csv": CALL,
        "lots.csv": f"expiry,type,strike,Lots\n{days.NEAR},call,1000,3\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    for name in ("monday", "tuesday"):
        succeed("run", folder / f"{name}.csv", "--run-dir", folder / name, *QUICK, "--strict")
    return folder


def halved(chain):
    return chain.assign(**{name: chain[name] / 2 for name in ("spot", "strike", "bid", "ask")})


@pytest.fixture(autouse=True)
def _among_the_files(given, monkeypatch):
    monkeypatch.chdir(given)


@pytest.fixture
def monday(given, tmp_path):
    return shutil.copytree(given / "monday", tmp_path / "monday")


def results_in(folder):
    """All but the log and the lock's folder."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".lovcli" not in path.parts)
    return {path: path.read_bytes() for path in files if path.name != "lovcli.log"}


@pytest.mark.parametrize("command", ["run", "backtest"])
@pytest.mark.parametrize("kind", OF_A_FIT)
def test_a_fit_is_refused_and_writes_nothing(command, kind, run_dir):
    flags, words = OF_A_FIT[kind]
    result = invoke(command, *flags, "--run-dir", run_dir, *QUICK, "--strict")
    assert (result.exit_code, result.stderr.count(words)) == (2, 1), result.stderr
    assert "--strict makes these errors" in result.stderr
    assert not results_in(run_dir)


@pytest.mark.parametrize("kind", [kind for kind in OF_A_FIT if kind not in NOT_IN_A_BATCH])
def test_a_batch_refuses_the_chain_and_writes_only_its_own_table(kind, run_dir, monkeypatch):
    InlineWorkers(monkeypatch)
    flags, words = OF_A_FIT[kind]
    result = invoke("batch", *flags, "--run-dir", run_dir, *QUICK, "--strict")
    [row] = summary_of(run_dir)["chains"]
    assert (result.exit_code, row["status"], words in row["message"]) == (2, "refused", True)
    assert {path.parent for path in results_in(run_dir)} == {run_dir}


@pytest.mark.parametrize(
    "kind",
    ["chain", "rate", *(pytest.param(k, marks=pytest.mark.slow) for k in ("history", "settings"))],
)
def test_every_command_refuses_a_run_that_was_made_with_a_warning(kind, tmp_path, run_dir):
    (flags, words), out = OF_A_FIT[kind], tmp_path / "out.csv"
    succeed("run", *flags, "--run-dir", run_dir, *QUICK)
    before = results_in(tmp_path)
    book = "--contracts", "call.csv", "--out", out
    commands = [
        ["run", *flags],
        ["run", flags[0]],
        *([step] for step in ("calibrate", "simulate", "price", "report")),
        ["price", "--seed", 7],
        ["price", *book],
        ["explain", "--since", run_dir, *book],
    ]
    for command in commands:
        assert words in refusal(*command, "--run-dir", run_dir, "--strict"), command
    for command in (["localvol"], ["surface", "--out", out]) if kind in ("chain", "rate") else ():
        result = invoke(*command, "--run-dir", run_dir, "--strict")
        assert (result.exit_code, words in result.stderr) == (2, True), command
    assert results_in(tmp_path) == before


@pytest.mark.parametrize("command", ["batch", "backtest"])
def test_a_collection_that_is_up_to_date_is_refused_too(command, run_dir, monkeypatch):
    InlineWorkers(monkeypatch)
    flags, words = OF_A_FIT["rate"]
    succeed(command, *flags, "--run-dir", run_dir, *QUICK)
    result = invoke(command, *flags, "--run-dir", run_dir, *QUICK, "--strict")
    assert (result.exit_code, words in result.stderr) == (2, True)


@pytest.mark.parametrize("kind", OF_A_BOOK)
@pytest.mark.parametrize("command", ["price", "explain"])
def test_a_book_is_refused_and_writes_nothing(command, kind, monday, tmp_path):
    (flags, words), before = OF_A_BOOK[kind], results_in(tmp_path)
    runs = [monday] if command == "price" else ["tuesday", "--since", monday]
    out = "--out", tmp_path / "out.csv"
    assert words in refusal(command, "--run-dir", *runs, *flags, *out, "--strict")
    assert results_in(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [(["tuesday.csv", "--contracts", "lots.csv"], "Lots"), (["halved.csv"], "as in a split")],
)
def test_a_backtest_stops_at_its_book_or_at_a_jump_of_the_spot(flags, words, run_dir):
    assert words in refusal(
        "backtest", "monday.csv", *flags, "--run-dir", run_dir, *QUICK, "--strict"
    )
    assert run_dir not in {path.parent for path in results_in(run_dir)}


@pytest.mark.slow
def test_explain_stops_at_a_jump_of_the_spot(run_dir):
    succeed("run", "halved.csv", "--run-dir", run_dir, *QUICK)
    command = "explain", "--run-dir", run_dir, "--since", "monday", "--contracts", "call.csv"
    assert "which may be a split" in refusal(*command)


def test_a_refusal_late_in_a_forced_run_leaves_the_old_run(monday):
    before = results_in(monday)
    flags = "tuesday.csv", *OF_A_FIT["settings"][0][1:]
    assert "fit_until" in refusal("run", *flags, "--run-dir", monday, *QUICK, "--force", "--strict")
    assert results_in(monday) == before


@pytest.mark.usefixtures("without_greeks")
def test_a_warning_about_the_fit_or_about_an_earlier_book_passes(monday):
    succeed("price", "--run-dir", monday, "--contracts", "lots.csv")
    again = invoke("run", "monday.csv", "--run-dir", monday, "--strict")
    assert (again.exit_code, "warning: No quote here can be" in again.stderr) == (0, True)
    succeed("price", "--run-dir", monday, "--contracts", "call.csv", "--strict")


def test_sound_inputs_give_the_same_run_and_warnings_as_without_it(given, run_dir):
    shown = invoke("run", "monday.csv", "--run-dir", run_dir.with_name("s"), *QUICK, "--strict")
    assert shown.stderr.count("warning: No quote here can be") == 1
    succeed("run", "monday.csv", "--run-dir", run_dir, *QUICK)
    for name in ("manifest.json", "config.yaml"):
        assert (run_dir / name).read_text() == (given / "monday" / name).read_text()


def test_a_run_of_an_earlier_release_is_judged_by_what_its_readers_warned_of(run_dir):
    succeed("ingest", "ragged.csv", "--run-dir", run_dir)
    manifest = json.loads((run_dir / "manifest.json").read_text())
    del manifest["steps"]["ingest"]["summary"]["input_warnings"]
    (run_dir / "manifest.json").write_text(json.dumps(manifest))
    assert "unreadable" in refusal("localvol", "--run-dir", run_dir, "--strict")


def test_a_surface_fitted_on_a_second_core_keeps_the_kind_of_each_warning(run_dir, monkeypatch):
    monkeypatch.setattr("lovcli.runs.pipeline.usable_cores", lambda: 2)
    flags = SAMPLE, "--run-dir", run_dir, *SMOKE, "--earnings", "2025-01-06", "--strict"
    message = refusal("run", *flags)
    assert ("are past" in message, "no --earnings date explains" in message) == (True, False)
