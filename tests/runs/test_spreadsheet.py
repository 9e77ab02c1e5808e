import csv
import io

import pandas as pd
import pytest

from lovcli.runs.store.spreadsheet import from_csv, to_csv


def cells(data):
    return list(csv.reader(io.StringIO(data.decode(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t1", "\r=A1", "'=A1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_formula_is_written_as_text_and_read_back_unchanged(text, dtype):
    data = to_csv(pd.DataFrame({text: pd.Series([text], dtype=dtype)}))
    assert cells(data) == [[f"'{text}"], [f"'{text}"]]
    assert from_csv(data).to_dict("list") == {text: [text]}


def test_numbers_and_plain_text_are_left_alone():
    table = pd.DataFrame({"raw": ["-1.5", "NA", "a\r=b"], "delta": [-0.1 - 0.2, 1e-17, None]})
    assert [row[0] for row in cells(to_csv(table))] == ["raw", "-1.5", "NA", "a\r=b"]
    pd.testing.assert_frame_equal(from_csv(to_csv(table)), table, check_exact=True)


def test_what_could_drive_a_terminal_is_spelt_out():
    data = to_csv(pd.DataFrame({"\x1b[2J": ["a\x1b]0;b\x07\x9b\u202e", "é\tü\n\xa0"]}))
    assert cells(data) == [[r"\x1b[2J"], [r"a\x1b]0;b\x07\x9b\u202e"], ["é\tü\n\xa0"]]
