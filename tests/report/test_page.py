import re
import subprocess
import sys
from dataclasses import replace

from tests.report.pages import page_of, with_summary, words


def test_the_page_opens_with_the_verdict_and_the_counts(reported):
    opening = words(reported.page.read_text(encoding="utf-8")).partition("By expiry")[0]
    findings, ingest = reported.summary["report"], reported.summary["ingest"]
    assert findings["verdict"] in opening
    assert findings["model_effect"] in opening
    assert f"Quotes kept {ingest['kept']} " in opening
    assert f"Rejected {ingest['rejected']} " in opening


def test_every_step_has_its_warnings_at_the_top(whole):
    run = whole.run
    for step in run.summary:
        run = with_summary(run, step, warnings=[f"<{step}> is uneasy"])
    opening = words(page_of(run)).partition("Value under LOV")[0]
    for step in ("ingest", "localvol", "calibrate", "simulate", "price", "book"):
        assert f"<{step}> is uneasy" in opening


def test_another_model_goes_by_its_own_name(guyon):
    page = guyon.page.read_text(encoding="utf-8").partition('id="theme"')[0]
    assert "Poor fit. The guyon model prices" in words(page)
    assert "LOV" not in page


def test_skipped_steps_are_named(bare, european):
    text = words(page_of(bare.run))
    assert "not calibrated" in text
    assert "lovcli simulate" in text
    assert "is zero everywhere" in words(page_of(european.run))


def test_a_sensitivity_that_the_quotes_do_not_need_is_flagged(whole):
    table = whole.run.simulation.sensitivity.eval("sensitivity = level / spot - 1")
    run = replace(whole.run, simulation=replace(whole.run.simulation, sensitivity=table))
    needless, needed = (
        words(page_of(replace(run, prices=run.prices.assign(inside=True, lv_inside=local))))
        for local in (True, False)
    )
    assert "do not read much into its shape" in needless
    assert "do not read much into its shape" not in needed


def test_the_book_comes_first_and_the_diagnostics_last(whole, bare):
    def sections(run):
        page = page_of(run).partition('id="theme"')[0]
        found = re.findall(r'<h2 id="(\w+)"', page)
        assert found == re.findall(r'href="#(\w+)"', page)
        for title in ("Rejected quotes", "Training of the sensitivity"):
            assert page.index(f"<h3>{title}") > page.index('id="diagnostics"')
        return found

    rest = ["fit", "prices", "local_vol", "dynamics", "diagnostics"]
    assert sections(whole.run) == ["book", *rest]
    assert sections(bare.run) == rest


def test_no_private_term_is_shown(reported):
    text = words(reported.page.read_text(encoding="utf-8")).lower()
    assert not re.findall("strength|qlike|leak|martingale|lov_|lv_", text)


def test_skipped_training_is_explained(whole):
    run = with_summary(whole.run, "calibrate", trained=False, stopped_by="all_inside")
    assert "too few misses to learn from. The model is therefore local vol." in words(page_of(run))
    run = with_summary(with_summary(run, "calibrate", dynamics={}), "price", model="pdv")
    assert "The model is therefore PDV with no sensitivity." in words(page_of(run))


def test_the_step_loads_no_slow_library():
    slow = "{'torch', 'scipy', 'plotly.graph_objs'}"
    code = f"import sys, lovcli.runs.steps; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
