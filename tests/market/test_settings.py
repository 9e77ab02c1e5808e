"""Settings take the spellings that people use, and refuse what they cannot have meant."""

import datetime as dt

import pytest

from lovcli.errors import InputError
from lovcli.runs.config import read_overrides
from lovcli.settings import resolve_settings


def resolve(*assignments):
    return resolve_settings(read_overrides(None, assignments, {}))


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ("market.rate=3.7%", 0.037),
        ("market.exercise=European", "european"),
        ("market.dividends=", []),
        ("market.date=2026/03/02", "2026-03-02"),
        ("market.date=20260302", "2026-03-02"),
        ("market.expiry=20 Mar 2026", "2026-03-20"),
        ("history.fit_until=13.03.2026", "2026-03-13"),
        ("market.time=13:05", "13:05:00"),
        ("market.time=9:45:30", "09:45:30"),
        ("market.time=1:05 pm", "13:05:00"),
        ("market.calendar=lse", "XLON"),
        ("market.earnings=2026-07-30", ["2026-07-30"]),
        ("market.earnings=July 30, 2026", ["2026-07-30"]),
        ("market.earnings=2026-07-30,2026-10-29:before", ["2026-07-30", "2026-10-29:before"]),
        ("filters.max_spread=10%", 0.1),
    ],
)
def test_a_spelling_is_taken_and_survives_saving(assignment, value):
    settings = resolve(assignment)
    assert settings.flat()[assignment.partition("=")[0]] == value
    assert resolve_settings(settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    ("assignments", "hint"),
    [
        (["filters.max_spread=10"], r"write 0\.1"),
        (["filters.min_moneyness=80"], r"write 0\.8"),
        (["market.date=02/03/2026"], "2026-02-03 or 2026-03-02"),
        (["market.date=45000"], "such as 2026-03-02"),
        (["market.earnings=2026-07-30:soon"], "2026-07-30:before"),
        (["market.calendar=Atlantis"], "XNYS"),
        (["market.rate=0.04", "market.rates=[{years: 1, rate: 0.04}]"], "market.rate=null"),
    ],
    ids=str,
)
def test_a_likely_slip_is_refused_with_a_hint(assignments, hint):
    with pytest.raises(InputError, match=hint):
        resolve(*assignments)


def test_a_dividends_date_takes_any_spelling():
    [cash] = resolve("market.dividends=[{ex_date: 11 May 2026, amount: 0.26}]").market.dividends
    assert cash.ex_date == dt.date(2026, 5, 11)
