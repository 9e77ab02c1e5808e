from lovcli.cli.terminal import every_figure, table, within


def shown(step, summary):
    return "\n".join(line.plain for line in every_figure(step, summary[step]))


def test_a_table_aligns_wide_characters_and_drops_spare_columns_only_while_too_wide():
    columns = {
        "name": ["日経", "x" * 60],
        "size": ["1", "2"],
        "day": ["a" * 12] * 2,
        "p": ["10", "5"],
    }
    lines = table(columns, spare=["size", "day"])
    assert [line.plain.split() for line in lines][:2] == [
        ["name", "day", "p"],
        ["日経", "a" * 12, "10"],
    ]
    assert [line.cell_len for line in lines] == [60 + 2 + 12 + 2 + 2] * 3
    assert table({"name": ["x" * 300], "p": ["1"]})[1].plain == "x" * 300 + "  1"


def test_a_summary_takes_as_many_rows_as_fit_and_never_under_three():
    def brief(rows):
        return table({"name": ["x" * 100] * rows})  # a row fills two lines of a screen

    assert [len(within(height, brief)) - 1 for height in (2, 20, 21, 22)] == [3, 9, 10, 10]


def test_the_report_gives_the_stages_and_a_row_an_expiry(reported):
    findings, text = reported.summary["report"], shown("report", reported.summary)
    assert all(stage["stage"] in text for stage in findings["stages"])
    rows = [line.split() for line in text.splitlines() if line.startswith("202")]
    assert [(row[0], row[3]) for row in rows] == [
        (row["expiry"], str(row["quotes"])) for row in findings["expiries"]
    ]


def test_no_line_is_padded(whole):
    for step in whole.summary:
        lines = shown(step, whole.summary).splitlines()
        assert len(lines) > 1
        assert lines == [line.rstrip() for line in lines]


def test_rates_are_percentages_and_empty_rows_are_dropped():
    figures = {"rate": 0.0465, "given_rate": None, "attribution": [], "dividends": 0}
    text = shown("localvol", {"localvol": figures | {"inside": 0.9999}})
    assert text.splitlines() == ["localvol", "rate: 4.65%", "dividends: 0", "inside: 99.9%"]


def test_markup_in_the_symbol_stays_text(whole):
    assert whole.summary["ingest"]["symbol"] in shown("ingest", whole.summary)
