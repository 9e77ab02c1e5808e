"""Files that are too large to read, and workbooks whose cells show more than they hold."""

import datetime as dt
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest

from lovcli.errors import InputError
from lovcli.market.settings import InputSettings
from lovcli.readers.correlations import read_pairs
from lovcli.readers.dividends import read_dividends
from lovcli.readers.rates import read_rates
from lovcli.readers.tables.columns import read_columns
from lovcli.readers.tables.source import FileContent
from tests.market.synthetic import load


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("chain.csv", content)
    return packed.getvalue()


def workbook(rows, formats=(), merged=()):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cell, number_format in dict(formats).items():
        book.active[cell].number_format = number_format
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved)
    return saved.getvalue()


def cells_of(content, **input):
    file = FileContent("table", content)
    return read_columns(file, InputSettings(**input), {"a": ["a"]}, required=[]).cells


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, zipped])
def test_a_small_file_of_millions_of_cells_is_refused(save, pack):
    with pytest.raises(InputError, match="more than 100 times its size"):
        load(save(pack(b"strike,bid,ask\n" + b"1,2,3\n" * 10**6)))


def test_so_is_such_a_parquet_file(save):
    with pytest.raises(InputError, match="more than 100 times its size"):
        load(save(pd.DataFrame(1, range(10**6), ["strike", "bid", "ask"]).to_parquet()))


TABLE = pd.DataFrame(1, range(100), list("abcde"))


@pytest.mark.parametrize(
    ("content", "cost"),
    [
        (TABLE.to_csv(index=False).encode(), 4),
        (TABLE.to_parquet(), 4),
        (TABLE.to_json(orient="records").encode(), 5),
        (workbook([list(TABLE), *TABLE.to_numpy().tolist()]), 10),
    ],
    ids=["text", "parquet", "json", "workbook"],
)
def test_the_cell_limit(content, cost):
    assert cells_of(content, max_cells=800 * cost).shape == (100, 5)
    with pytest.raises(InputError, match=r"more than 490 cells.*input\.max_cells"):
        cells_of(content, max_cells=490 * cost)


def test_the_column_limit_spares_empty_cells():
    assert cells_of(b"a,b" + b"," * 3000 + b"\n1,2").shape == (1, 2)
    with pytest.raises(InputError, match="more than 2,000 columns"):
        cells_of(b"a,b\n" + b"1," * 3000)


@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (0.051234567, "0%", "5.1234567%"),
        (-0.00085, "0.00%;[Red](0.00%)", "-0.085%"),
        (5, '0.0"%"', "5%"),
        (5, r"0.0\%", "5%"),
        (5, "0.0_%", 5),
        (5, "0.0;0.0%", 5),
        (25, '0" bp"', "25bp"),
        (25, '"GBP" 0', 25),
    ],
)
def test_a_cell_means_what_it_shows(value, number_format, shown):
    assert cells_of(workbook([["a"], [value]], {"A2": number_format}))["a"].tolist() == [shown]


def test_a_merged_cell_holds_for_each_of_its_rows():
    rows = [["a", "quantity"], [1, -5], [2], [3]]
    assert cells_of(workbook(rows, merged=["B2:B3"]))["quantity"].tolist() == [-5, -5, None]


def test_every_reader_sees_the_percent_sign(save, chain):
    def saved(*rows):
        return save(workbook(rows, {f"{'ABC'[len(rows[0]) - 1]}2": "0%"}))

    input = InputSettings()
    [point] = read_rates(saved(["tenor", "rate (%)"], ["1Y", 0.05]), input, dt.date(2026, 3, 2))
    assert point.rate == 0.05
    assert [*read_pairs(saved(["x", "y", "rho"], ["A", "B", 0.6]), input).values()] == [0.6]
    with pytest.raises(InputError, match="amount '2%'"):
        read_dividends(saved(["ex_date", "amount"], ["2026-05-05", 0.02]), input)
    strike = f"{'ABCDEFGHIJ'[list(chain).index('strike')]}2"
    rows = [list(chain), *chain.to_numpy().tolist()]
    assert list(load(save(workbook(rows, {strike: "0%"}))).rejected["reason"]) == ["unreadable"]


def test_a_chain_of_little_but_remarks_is_refused(save, chain, monkeypatch):
    monkeypatch.setattr("lovcli.readers.vendors.blocks._MOST_NOTES", 200)
    with pytest.raises(InputError, match="over 200 lines that hold no quote"):
        load(save(chain.to_csv(index=False) + "a,b\n" * 300))
