"""Path counts past the limit on memory, which is lowered here so that few paths pass it."""

import numpy as np
import pytest

from lovcli.engine import device, simulation
from lovcli.engine.batches import antithetic_batch_sizes, sobol_batch_sizes
from lovcli.engine.shocks import Stream, seeded
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.book import price_contracts
from lovcli.risk import greeks
from lovcli.risk.bounds.candidates import Candidates
from lovcli.risk.bounds.limits import Limits
from lovcli.risk.bounds.search import find_bounds
from tests.support import (
    CPU,
    PUT,
    book_risk,
    contract,
    flat,
    grid_for,
    model_on,
    model_prices,
    options,
    pricer_factory,
    quotes_around,
    tanh,
)

T, MARKET = 0.1, flat(rate=0.2, horizon=0.1)
MODEL, PUTS = model_on(MARKET, tanh(0.45, kappa=50)), options(T, [100, 105], PUT)


@pytest.fixture
def allow(monkeypatch):
    """Limit a simulation to so many paths, and give the (paths, seed) of each that follows."""

    def limit(n_paths):
        drawn = []

        def recording(draw, position):
            def record(generator, *arguments):
                drawn.append((arguments[position], generator.initial_seed()))
                return draw(generator, *arguments)

            return record

        for name, position in (("antithetic_normals", 2), ("sobol_normals", 1)):
            monkeypatch.setattr(simulation, name, recording(getattr(simulation, name), position))
        # These grids have fewer steps than the model has corridors.
        monkeypatch.setattr(device, "_MAX_PATH_STEPS", n_paths * MODEL.corridors.count)
        return drawn

    return limit


def test_batches_fit_and_hold_at_least_the_paths_asked_for(allow):
    grid = grid_for(MARKET, T)
    assert antithetic_batch_sizes(MODEL, grid, 16_000) == [16_000]
    assert sobol_batch_sizes(MODEL, grid, 16_000) == [16_384]
    shocks = simulation.draw_sobol_shocks(MODEL, grid, 16_000, seeded(0, Stream.SOBOL))
    assert shocks.shape[-1] == 16_384
    allow(6001)
    assert antithetic_batch_sizes(MODEL, grid, 16_000) == [5334, 5334, 5332]
    assert sobol_batch_sizes(MODEL, grid, 16_000) == [4096] * 4


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (MODEL, {"upper_bound": True}),
        (MODEL, {"method": "plain"}),
        (model_on(MARKET, {"kind": "lsv"}), {}),
        (model_on(MARKET, tanh(0.45, kind="uncentred")), {}),
    ],
    ids=["controlled", "plain", "learned rule", "uncentred"],
)
def test_vanillas_in_batches_have_the_price_and_the_error_of_one_simulation(allow, model, settings):
    whole = model_prices(MARKET, model, PUTS, seed=1, paths=12_000, **settings)
    drawn = allow(3000)
    split = model_prices(MARKET, model, PUTS, paths=12_000, **settings)
    assert len(set(drawn)) >= 4
    assert (
        np.abs(split.price - whole.price) < 4 * np.hypot(split.std_error, whole.std_error)
    ).all()
    # One batch alone would have twice the error.
    assert split.std_error == pytest.approx(whole.std_error, rel=0.25)
    assert split.european == pytest.approx(whole.european, abs=0.005)


def test_exotics_in_batches_use_every_path_once(allow, monkeypatch):
    monkeypatch.setattr("lovcli.pricing.book.MAX_ROUNDS", 1)
    book = [contract("asian", T), contract("lookback", T), contract("up_and_out", T, barrier=115.0)]
    whole = price_contracts(book, pricer_factory(MARKET, MODEL, seed=1, paths=4000))
    drawn = allow(2500)
    split = price_contracts(book, pricer_factory(MARKET, MODEL, paths=4000))
    assert [n_paths for n_paths, _ in set(drawn)] == [2048] * (8 + 2)  # two measure the step bias
    noise = np.hypot(split["std_error"], whole["std_error"])
    assert ((split["lov_price"] - whole["lov_price"]).abs() < 4 * noise).all()
    # One batch alone would have 2.8 times the error or more.
    assert (split["std_error"] / whole["std_error"]).mean() < 2


@pytest.mark.slow
def test_greeks_and_the_ladder_in_batches_keep_common_random_numbers(allow, monkeypatch):
    monkeypatch.setattr("lovcli.pricing.book.MAX_ROUNDS", 1)
    monkeypatch.setattr(greeks, "_TOLERANCES", {"delta": greeks._Tolerance(0.0, max_rounds=1)})
    book = [contract("asian", T), contract("vanilla", T, sign=PUT, strike=103.0, american=True)]

    def figures(seed):
        risk = book_risk(book, MARKET, MODEL, None, paths=2048, seed=seed)
        ladder = risk.ladder(np.ones(2), [(0.05, 0.0)])
        totals = [risk.total(name, np.ones(2)) for name in risk.greeks]
        return np.array([*totals, (ladder["pnl"][0], ladder["std_error"][0])]).T

    whole, whole_error = figures(1)
    allow(512)
    split, split_error = figures(0)
    assert (np.abs(split - whole) <= 4 * np.hypot(split_error, whole_error)).all()
    # Scenarios on different shocks would multiply the errors by hundreds.
    assert (split_error <= 4 * whole_error).all()


def test_bounds_in_batches(allow):
    local, lookback = pde_prices(MARKET, PUTS), [contract("lookback", T)]
    quoted = Limits(quotes_around(PUTS, local.price, 0.01), local)
    pricer_for = pricer_factory(MARKET, model_on(MARKET, {}), paths=4096)
    priced = price_contracts(lookback, pricer_for)
    candidates = Candidates(model_on(MARKET, {}), CPU, dynamics=False, shapes=True)
    whole = find_bounds(lookback, priced, candidates, quoted, pricer_for, print).table
    allow(512)
    split = find_bounds(lookback, priced, candidates, quoted, pricer_for, print)
    assert not split.warnings
    # The search direction differs too, which the stated errors leave out.
    width = split.table["high"] - split.table["low"]
    assert width[0] == pytest.approx(whole["high"][0] - whole["low"][0], rel=0.25)


def test_a_batch_holds_no_more_path_steps_as_the_paths_grow_longer():
    for years, expected in ((1, 32_768), (7, 8192), (30, 2048)):
        grid = grid_for(MARKET, years, coarsen_after=None)
        assert sobol_batch_sizes(MODEL, grid, 32_768) == [expected] * (32_768 // expected)
