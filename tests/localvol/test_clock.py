"""Variance time, against Black's formula on days that are counted by hand."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from lovcli.localvol.black import black_price
from lovcli.localvol.clock import Days
from lovcli.localvol.fit.term_structure import find_implied_events, fit_clock
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.tables import curves, surface_table
from lovcli.localvol.vanillas import Quotes
from lovcli.market.curves import Carry
from tests import quantlib, support
from tests.support import CALL, facts, flat, option_grid, options, paths_of, quotes_around, skewed

# Days from Monday 2025-09-15.
THANKSGIVING, HALF_DAY = 73, 74
DENSE, MONTHLY = (2, 4, 7, 9, 11, 14, 18, 25, 32, 67, 95), (32, 67, 95, 123)
CARRY = Carry.flat(100.0, 0.04)


def variance_to(day, weight=1.0, moves=None):
    """Of a stock whose ordinary week has a vol of 30%. `moves` are by the day that makes them."""
    shares = [0.0 if n % 7 in (5, 6) or n == THANKSGIVING else 1.0 for n in range(1, day + 1)]
    if day >= HALF_DAY:
        shares[HALF_DAY - 1] = 0.25 + 0.75 * 3.5 / 6.5
    days = sum(weight + (1 - weight) * share for share in shares) * 7 / (5 + 2 * weight)
    return 0.09 * days / 365 + sum(move**2 for n, move in (moves or {}).items() if n <= day)


def chain(days, variance):
    grid = option_grid(np.array(days) / 365, np.arange(90, 111, 1.5), american=False)
    totals = np.array([variance(round(t * 365)) for t in grid.t])
    return quotes_around(grid, black_price(CARRY, grid, np.sqrt(totals / grid.t)), 0.01)


def fitted(days, weight=1.0, moves=None, **given):
    return fit_clock(facts(**given), CARRY, chain(days, lambda d: variance_to(d, weight, moves)))


def implied_events(fit, days, variance):
    quotes = chain(days, variance)
    return find_implied_events(CARRY, fit.clock, quotes, np.zeros(len(quotes)))


def on_clock(model, weight=0.1, earnings="2025-09-24", move=0.08):
    days = Days.ahead_of(facts(earnings=[earnings]), 1.0)
    clock = days.clock(weight, np.array([move**2 / 0.09]))
    return replace(model, surface=replace(model.surface, clock=clock))


@pytest.mark.parametrize("weight", [0.0, 0.15, 0.4])
def test_the_weight_of_closed_days_is_read_from_dense_expiries(weight):
    fit = fitted(DENSE, weight)
    assert fit.weight_source == "fitted"
    assert not implied_events(fit, DENSE, lambda day: variance_to(day, weight))
    assert fit.closed_day_weight == pytest.approx(weight, abs=0.01)


@pytest.mark.parametrize(
    ("days", "variance"),
    [
        (DENSE, variance_to),
        (MONTHLY, lambda day: variance_to(day, 0.0)),
        (DENSE, lambda day: 0.04 * day / 365 + 0.01 * -np.expm1(-day / 20)),
        (DENSE, lambda day: 0.09 * day / 365 + 0.003 * np.expm1(-day / 20)),
        ((32,), variance_to),
    ],
    ids=["even", "monthly", "falling", "rising", "alone"],
)
def test_calendar_time_stays_where_the_expiries_show_no_other(days, variance):
    fit, t = fit_clock(facts(), CARRY, chain(days, variance)), np.linspace(0, 2, 50)
    assert (fit.weight_source, implied_events(fit, days, variance)) == ("calendar time", ())
    assert (fit.clock.elapsed(t) == t).all()


@pytest.mark.parametrize(("rate", "cash"), [(0.04, 30.0), (0.04, 3.0), (0.2, 0.01)])
def test_dividends_and_early_exercise_are_not_taken_for_events(rate, cash):
    model = support.with_dividends(flat(0.15, rate), [45 / 365], [cash])
    grid = option_grid(np.array([*DENSE, 186, 368]) / 365, np.arange(60, 130, 2))
    price, european = pde_prices(model, grid, 1)
    quotes = Quotes(grid, price - 0.01, price + 0.01)
    fit = fit_clock(facts(), model.carry, quotes)
    assert fit.weight_source == "calendar time"
    assert not find_implied_events(model.carry, fit.clock, quotes, price - european)


def test_a_given_weight_counts_weekends_holidays_and_half_days():
    fit = fitted(MONTHLY, closed_day_weight=0.2)
    days = [4, 5, 6, 7, 72, THANKSGIVING, HALF_DAY, 77]
    assert fit.weight_source == "given"
    assert list(0.09 * fit.clock.elapsed(np.array(days) / 365)) == pytest.approx(
        [variance_to(day, 0.2) for day in days]
    )


def test_at_noon_the_rest_of_the_session_is_more_than_its_hours():
    noon = facts(quote_time=dt.time(12, 45))
    clock = Days.ahead_of(noon, 1.0).clock(0.0, np.zeros(0))
    today, tomorrow = np.diff(clock.elapsed(np.array([0, 3.25 / 24, 27.25 / 24]) / 365))
    assert today / tomorrow == pytest.approx(0.75 / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("earnings", "day"),
    [("2025-10-29", 45), ("2025-10-29:before", 44), ("2025-10-31", 49), ("2025-11-26", HALF_DAY)],
)
def test_earnings_are_sized_and_fall_on_the_next_day_that_trades(earnings, day):
    fit = fitted(MONTHLY, moves={day: 0.08}, earnings=[earnings])
    [event] = fit.events
    assert (event.move, event.is_fitted) == (pytest.approx(0.08, abs=0.002), True)
    assert not implied_events(fit, MONTHLY, lambda n: variance_to(n, moves={day: 0.08}))
    days = [day - 1, day, day + 1]
    assert list(0.09 * fit.clock.elapsed(np.array(days) / 365)) == pytest.approx(
        [variance_to(n, moves={day: 0.08}) for n in days], rel=0.02
    )


def test_each_date_has_its_own_size_beside_a_fitted_weight():
    fit = fitted(DENSE, 0.1, {10: 0.25, 45: 0.06}, earnings=["2025-09-24", "2025-10-29"])
    assert [event.move for event in fit.events] == pytest.approx([0.25, 0.06], abs=0.006)
    assert fit.closed_day_weight == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("days", [(67,), (11, 32)], ids=["one expiry", "none after"])
def test_a_size_that_no_expiry_shows_is_called_assumed(days):
    [event] = fitted(days, moves={45: 0.08}, earnings=["2025-10-29"]).events
    assert not event.is_fitted


def test_an_event_that_was_not_given_or_given_on_the_wrong_day_is_found():
    for earnings in ([], ["2025-09-22"]):
        fit = fitted(DENSE, moves={10: 0.06}, earnings=earnings)
        found = implied_events(fit, DENSE, lambda day: variance_to(day, moves={10: 0.06}))
        assert np.array(found) == pytest.approx(np.array([[9 / 365, 11 / 365, 0.06]]), rel=0.02)
    assert fit.events[0].years < 1 / 365


def test_the_pdes_price_on_the_clock_and_it_survives_saving():
    model = LocalVol.from_dict(on_clock(flat(rate=0.04)).to_dict())
    days = np.array([4, 7, 9, 10, 40])
    calls = options(days / 365, 100.0, CALL, american=False)
    vols = np.sqrt([variance_to(day, 0.1, {10: 0.08}) * 365 / day for day in days])
    assert pde_prices(model, calls).price == pytest.approx(
        black_price(CARRY, calls, vols), abs=2e-3
    )


@pytest.mark.parametrize("days", [(4, 6), (8.5, 9.5), (30, 40)])
def test_the_gradient_of_variance_follows_the_clock(days):
    surface, spots = on_clock(skewed()).surface, np.array([90.0, 100.0, 110.0])
    start, end = np.array(days)[:, None] / 365
    [(_, gradient)] = surface.variance_gradients(start, end, spots)
    # Variance is exp(2θ), so moving every θ alike has this slope.
    assert gradient.sum(axis=0) == pytest.approx(
        2 * surface.variance(start, end, spots)[0], rel=0.01
    )


def test_quantlib_reprices_americans_from_the_exported_tables():
    model = on_clock(skewed(np.array([7, 11, 32]) / 365))
    tables = surface_table(model), curves(model)
    process, puts = (
        quantlib.exported_process(*tables),
        option_grid([7 / 365, 11 / 365, 32 / 365], [95, 103], [-1]),
    )
    theirs = [
        quantlib.vanilla(
            t, strike, -1, True, quantlib.finite_differences(process, round(t * 365) * 20, 400)
        ).NPV()
        for t, strike in zip(puts.t, puts.strike, strict=True)
    ]
    assert list(pde_prices(model, puts).price) == pytest.approx(theirs, abs=0.01)


def test_the_exported_tables_hold_the_variance_of_every_day():
    model = on_clock(flat(horizon=32 / 365))
    surface, curve = (surface_table(model), curves(model))
    assert surface["vol_on_clock"].to_numpy() == pytest.approx(0.3)
    assert list(0.09 * curve["variance_time"][:33]) == pytest.approx(
        [variance_to(day, 0.1, {10: 0.08}) for day in range(33)]
    )


def test_an_earnings_day_gets_its_steps_and_does_not_feed_the_masses():
    local_vol = on_clock(flat(), move=0.15)
    model = support.model_on(local_vol, {"kind": "pdv", "sensitivity": {"kind": "zero"}})
    grid = support.grid_for(local_vol, np.array([9, 10, 11]) / 365)
    paths = paths_of(model, grid, 4096)
    before, after = grid.timeline.index(np.array([9, 10]) / 365)
    move = paths.log_spot[after] - paths.log_spot[before]
    assert after - before >= 0.15**2 / 0.09 * 252
    assert move.std().item() ** 2 == pytest.approx(0.15**2 + 0.09 * 7 / 5.2 / 365, rel=0.08)
    # Fed with the move, the fast mass would pass 0.5.
    assert 0.085 < paths.last_state.memory[2].mean().item() < 0.11
