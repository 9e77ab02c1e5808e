"""The occupation, the projection and the simulator against slow, literal versions."""

import math

import numpy as np
import pytest
import torch

from lovcli.engine.interpolation import hat_weights
from lovcli.engine.occupation import ChainScales, Corridors
from lovcli.engine.shocks import Stream, mean_and_error, replicate_means, seeded, sobol_normals
from lovcli.engine.simulation import draw_shocks, simulate, walk
from lovcli.engine.state import Projection, kernel_range
from lovcli.errors import InputError
from lovcli.pricing.diagnostics import martingale_error
from tests.support import CPU, flat, grid_for, model_on, paths_of, skewed, tanh, with_dividends


def dense_projection(log_spot, values, bandwidth):
    weights = (1 - ((log_spot[:, None] - log_spot) / bandwidth) ** 2).clamp(min=0) ** 2
    return weights @ values / weights.sum(dim=1, keepdim=True)


def test_binned_projection_matches_the_dense_kernel():
    generator = torch.Generator().manual_seed(0)
    x = 0.2 * torch.randn(4096, generator=generator)
    values = torch.stack([torch.sin(8 * x), x**2], 1) + 0.1 * torch.randn(
        4096, 2, generator=generator
    )
    gap = (Projection(x, 0.0, 1.6, 0.06)(values) - dense_projection(x, values, 0.06)).abs()
    assert gap.mean() < 0.002
    assert gap[x.abs() < 0.4].max() < 0.01


def test_a_lone_path_keeps_its_value_and_a_finite_gradient():
    x = torch.tensor([0.0, 0.001, 0.9, 50.0], requires_grad=True)
    projected = Projection(x, 0.0, 1.6, 0.05)(torch.tensor([1.0, 3.0, 7.0, 9.0]))
    assert projected.tolist() == pytest.approx([2, 2, 7, 9], abs=0.01)
    assert torch.autograd.grad(projected.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("hats", [False, True])
@pytest.mark.parametrize("kappa", [0.0, 12.0])
def test_occupation_matches_its_definition(kappa, hats):
    corridors = Corridors(9, 0.4, kappa, hats, ChainScales(1.0, 0.2, 0.1))
    times = np.array([0.0, 0.01, 0.05, 0.06, 0.3])
    visited = torch.tensor([0.0, 0.13, -0.27, 2.0])
    occupation = corridors.start(visited[:1])
    for n, level in enumerate(visited):
        occupation = corridors.advance(occupation, level[None], times[n], times[n + 1])
    clock = np.diff(np.exp(kappa * times) if kappa else times)
    shares = hat_weights(visited, corridors.levels(CPU))
    shares = shares if hats else shares.round()
    assert occupation[0].numpy() == pytest.approx(clock @ shares.numpy() / clock.sum(), abs=1e-6)


def test_a_huge_decay_does_not_overflow():
    paths = paths_of(model_on(flat(), tanh(0.4, kappa=1e5)), grid_for(flat(), 0.2), 128)
    assert paths.variance.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["multiplicative", "additive"])
def test_the_simulator_follows_the_papers_algorithm(form):
    """Every corridor projected by the dense kernel, and ℓ evaluated on every path."""
    amplitude = 0.45 if form == "multiplicative" else 0.04
    local_vol = flat(horizon=0.25)
    model = model_on(
        local_vol, {"sensitivity": {"kind": "tanh", "amplitude": amplitude, "form": form}}
    )
    grid, levels = grid_for(local_vol, 0.25), model.corridors.levels(CPU)
    shocks = draw_shocks(model, grid, 2048, seeded(0, Stream.PRICE))
    x, occupation, dt = torch.zeros(2048), torch.zeros(2048, 63), 0.25 / 63
    for n in range(63):
        surprise = occupation - dense_projection(
            x, occupation, kernel_range(grid, n, 2048, False)[2]
        )
        term = (amplitude * torch.tanh(10 * (levels - x[:, None])) * surprise).sum(dim=1)
        term = term / occupation.sum(dim=1).clamp(min=1e-9)
        variance = 0.09 * (1 + term) if form == "multiplicative" else 0.09 + term
        occupation[torch.arange(2048), (levels - x[:, None]).abs().argmin(dim=1)] += math.exp(
            12 * n * dt
        )
        x = x + (variance * dt).sqrt() * shocks[0, n] + (0.05 - variance / 2) * dt
    ours = simulate(model, grid, shocks).variance[-1].detach()
    assert (ours - variance).abs().mean() < 0.1 * (variance - 0.09).abs().mean()


