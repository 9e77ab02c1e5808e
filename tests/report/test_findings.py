from dataclasses import replace

import numpy as np
import pytest

from lovcli.report.findings import find, misses
from lovcli.report.formats import number, share
from tests.report.pages import with_summary


def scored(run, local_misses, model_misses, **figures):
    """A thousand quotes, of which each model misses so many."""
    prices = run.prices.sample(1000, replace=True, random_state=0).reset_index(drop=True)
    rows = np.arange(1000)
    prices = prices.assign(lv_inside=rows >= local_misses, inside=rows >= model_misses)
    usual = {"inside": prices["inside"].mean(), "max_shift": 0.05, "max_std_error": 0.001}
    figures = usual | figures
    return with_summary(replace(run, prices=prices), "price", **figures)


def test_the_rows_add_up_to_the_price_step(reported):
    price, rows = reported.summary["price"], reported.summary["report"]["expiries"]
    counts = [row["quotes"] for row in rows]
    assert sum(counts) == price["quotes"]
    for key in ("inside", "lv_inside"):
        assert np.average([row[key] for row in rows], weights=counts) == pytest.approx(price[key])
    assert max(row["max_shift"] for row in rows) == pytest.approx(price["max_shift"])


def test_the_stages_run_from_given_carry_to_path_dependence(whole):
    local, stages = whole.summary["localvol"], whole.summary["report"]["stages"]
    assert [stage["stage"] for stage in stages] == [
        "Given spot, given rate, surface from calls",
        "Implied carry, surface from calls",
        "Implied carry, surface from calls and puts",
        "Path dependence (LOV)",
    ]
    sources = [*local["attribution"], local, whole.summary["price"]]
    assert [stage["inside_puts"] for stage in stages] == [row["inside_puts"] for row in sources]


def test_a_stage_claims_no_input_that_it_lacked(whole, bare):
    unknown = replace(with_summary(whole.run, "localvol", given_rate=None), spot_was_given=False)
    assert find(unknown)["stages"][0]["stage"].startswith("Parity spot, flat parity rate")
    assert [stage["stage"] for stage in bare.summary["report"]["stages"]] == [
        "Given spot, given rate, surface from calls",
        "Path dependence (LOV)",
    ]


@pytest.mark.parametrize(("missed", "grade"), [(10, "good"), (11, "fair"), (51, "poor")])
def test_the_grade_follows_the_share_inside(whole, missed, grade):
    findings = find(scored(whole.run, 0, missed))
    assert findings["grade"] == grade
    assert f"{1000 - missed} of 1,000 quotes" in findings["verdict"]


@pytest.mark.parametrize(("inside", "grade"), [(0.85, "good"), (0.84, "fair"), (0.69, "poor")])
def test_vix_options_have_their_own_scale_and_follow_the_chains_verdict(whole, inside, grade):
    vix = {"quotes": 100, "inside": inside, "fitted": 0}
    findings = find(scored(whole.run, 0, 1, vix_options=vix))
    assert findings["grades"] == {"chain": "good", "vix_options": grade}
    assert findings["grade"] == grade
    chain, other = findings["verdicts"]
    assert chain["headline"] == "Good fit to the chain."
    assert other["headline"] == f"{grade.capitalize()} fit to the VIX options."
    assert other["text"].startswith(f"{100 * inside:.0f} of 100 VIX options are inside")


@pytest.mark.parametrize(
    ("local_misses", "model_misses", "figures", "expected"),
    [
        (4, 0, {}, "next to nothing"),
        (40, 10, {}, "brings 30 more quotes inside"),
        (0, 20, {}, "worse by 20 quotes"),
        (40, 10, {"method": "plain"}, "bias and noise"),
        (40, 10, {"max_std_error": 0.04}, "within Monte Carlo error"),
        (40, 10, {"model": "lsv"}, "Stochastic volatility brings"),
    ],
)
def test_the_model_gets_only_the_credit_it_earned(
    whole, local_misses, model_misses, figures, expected
):
    run = scored(whole.run, local_misses, model_misses, **figures)
    assert expected in find(run)["model_effect"]


def test_a_model_that_moves_no_price_says_why(whole, bare, european):
    assert "set to zero" in bare.summary["report"]["model_effect"]
    assert "no quote here is exercised early" in european.summary["report"]["model_effect"]
    dropped = with_summary(scored(whole.run, 0, 0, max_shift=0.0), "calibrate", strength=0.0)
    assert "mended too little" in find(dropped)["model_effect"]


def test_a_run_that_needed_no_training_says_so(whole):
    skipped = {"trained": False, "stopped_by": "all_inside", "strength": 0.0, "learned_from": []}
    run = with_summary(scored(whole.run, 0, 0, max_shift=0.0), "calibrate", **skipped)
    assert find(run)["learned_from"].endswith("to learn from, so the model is local vol.")
    assert "leaves no miss that a sensitivity" in find(run)["model_effect"]
    assert "the model is PDV" in find(with_summary(run, "calibrate", dynamics={}))["learned_from"]


def test_two_settlements_on_one_date_are_told_apart(whole):
    prices = whole.run.prices
    root = np.where(prices["t"] == prices["t"].min(), "SPX", "SPXW")
    run = replace(whole.run, prices=prices.assign(expiry="2025-10-17", root=root))
    assert [row["expiry"] for row in find(run)["expiries"]] == ["2025-10-17 SPX", "2025-10-17 SPXW"]


def test_a_miss_is_measured_from_the_nearer_side(whole):
    quotes = whole.run.prices.head(3).assign(
        bid=1.0, ask=2.0, lov_price=[0.75, 1.5, 2.5], inside=[False, True, False]
    )
    assert misses(quotes)["miss"].tolist() == [0.5, 0.25]


def test_rounding_hides_no_miss_and_invents_no_sign():
    assert [share(value) for value in (1.0, 0.9999, 0.5, None)] == ["100%", "99.9%", "50.0%", "–"]
    assert [number(value) for value in (-1e-9, -0.5, np.nan)] == ["0.00", "-0.50", "–"]


def test_contradictory_quotes_are_named_but_stay_in_the_headline(whole):
    run = scored(whole.run, 30, 30)
    marked = run.prices.assign(contradictory=np.arange(1000) // 50 == 0)
    marked.loc[:9, "contradictory"] = False
    found = find(replace(run, prices=marked))
    assert "970 of 1,000" in found["verdict"]
    assert found["contradictions"].startswith("40 quotes would offer an arbitrage")
    assert "20 of the misses. Of the others, 99.0%" in found["contradictions"]
    assert not find(replace(run, prices=marked.assign(contradictory=False)))["contradictions"]
