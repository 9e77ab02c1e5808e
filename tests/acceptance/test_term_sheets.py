"""A term sheet through the commands: its terms, its cash flows, a solved term, and --strict."""

import pandas as pd
import pytest

import lovcli
from tests.acceptance.commands import (
    SMOKE,
    desk_export,
    invoke,
    price_book,
    refusal,
    setting,
    succeed,
    summary_of,
    write_csv,
)
from tests.support import SAMPLE

EXPIRY = "2025-11-14"
CALL = {"expiry": EXPIRY, "type": "call", "strike": 240, "exercise": "european"}
NOTE = {"product": "autocallable", "expiry": EXPIRY, "monitoring": "monthly", "notional": -1e6}


@pytest.mark.slow
def test_a_solved_note_is_shown_back_with_its_cash_flows(smoke_copy, tmp_path):
    rows = [NOTE | {"solve": "coupon", "target_price": "99%"}, CALL, CALL | {"participation": 0.5}]
    given, flows = write_csv(pd.DataFrame(rows), tmp_path / "in.csv"), tmp_path / "flows.csv"
    priced = price_book(smoke_copy, given, "--cashflows", flows, "--risk", tmp_path / "risk.csv")
    note, whole, half = (row for _, row in priced.iterrows())
    assert abs(note["lov_price"] - 0.99) < 3.5 * note["std_error"] < 0.005
    assert note["terms"].startswith("Short 1,000,000 notional of an autocallable")
    assert f"a coupon of {100 * note['solved']:.6g}% a date" in note["terms"]
    assert 29 / 365 < note["expected_life"] < 60 / 365
    figures = ["lv_price", "lov_price", "value", "delta", "market_vega"]
    assert list(half[figures]) == pytest.approx(list(whole[figures] / 2))
    assert list(priced["value"]) == pytest.approx(list(priced["lov_price"] * [-1e6, 1, 1]))
    totals = summary_of(smoke_copy)["book"]["totals"]
    assert totals["delta"] == pytest.approx(priced["delta"] @ [-1e6, 1, 1])
    table, risk = pd.read_csv(flows), pd.read_csv(tmp_path / "risk.csv")
    # Each table is made to add up to the price or its vega. As simulated, it must nearly do so.
    simulated = (table["present_value"] - table["residual"]).groupby(table["row"]).sum()
    noise = table.query("row == 1")["std_error"].sum() + note["std_error"]
    assert simulated[1] == pytest.approx(note["lov_price"], abs=4 * noise)
    unallocated = summary_of(smoke_copy)["book"]["vega_by_expiry_residual"]
    gross = risk["market_vega"].abs().groupby(risk["row"]).sum().to_numpy() @ [1e6, 1, 1]
    assert abs(unallocated["market_vega"]) < 4 * unallocated["std_error"] + 0.01 * gross
    repaid = table.query("row == 1 and kind != 'coupon'")
    assert repaid["probability"].sum() == pytest.approx(1, abs=1e-6)
    years = (pd.to_datetime(repaid["date"]) - pd.Timestamp("2025-09-15")).dt.days / 365
    assert note["expected_life"] == pytest.approx(years @ repaid["probability"], abs=1 / 365)
    assert note["terms"] in (smoke_copy / "report.html").read_text()

    in_python = lovcli.Run(smoke_copy).model.book_tables(given, "cashflows")["cashflows"]
    pd.testing.assert_frame_equal(in_python, table)


@pytest.mark.usefixtures("without_greeks")
def test_a_column_that_used_to_pass_through_keeps_its_header(smoke_copy, tmp_path):
    row = CALL | {"Trade Date": "2025-09-02", "Participation": "50%"}
    priced = price_book(smoke_copy, write_csv(pd.DataFrame([row, CALL]), tmp_path / "in.csv"))
    assert list(priced)[: len(row)] == list(row)
    assert priced["lov_price"][0] == pytest.approx(priced["lov_price"][1] / 2)


@pytest.mark.usefixtures("without_greeks")
def test_an_output_is_priced_again_with_new_terms_and_no_warning(smoke_copy, tmp_path):
    row = CALL | {"strike": None, "solve": "strike", "target_price": 10}
    first = price_book(smoke_copy, write_csv(pd.DataFrame([row]), tmp_path / "in.csv"))
    filled = first.assign(strike=first["solved"], solve=None, target_price=None)
    again = price_book(smoke_copy, write_csv(filled, tmp_path / "again.csv"), "--strict")
    assert again["lov_price"][0] == pytest.approx(10, abs=1e-3)
    assert list(again) == [name for name in first if not name.startswith("solved")]
    assert again["terms"][0] == first["terms"][0]
    assert list(again)[list(again).index("target_price") + 1] == "european_price"
    assert list(again)[-7:-4] == ["status", "value", "terms"]


