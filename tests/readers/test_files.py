"""One synthetic chain saved in many ways gives the same quotes, or a message with the remedy."""

import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lovcli.errors import InputError
from lovcli.readers.tables.source import decode_text
from tests.market.synthetic import TODAY, contracts, load, make_chain, reasons


def zipped(*contents):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as files:
        for number, content in enumerate(contents):
            files.writestr(f"{number}.csv", content)
    return archive.getvalue()


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    date_form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Société Générale; options, exported 2020-01-31"]),
    order=st.permutations(range(8)),
)
def test_any_way_of_saving_gives_the_same_chain(
    save, chain, encoding, separator, decimal, line_end, date_form, quoting, title, order
):
    table = chain.iloc[:, order].astype({"expiry": "datetime64[s]", "quote_date": "datetime64[s]"})
    text = table.rename(columns=lambda name: f" {name.upper()} ").to_csv(
        index=False,
        sep=separator,
        decimal=decimal,
        lineterminator=line_end,
        date_format=date_form,
        quoting=quoting,
    )
    read = load(save((title + line_end + text).encode(encoding)))
    assert contracts(read.quotes) == contracts(chain)
    assert (read.facts.quote_date, read.facts.spot, read.rows_read) == (TODAY, 100, len(chain))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_archives_are_told_by_content(save, chain, pack):
    read = load(save(pack(chain.to_csv().encode()), "chain.dat"))
    assert contracts(read.quotes) == contracts(chain)


def test_parquet_with_narrow_types(save, chain):
    narrow = chain.astype({"bid": "float32", "ask": "float32", "symbol": "category"})
    narrow["expiry"] = pd.to_datetime(chain.expiry, utc=True).dt.tz_convert("America/Los_Angeles")
    read = load(save(narrow.set_index("strike").to_parquet()))
    assert contracts(read.quotes) == contracts(chain)
    assert sorted(read.quotes.line) == list(range(2, len(chain) + 2))


def test_the_sheet_with_the_table_is_found_and_two_are_asked_about(tmp_path, chain):
    path = tmp_path / "chain.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Synthetic"]}).to_excel(book, sheet_name="Cover")
        chain.to_excel(book, sheet_name="Monday", startrow=3, startcol=2)
    assert contracts(load(path).quotes) == contracts(chain)
    with pd.ExcelWriter(path, mode="a") as book:
        make_chain("OTHER").to_excel(book, sheet_name="Tuesday")
    with pytest.raises(InputError, match=r"Monday, Tuesday.*input\.sheet"):
        load(path)
    assert load(path, input={"sheet": "Tuesday"}).facts.symbol == "OTHER"


def test_lines_are_those_of_an_editor(save, chain):
    lines = chain.assign(note="").to_csv(index=False).splitlines()
    lines[1] += '"two\nlines"'
    lines[2] = lines[2].replace("call", "cal")
    lines[3] += ",5"
    read = load(save("\n".join(["Synthetic", "", *lines, "Total,,,,,42,7,8"])))
    assert read.rejected[["line", "reason"]].values.tolist() == [[6, "unreadable"], [7, "ragged"]]
    assert read.rows_read == len(chain)
    assert any("unreadable: 1 of 42 rows, on lines 6" in warning for warning in read.warnings)


def test_a_column_without_a_header_is_ignored(save, chain):
    path = save(chain.assign(remark="checked"), header=[*chain.columns, ""])
    assert contracts(load(path).quotes) == contracts(chain)


def test_a_cut_off_last_row_is_counted(save, chain):
    text = chain.to_csv(index=False)
    assert reasons(load(save(text[: text.rindex(",put")]))) == {"unreadable": 1}


def test_an_unclosed_quotation_mark_cannot_swallow_rows(save, chain):
    with pytest.raises(InputError, match=r"Line 9 .* quotation mark"):
        load(save(chain.to_csv(index=False).replace("put", '"put', 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"expiry,type,strike,bid,ask\n", "no quotes under it"),
        (b'{"calls": []}', "holds no records"),
        (b"<html><table>", "HTML or XML"),
        (b"\xd0\xcf\x11\xe0 and so on", r"\.xlsx"),
        (b"PAR1 cut short", "not a sound Parquet file"),
        (gzip.compress(b"expiry,type" * 99)[:30], "Cannot unpack"),
        (zipped(b"a", b"b"), "not of one CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_hold_no_table(save, content, message):
    with pytest.raises(InputError, match=message):
        load(save(content))


def test_a_damaged_workbook(tmp_path, save, chain):
    chain.to_excel(tmp_path / "chain.xlsx")
    content = bytearray((tmp_path / "chain.xlsx").read_bytes())
    start = content.index(b"sheet1.xml") + len("sheet1.xml")
    content[start : start + 20] = b"\xff" * 20
    with pytest.raises(InputError, match=r"not a sound \.xlsx"):
        load(save(bytes(content)))


def test_a_path_that_is_no_file(tmp_path):
    for path in tmp_path, tmp_path / "absent.csv":
        with pytest.raises(InputError, match="Check the path"):
            load(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_the_size_limit_holds_after_decompression(save, pack):
    with pytest.raises(InputError, match=r"more than 1 MB.*input\.max_megabytes"):
        load(save(pack(b"0," * 2**20)), input={"max_megabytes": 1})


@pytest.mark.parametrize("form", ["csv", "parquet", "excel"])
def test_the_row_limit(tmp_path, chain, form):
    path = tmp_path / f"chain.{form.replace('excel', 'xlsx')}"
    getattr(chain, f"to_{form}")(path)
    assert load(path, input={"max_rows": 42}).rows_read == 42
    with pytest.raises(InputError, match=r"more than 41 rows.*input\.max_rows"):
        load(path, input={"max_rows": 41})


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize("cell", ["£100", "€100", "¥100", "Échéance", "1. März 2026", "1\xa0000 €"])
def test_a_lone_sign_or_accent_is_not_taken_for_another_script(encoding, cell):
    text = f"a,b\n{cell},2\n"
    assert decode_text(text.encode(encoding), None, "chain.csv") == (text, encoding)


def test_a_declared_encoding_is_used_and_checked():
    assert decode_text("Страйк".encode("cp1251"), "cp1251", "chain.csv") == ("Страйк", "cp1251")
    with pytest.raises(InputError, match=r"config\.yaml is not utf-8"):
        decode_text("é".encode("cp1252"), "utf-8", "config.yaml")


def test_reading_imports_no_heavy_library():
    script = "import sys, lovcli.readers.chain.load; "
    script += "print({'torch', 'scipy', 'openpyxl'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
