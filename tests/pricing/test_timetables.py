"""Notes by PDE against a simulation written here, and shifts by gamma against raw payoffs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import norm

from lovcli.engine.shocks import Stream, mean_and_error, seeded
from lovcli.localvol.greeks.bumps import DAY, Bumps, with_log_vols_moved, with_spot, with_vol_shift
from lovcli.localvol.pde.timetable import TimetablePde
from lovcli.pricing import monte_carlo, observations, timetable_shift
from lovcli.pricing.book import price_contracts, prices
from lovcli.pricing.monte_carlo import draw_paths
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.pde import exotic_pde_greeks, pde_price
from lovcli.pricing.scenario import TODAY, Scenario
from lovcli.pricing.timetable_shift import GammaTables
from lovcli.pricing.trades import Trades, on_one_name, simulation_dates
from lovcli.pricing.values import Part, values
from lovcli.products.observations import Watch
from tests.support import (
    ScaledVariance,
    contract,
    flat,
    grid_for,
    model_on,
    paths_of,
    pricer_factory,
    skewed,
    with_dividends,
)

T, N_DAYS, EVERY = 0.5, 120, 30
DAYS = tuple(T * np.arange(1, N_DAYS + 1) / N_DAYS)
CALLS = (math.inf, 103.0, 98.0, 95.0)
PLAIN = contract(
    "autocallable",
    T,
    closes=DAYS[EVERY - 1 :: EVERY],
    coupon=0.04,
    barrier=80.0,
    strike=100.0,
    autocall_level=CALLS,
    coupon_barrier=90.0,
)
NOTES = {
    "knocked in at expiry": PLAIN,
    "memory, and paid late": replace(PLAIN, memory=True, paid=0.6),
    "daily": replace(PLAIN, memory=True, barrier_monitoring=Watch((), DAYS, True)),
    "continuous": replace(PLAIN, strike=97.0, barrier_monitoring=Watch((), None, True)),
}
KNOCKS = {
    "up": contract("up_and_out", 0.2, barrier=115.0),
    "near": contract("down_and_out", 0.2, barrier=99.0),
    "both": contract("double_knock_out", 0.2, lower=88.0, upper=112.0),
    "in, on closes": contract("down_and_in", 0.2, sign=-1, barrier=92.0, closes=(0.1, 0.2)),
}
MARKET = with_dividends(skewed(), [0.3 + 1e-7], [2.0])
ZERO = {"sensitivity": {"kind": "zero"}}


@pytest.fixture(scope="module")
def simulated():
    """Spots on each day (days, paths), and the chance of not having touched 80 by then.

    Steps are a sixth of a day, which leaves a note a bias of about a fifth of its error.
    """
    random, n_paths, n_steps = np.random.default_rng(33), 600_000, 6 * N_DAYS
    nodes, dt = np.linspace(-3, 3, 1201), T / n_steps
    x, untouched, days = np.zeros(n_paths), np.ones(n_paths), []
    for n in range(n_steps):
        [table] = MARKET.surface.variance(*np.array([[n], [n + 1]]) * dt, 100 * np.exp(nodes))
        variance = table[np.rint((x + 3) * 200).astype(int).clip(0, 1200)] * dt
        half = random.standard_normal(n_paths // 2)
        landed = x + 0.05 * dt - variance / 2 + np.sqrt(variance) * np.append(half, -half)
        gaps = np.maximum([x - math.log(0.8), landed - math.log(0.8)], 0)
        x, untouched = landed, untouched * -np.expm1(-2 * gaps[0] * gaps[1] / variance)
        if n % 6 == 5:
            days.append(100 * np.exp(x, dtype=np.float32))
        if math.isclose((n + 1) * dt, 0.3):
            x = np.log(np.exp(x) - 0.02)
    return np.array(days), untouched


def literal_payments(note, days, untouched):
    """By kind and time, each path's discounted amount and whether it is paid."""
    alive, missed, payments = np.ones(days.shape[1]), 0.0, {}
    for t, spot, call in zip(note.closes, days[EVERY - 1 :: EVERY], CALLS, strict=True):
        paid = note.paid if t == T and note.paid else t
        earns, due = alive * (spot >= 90), 0.04 + missed
        payments["coupon", paid] = earns * due * math.exp(-0.05 * paid), earns
        missed = due * (spot < 90) * note.memory
        if t < T and call < math.inf:
            payments["call", t] = (
                alive * (spot >= call) * math.exp(-0.05 * t),
                alive * (spot >= call),
            )
            alive = alive * (spot < call)
    watch = note.barrier_monitoring
    is_in = spot < 80 if not watch else days.min(axis=0) <= 80 if watch.closes else 1 - untouched
    loss = is_in * (spot < call) * np.maximum(1 - spot / note.strike, 0)
    return payments | {("expiry", paid): (alive * (1 - loss) * math.exp(-0.05 * paid), alive)}


