"""What the commands print by default, with --verbose and with --help."""

import re
import shlex

import pandas as pd
import pytest
from typer.main import get_command

from lovcli.cli.app import app
from tests.acceptance import days
from tests.acceptance.commands import (
    CONFIGS,
    SMOKE,
    invoke,
    prices_of,
    setting,
    summary_of,
    write_csv,
)
from tests.support import ROOT, SAMPLE

COMMANDS = get_command(app).commands
MOST_LINES = 40
PRICES_ALONE = setting("pricing.greeks=false")
BOOK = pd.DataFrame(
    {
        "product": ["vanilla", "up_and_out", "asian"],
        "type": ["put", "call", "call"],
        "strike": [240, 230, 235],
        "barrier": [None, 280, None],
        "expiry": "2025-12-19",
        "side": ["buy", "sell", "buy"],
        "quantity": [10, 3, 7],
        "multiplier": 100,
        "participation": [None, None, 0.5],
    }
)


def printed(*args):
    """Standard output of a clean command that fits on a screen, with its progress."""
    result = invoke(*args)
    assert result.exit_code == 0, result.stderr
    assert "warning" not in result.stderr
    assert len(result.output.splitlines()) <= MOST_LINES, result.output
    return result.stdout


def cells(text, start):
    """Of the table's row that starts so."""
    [line] = (line for line in text.splitlines() if line.startswith(start))
    return re.split(r"\s{2,}", line)


def figure(cell):
    return float(cell.lstrip("≤ ").replace(",", ""))


def test_a_run_prints_its_counts_its_verdict_and_its_files(run_dir):
    shown = printed("run", SAMPLE, "--run-dir", run_dir, *SMOKE)
    summary, words = summary_of(run_dir), " ".join(shown.split())
    assert summary["report"]["verdict"] in words
    assert f"Kept {summary['ingest']['kept']} of {summary['ingest']['read']} quotes" in words
    for reason, count in summary["ingest"]["rejected_by_reason"].items():
        assert f"{count} {reason.replace('_', ' ')}" in words
    for expiry, quotes in prices_of(run_dir).groupby("expiry"):
        _, count, _, inside, _ = cells(shown, expiry)
        assert int(count) == len(quotes)
        assert float(inside[:-1]) == pytest.approx(100 * quotes["inside"].mean(), abs=0.051)
    assert shown.splitlines()[-1] == f"Report: {run_dir / 'report.html'}"

    verbose = invoke("run", SAMPLE, "--run-dir", run_dir, *SMOKE, "--verbose").stdout
    assert verbose.endswith(shown)
    for term in "european leak", "martingale error", "stages":
        assert term in verbose and term not in shown


@pytest.mark.slow
def test_a_run_with_every_source_of_dynamics_fits_on_a_screen(run_dir):
    chain, *files = (
        ROOT / "sample_data" / f"index_{name}.csv" for name in ("chain", "closes", "vix", "quotes")
    )
    flags = zip(("--history", "--vix-options", "--quotes"), files, strict=True)
    config = "--config", CONFIGS / "index_demo.yaml"
    shown = printed(
        "run", chain, "--run-dir", run_dir, *config, *(x for pair in flags for x in pair)
    )
    for verdict in summary_of(run_dir)["report"]["verdicts"]:
        assert verdict["text"] in " ".join(shown.split())


def test_many_expiries_share_rows_that_count_every_quote(market_data, run_dir):
    chain = market_data / "chains" / "SPX_2023-02-15.csv"
    shown = invoke("run", chain, "--run-dir", run_dir).stdout
    rows = [re.split(r"\s{2,}", line) for line in shown.splitlines() if line.startswith("2023-")]
    assert len(rows) < prices_of(run_dir)["expiry"].nunique()
    assert sum(figure(row[1]) for row in rows) == len(prices_of(run_dir))