@pytest.mark.usefixtures("without_greeks")
def test_strict_refuses_a_book_until_its_column_is_mapped(smoke_copy, tmp_path):
    given, out = write_csv(pd.DataFrame([CALL | {"Lots": 3}]), tmp_path / "in.csv"), tmp_path / "o"
    command = "price", "--run-dir", smoke_copy, "--contracts", given, "--out", out, "--strict"
    assert "not used: Lots." in refusal(*command)
    assert not out.exists()
    assert "totals" in succeed(*command, *setting("input.contract_columns.quantity=Lots"))["book"]


@pytest.mark.usefixtures("without_greeks")
def test_rows_of_another_underlying_keep_their_place_and_give_no_totals(smoke_copy, tmp_path):
    rows = [CALL | {"underlying": "OTHER", "quantity": 5}, CALL | {"quantity": 2}]
    given, flows = write_csv(pd.DataFrame(rows), tmp_path / "in.csv"), tmp_path / "flows.csv"
    priced = price_book(smoke_copy, given, "--cashflows", flows)
    assert list(priced["status"]) == ["other_underlying", "live"]
    assert priced.loc[0, ["lov_price", "delta", "value"]].isna().all()
    assert list(pd.read_csv(flows)["row"]) == [2]
    summary = summary_of(smoke_copy)["book"]
    assert "totals" not in summary
    assert summary["partial_totals"]["value"] == pytest.approx(2 * priced["lov_price"][1])


def test_strict_refuses_a_chain_that_draws_a_warning_even_once_it_is_read(run_dir, save):
    chain = save(pd.read_csv(SAMPLE, comment="#").drop(columns="symbol"), "2025.csv")
    command = "ingest", chain, "--run-dir", run_dir
    assert invoke(*command, "--strict").stderr.count("Pass --symbol") == 1
    assert not (run_dir / "quotes.parquet").exists()
    succeed(*command)
    assert "Pass --symbol" in refusal("run", *command[1:], "--strict")
    succeed(*command, "--strict", "--symbol", "ACME", "--force")


def test_a_books_mapping_is_saved_in_the_run_and_redoes_no_step(smoke_copy):
    mapping = setting("input.contract_columns.quantity=Lots", "input.ignored_columns=[Cost]")
    log = invoke("run", SAMPLE, "--run-dir", smoke_copy, *SMOKE, *mapping).stderr
    assert "started" not in log
    book = lovcli.Run(smoke_copy).price(pd.DataFrame([CALL | {"Lots": 3, "Cost": 9.5}]))
    assert (book["value"][0], book.attrs["warnings"]) == (3 * book["lov_price"][0], [])


def desk_book(market_data, chain, symbol):
    """A desk's export as it stands, on one of its underlyings under local vol."""
    settings = {"filters": {"monthly_only": True, "max_days": 400}, "pricing": {"paths": 2048}}
    model = lovcli.fit(
        market_data / "chains" / chain, settings | {"model": {"sensitivity": {"kind": "zero"}}}
    )
    history = market_data / "history" / f"{symbol}_closes.csv"
    book = model.price(desk_export(market_data), history=history)
    return model, book.set_index("TradeID").query("status != 'other_underlying'")


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_a_desks_trades_on_a_stock(market_data):
    model, book = desk_book(market_data, "AMZN_2026-08-21.csv", "AMZN")
    assert list(book.index) == ["T1", "T2", "T4", "T5", "T8"]
    assert list(book["value"] / book["lov_price"]) == pytest.approx([2e4, 7500, -5e6, -2e6, 1e4])
    # The convertible is a bond, less a put and a digital put at its barrier, which a PDE prices.
    dates = ["2026-09-15", "2026-12-15", "2027-03-15", "2027-06-15"]
    discounts = model.surface(dates, "atm")["discount"].to_numpy()
    puts = {"product": ["vanilla", "digital"], "type": "put", "exercise": "european"}
    puts = pd.DataFrame(puts | {"expiry": dates[-1], "strike": 0.7 * 246.02})
    options = model.price(puts)["lov_price"] @ [1 / 246.02, 0.3]
    expected = 0.0225 * discounts.sum() + discounts[-1] - options
    assert abs(book["lov_price"]["T5"] - expected) < 3 * book["std_error"]["T5"] + 3e-5 < 0.003


@pytest.mark.slow
@pytest.mark.usefixtures("without_greeks")
def test_a_desks_trades_on_an_index(market_data):
    model, book = desk_book(market_data, "SPX_2026-08-21.csv.gz", "SPX")
    assert list(book.index) == ["T3", "T7", "T9", "T10"]
    sizes = [-1e5 / (2 * 19.5) * 1e4, -1e7, 5e4, 2000]
    assert list(book["value"] / book["lov_price"]) == pytest.approx(sizes)
    listed = model.prices.query("expiry == '2026-12-18' and type == 'put' and strike == 7300")
    assert listed["bid"].min() <= book["lov_price"]["T10"] <= listed["ask"].max()
