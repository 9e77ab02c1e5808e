import io

from rich.console import Console

from lovcli.cli.terminal import render_step


def shown(step, summary, width=120):
    stream = io.StringIO()
    Console(file=stream, width=width, force_terminal=False).print(render_step(step, summary))
    return stream.getvalue()


def test_the_report_gives_the_stages_and_a_row_an_expiry(reported):
    findings, text = reported.summary["report"], shown("report", reported.summary, width=80)
    assert all(stage["stage"] in text for stage in findings["stages"])
    rows = [line.split() for line in text.splitlines() if line.startswith("  202")]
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
    assert text.split() == ["localvol", "rate", "4.65%", "dividends", "0", "inside", "99.9%"]


def test_markup_in_the_symbol_stays_text(whole):
    assert whole.summary["ingest"]["symbol"] in shown("ingest", whole.summary)