def estimate(samples):
    return mean_and_error(samples.reshape(2, -1).mean(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("note", NOTES.values(), ids=NOTES)
def test_a_notes_price_and_payments_are_an_independent_simulations(note, simulated):
    expected = literal_payments(note, *simulated)
    price, error = estimate(sum(value for value, _ in expected.values()))
    assert abs(pde_price(note, MARKET) - price) < 3 * error < 6e-4
    found = TimetablePde(MARKET, note.timetable).payments()
    assert [*found] == [*expected]
    for (chance, _, value), samples in zip(found.values(), expected.values(), strict=True):
        for figure, (mean, error) in zip((value, chance), map(estimate, samples), strict=True):
            assert abs(figure - mean) < 4 * error < 0.003


def reverse_convertible_at_flat_vol(spot=100.0, vol=0.3, rate=0.05, gone=0.0):
    """Coupons, a bond, and a put struck at 100 that pays only under 80."""
    t = T - gone
    d2 = (math.log(spot / 80) + (rate - vol**2 / 2) * t) / (vol * t**0.5)
    coupons = sum(0.04 * math.exp(-rate * (date - gone)) for date in PLAIN.closes)
    return coupons + math.exp(-rate * t) * norm.cdf(d2) + spot / 100 * norm.cdf(-d2 - vol * t**0.5)


def test_a_reverse_convertibles_price_and_greeks_are_blacks():
    note, exact = (
        replace(PLAIN, autocall_level=math.inf, coupon_barrier=0.0),
        reverse_convertible_at_flat_vol,
    )
    assert pde_price(note, flat()) == pytest.approx(exact(), abs=2e-5)
    expected = {
        "delta": (exact(100.01) - exact(99.99)) / 0.02,
        "gamma": (exact(100.1) - 2 * exact() + exact(99.9)) / 0.01,
        "vega": (exact(vol=0.3001) - exact(vol=0.2999)) * 50,
        "rho": (exact(rate=0.0501) - exact(rate=0.0499)) / 2,
        "theta": (exact(gone=1e-6) - exact()) * DAY / 1e-6,
        "overnight_theta": exact(gone=DAY) - exact(),
    }
    assert exotic_pde_greeks(note, flat(), Bumps.of(flat(), DAY)) == pytest.approx(
        expected, rel=4e-3
    )


def test_overnight_a_note_that_is_called_tomorrow_becomes_its_cash():
    note = replace(PLAIN, closes=(DAY, T), autocall_level=99.999, coupon_barrier=90.0)
    theta = exotic_pde_greeks(note, flat(), Bumps.of(flat(), DAY))["overnight_theta"]
    assert abs(theta) > 0.01
    assert pde_price(note, flat()) + theta == pytest.approx(1.04, abs=1e-4)


@pytest.mark.parametrize("note", NOTES.values(), ids=NOTES)
def test_under_local_vol_a_note_simulates_nothing_and_its_payments_add_up(note, monkeypatch):
    monkeypatch.setattr(monte_carlo, "draw_sobol_shocks", None)
    trades = Trades.of(*on_one_name([note], pricer_factory(MARKET, model_on(MARKET, ZERO))))
    priced = prices(trades, paying=[0])
    by_kind = [(kind, figures[:, 0]) for (_, _, kind, _), figures in priced.payments.items()]
    assert priced.table["std_error"][0] == 0
    assert sum(x[2] for _, x in by_kind) == pytest.approx(priced.table["lov_price"][0], abs=1e-9)
    assert sum(x[0] for kind, x in by_kind if kind != "coupon") == pytest.approx(1.0, abs=1e-9)


@pytest.mark.parametrize("note", NOTES.values(), ids=NOTES)
def test_a_notes_shift_is_the_difference_of_two_pdes_where_the_model_is_a_local_vol(note):
    model = ScaledVariance(model_on(MARKET, {}).corridors, scale=1.3)
    exact = pde_price(note, with_log_vols_moved(MARKET, math.log(1.3) / 2))
    priced = price_contracts([note], pricer_factory(MARKET, model)).loc[0]
    slack = 3 * priced["std_error"] + 2e-5  # and the PDEs' own error
    assert abs(priced["lov_price"] - exact) < slack < 0.03 * abs(exact - priced["lv_price"])


@pytest.mark.parametrize("memory", [False, True])
def test_a_funded_callable_notes_shift_is_that_too_as_its_rule_hardly_moves(memory):
    note = replace(PLAIN, autocall_level=math.inf, issuer_calls=True, memory=memory)
    note = replace(note, coupon=0.07, funding_spread=0.2)
    model = ScaledVariance(model_on(MARKET, {}).corridors, scale=1.1)
    exact = pde_price(note, with_log_vols_moved(MARKET, math.log(1.1) / 2))
    priced = price_contracts([note], pricer_factory(MARKET, model)).loc[0]
    slack = 3 * priced["std_error"] + 4e-5  # and what the issuer loses by local vol's rule
    assert abs(priced["lov_price"] - exact) < slack < 0.03 * abs(exact - priced["lv_price"])
    assert priced["early_exercise_premium"] < -0.005


@pytest.mark.slow
def test_a_notes_shift_under_pdv_is_that_of_its_raw_payoffs(monkeypatch):
    model, notes = model_on(MARKET, {"kind": "pdv"}), [*NOTES.values()]
    trades = Trades.of(*on_one_name(notes, pricer_factory(MARKET, model)))

    def shifts(n_paths):
        paths = draw_paths(trades, n_paths, seeded(n_paths, Stream.SOBOL))
        return mean_and_error(values(trades, [TODAY], paths, Part.SHIFT.alone).total[0])

    by_gamma, error = shifts(2**18)
    monkeypatch.setattr(monte_carlo, "is_priced_by_gamma", lambda contract: False)
    raw, raw_error = shifts(2**21)
    slack = 3.5 * np.hypot(error, raw_error)
    assert (np.abs(by_gamma - raw) < slack).all()
    assert (slack < 0.15 * np.abs(raw)).all()


def observed(product, n_paths, smoothed=False):
    grid = grid_for(MARKET, simulation_dates([product]))
    paths = paths_of(model_on(MARKET, {"kind": "pdv"}), grid, n_paths)
    excess = paths.excess_variance
    return SimulatedObservations(
        grid, paths.log_spot, paths.variance, 0, excess_variance=excess, smoothed=smoothed
    )


@torch.no_grad()
def shift_of(product, paths, centred):
    arguments = product.timetable, paths, centred, GammaTables(), MARKET, 2.0
    return timetable_shift.timetable_shift(*arguments).numpy()


@pytest.mark.parametrize("knock", [*KNOCKS.values()][:3], ids=[*KNOCKS][:3])
def test_each_paths_shift_is_the_formulas(knock):
    paths, pde = observed(knock, 2048), TimetablePde(MARKET, knock.timetable)
    gammas, grid = pde.gammas(MARKET, *pde.grids(2.0)), paths.grid
    axes = gammas.times[:-1], np.log(gammas.grid.nodes / 100)
    gamma_at = RegularGridInterpolator(axes, gammas.table[:, 0], bounds_error=False, fill_value=0.0)
    levels = [math.log(level / 100) for level in (knock.lower, knock.upper) if 0 < level < math.inf]
    x, variance = paths.log_spot.double().numpy(), paths.variance.double().numpy()
    excess, alive, expected = paths.excess_variance.numpy(), 1.0, 0.0
    for n, (t, dt) in enumerate(zip(grid.timeline.times, grid.timeline.steps, strict=False)):
        expected += grid.discount[n] * alive * gamma_at((t, x[n])) * excess[n] * dt
        for level in levels:
            now, then = (np.maximum(np.sign(level) * (level - x[n + k]), 0) for k in (0, 1))
            alive *= 1 - np.exp(-2 * now * then / (variance[n] * dt))
    assert np.std(shift_of(knock, paths, centred=False) - expected) < 0.001 * np.std(expected)


@pytest.mark.parametrize("product", [KNOCKS["up"], NOTES["daily"]], ids=["barrier", "note"])
def test_the_control_variate_takes_out_noise_and_leaves_the_mean(product):
    paths = observed(product, 32768)
    plain, controlled = (shift_of(product, paths, centred) for centred in (False, True))
    assert controlled.std() < 0.75 * plain.std()
    assert abs(np.mean(controlled - plain)) < 3 * np.std(controlled - plain) / 32768**0.5


@pytest.mark.parametrize("product", (KNOCKS | NOTES).values(), ids=KNOCKS | NOTES)
@pytest.mark.parametrize("centred", [True, False])
def test_the_compiled_sums_are_torchs(product, centred, monkeypatch):
    paths = observed(product, 512, smoothed=True)

    @torch.no_grad()
    def figures():
        return shift_of(product, paths, centred), product.cash_flows(paths).numpy()

    compiled = figures()
    for module in timetable_shift, observations:
        monkeypatch.setattr(module, "can_compile", lambda like: False)
    for found, expected in zip(compiled, figures(), strict=True):
        assert found == pytest.approx(expected, abs=1e-3 * float(expected.std()))


@pytest.mark.parametrize("spot", [90.0, 112.0, 70.0, 160.0], ids=["down", "up", "in", "far"])
def test_todays_gammas_serve_a_scenario_as_well_as_its_own_would(spot):
    note, model = NOTES["continuous"], model_on(MARKET, {"kind": "pdv"})
    moved = with_spot(with_vol_shift(MARKET, 0.03), spot)

    def shift(today, scenario):
        trades = Trades.of(*on_one_name([note], pricer_factory(today, model)))
        paths = draw_paths(trades, 16384, seeded(0, Stream.SOBOL))
        return mean_and_error(values(trades, [TODAY, scenario], paths, Part.SHIFT.alone).total[1])

    (found, error), (expected, _) = shift(MARKET, Scenario({"": moved})), shift(moved, TODAY)
    assert abs(found - expected) < 2 * error + 1e-6