def test_a_book_shows_the_prices_values_and_totals_of_its_file(smoke_copy, tmp_path):
    book, out = write_csv(BOOK, tmp_path / "book.csv"), tmp_path / "out.csv"
    paths = setting("pricing.paths=4096")
    shown = printed("price", "--run-dir", smoke_copy, "--contracts", book, "--out", out, *paths)
    priced, sizes = pd.read_csv(out), [1000, -300, 700]
    for row, trade in enumerate(["American put 240", "up and out call 230", "asian call 235"]):
        _, name, _, size, price, error, value = cells(shown, f"{row + 1}  ")
        assert (name, figure(size)) == (trade, sizes[row])
        assert figure(price) == pytest.approx(priced["lov_price"][row], abs=5e-5)
        assert figure(error) == pytest.approx(priced["std_error"][row], abs=5e-5)
        assert figure(value) == pytest.approx(priced["value"][row], abs=0.5)
    _, total, bound = cells(shown, "value")
    assert figure(total) == pytest.approx(priced["value"].sum(), abs=0.5)
    assert figure(bound) == pytest.approx(priced["std_error"] @ [1000, 300, 700], abs=0.5)
    for label, greek in ("hedge delta, in shares", "hedge_delta"), ("market vega", "market_vega"):
        assert figure(cells(shown, label)[1]) == pytest.approx(priced[greek] @ sizes, abs=0.006)


def test_rows_struck_today_are_counted_until_the_book_holds_their_start(smoke_copy, tmp_path):
    book = pd.DataFrame({"type": "put", "strike": ["100%", 230, "90%"], "expiry": "2025-12-19"})
    book, out = write_csv(book, tmp_path / "book.csv"), tmp_path / "out.csv"
    command = "price", "--run-dir", smoke_copy, *PRICES_ALONE, "--contracts"
    assert "Struck today: 2 rows." in printed(*command, book, "--out", out)
    start = f"starting 2025-09-15 at a spot of {pd.read_csv(out)['start_spot'][0]:g}"
    assert start in (smoke_copy / "report.html").read_text()
    again = printed(*command, write_csv(pd.read_csv(out).assign(desk="A"), out))
    assert "Struck today" not in again
    assert "Columns not used: desk." in again


@pytest.mark.slow
def test_an_exercise_between_two_runs_is_told_and_shown_on_the_page(tmp_path):
    for day in (days.MONDAY, days.TUESDAY):
        days.model(day).save(tmp_path / str(day))
    puts = {"type": "put", "strike": [1000, 2000], "expiry": days.FAR, "exercise": "american"}
    book, page = write_csv(pd.DataFrame(puts), tmp_path / "book.csv"), tmp_path / "page.html"
    runs = "--run-dir", tmp_path / str(days.TUESDAY), "--since", tmp_path / str(days.MONDAY)
    shown = invoke("explain", *runs, "--contracts", book, "--report", page).stdout
    assert "Rows that are not live: 1 exercised." in " ".join(shown.split())
    assert "<td>2 <i>exercised</i></td>" in page.read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_a_swap_that_is_solved_for_its_strike_shows_its_solved_size_and_error(
    smoke_copy, tmp_path, monkeypatch
):
    monkeypatch.setattr("lovcli.cli.terminal.WIDTH", 120)  # which has room for the size
    swap = {"product": "variance_swap", "expiry": "2025-10-17", "vega_notional": 1e5}
    book = write_csv(pd.DataFrame([swap | {"solve": "strike", "target_price": 0}]), tmp_path / "b")
    out = tmp_path / "out.csv"
    shown = invoke("price", "--run-dir", smoke_copy, "--contracts", book, "--out", out).stdout
    row = pd.read_csv(out).iloc[0]
    size = 1e5 / (2 * 100 * row["solved"]) * 100**2
    assert f" {size:,.0f} " in shown
    assert figure(cells(shown, "value")[2]) == pytest.approx(size * row["std_error"], rel=0.01)


def test_a_long_book_is_cut_short_unless_verbose(smoke_copy, tmp_path):
    book = pd.DataFrame({"type": "put", "strike": range(180, 280), "expiry": "2025-12-19"})
    book = write_csv(book.assign(quantity=1), tmp_path / "book.csv")
    command = "price", "--run-dir", smoke_copy, "--contracts", book, *PRICES_ALONE
    shown = printed(*command)
    assert f"and {100 - shown.count('American put')} more" in shown
    assert "Hedge with" not in shown
    assert invoke(*command, "--verbose").stdout.count("American put") == 100


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_and_gives_an_example_that_parses(name):
    command, shown = COMMANDS[name], invoke(name, "--help").stdout
    flags = [x.opts[0] for x in command.params if x.param_type_name == "option"]
    assert "--verbose" in flags
    assert [flag for flag in flags if f"\n  {flag} " not in shown] == []
    examples = re.findall(rf"^  lovcli {name} (.*)", shown, re.MULTILINE)
    assert examples
    for example in examples:
        command.make_context(name, shlex.split(example))


def test_the_list_of_commands_cuts_no_description_short():
    assert "..." not in invoke("--help").stdout.partition("Commands:")[2]