def test_knot_features_give_the_integral_of_an_interpolated_sensitivity():
    model, grid = model_on(skewed(), {}), grid_for(skewed(), 0.5, steps_per_year=50)
    *_, last = walk(model, grid, draw_shocks(model, grid, 256, seeded(0, Stream.PRICE)))
    knots, state = model.basis, last.state
    values = torch.randn(knots.shape, generator=torch.Generator().manual_seed(1))
    table = knots.interpolate(values, knots.times[:1], state.log_spot, model.corridors.levels(CPU))
    expected = (table[0] * state.occupation).sum(dim=1)
    found = knots.features(state) @ values[0].flatten()
    assert found.detach().numpy() == pytest.approx(expected.detach().numpy(), abs=2e-4)


def test_steps_land_on_every_expiry_and_ex_date_and_grow_far_out():
    dates = np.array([0.5 / 365, 0.3001, 2.3])
    timeline = grid_for(with_dividends(flat(), [0.21], [1.0]), dates).timeline
    assert timeline.times[timeline.index(dates)] == pytest.approx(dates, abs=1e-12)
    assert timeline.times[1:][timeline.dividends > 0] == pytest.approx([0.21])
    assert timeline.steps[timeline.times[1:] <= 1].max() <= 1 / 252 + 1e-9
    assert timeline.steps[-1] > 2 / 252


def test_the_spot_grows_at_its_forward_through_dividends():
    local_vol = with_dividends(skewed(dividend_yield=0.03), [0.2, 0.4], [2.0, 3.0])
    paths = paths_of(model_on(local_vol, tanh(0.45)), grid_for(local_vol, [0.25, 0.5]), 8192)
    error, std_error = martingale_error(paths, np.array([0.25, 0.5]))
    assert error < 4 * std_error < 0.005


def test_a_dividend_larger_than_the_stock_leaves_it_at_nothing():
    local_vol = with_dividends(flat(0.8), [0.3], [90.0])
    ends = paths_of(model_on(local_vol, tanh(0.3)), grid_for(local_vol, 0.4), 512).spot(-1)
    assert ends.isfinite().all()
    assert 0.2 < (ends < 1e-4).float().mean() < 0.8


def test_gradients_are_finite_from_the_first_date_and_through_floors():
    model = model_on(flat(), {"sensitivity": {"kind": "ema", "amplitude": 20.0}})
    grid = grid_for(flat(), 0.1)
    paths = simulate(model, grid, draw_shocks(model, grid, 64, seeded(0, Stream.PRICE)))
    (gradient,) = torch.autograd.grad(paths.spot(-1).square().mean(), list(model.parameters()))
    assert paths.n_floored > 0
    assert gradient.isfinite()
    assert gradient != 0


def test_a_seed_fixes_the_paths_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (
        paths_of(model_on(flat(), {}), grid_for(flat(), 0.1), 64, seed).log_spot
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_too_large_a_simulation_is_refused_before_any_memory_is_taken():
    with pytest.raises(InputError, match=r"calibration\.final_paths"):
        paths_of(model_on(flat(), {}), grid_for(flat(), 1.0), 10**12)
    with pytest.raises(InputError, match="steps_per_year"):
        grid_for(flat(), 1.0, steps_per_year=100_000)


def test_sobol_shocks_are_independent_normals_and_beat_random_ones():
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(1e-7, 0.02, 50)))
    shocks = sobol_normals(seeded(0, Stream.SOBOL), times, 16384, CPU)[0]
    assert (shocks.cov() - torch.eye(50)).abs().max() < 5 * math.sqrt(2 / 16384)
    end = torch.tensor(np.sqrt(np.diff(times) / times[-1])).float() @ shocks
    mean, error = map(float, mean_and_error(replicate_means(end.clamp(min=0))))
    assert mean == pytest.approx(1 / math.sqrt(2 * math.pi), abs=4 * error)
    assert error < 0.1 * end.clamp(min=0).std() / 128
