"""Calibration: its gradient, its loss, its stops, and what it recovers."""

import copy
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lovcli.calibration.targets import AmericanQuotes
from lovcli.calibration.trainer import Adam, Epoch, Trainer, supported_share
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.errors import InputError
from lovcli.localvol.black import black_vega
from lovcli.localvol.fit.stages import fit_chain
from lovcli.localvol.greeks.bumps import with_vol_shift
from lovcli.localvol.pde.prices import pde_prices
from lovcli.localvol.settings import LocalVolSettings
from lovcli.localvol.vanillas import PdePrices, Quotes
from lovcli.pricing.controlled import build_controls, controlled_shift
from lovcli.pricing.gradients import linearise
from lovcli.pricing.lsmc import in_sample_prices, induct, raw_problem
from lovcli.settings import CalibrationSettings
from tests.support import (
    PUT,
    facts,
    flat,
    grid_for,
    model_on,
    model_prices,
    option_grid,
    quotes_around,
    skewed,
    tanh,
    with_dividends,
)

MARKET = skewed((0.1, 0.25), rate=0.08)
PUTS = option_grid([0.1, 0.25], np.arange(90, 121, 5), [PUT])
QUICK = {"initial_paths": 512, "final_paths": 2048}


def trainer_for(model, quotes, local_vol=MARKET, stale=None, **settings):
    stale = np.zeros(len(quotes), bool) if stale is None else stale
    grid, local = grid_for(local_vol, quotes.options.t), pde_prices(local_vol, quotes.options)
    settings = CalibrationSettings(**settings)
    return Trainer(model, [AmericanQuotes(quotes, local, grid, settings, stale)], settings, seed=0)


def validated_prices(trainer):
    [(target, shifts)] = trainer.validate().shifts.items()
    return target.prices(shifts)


def planted(model_settings):
    prices = model_prices(MARKET, model_on(MARKET, model_settings), PUTS, 99, learn_exercise=False)
    return quotes_around(PUTS, prices.price, 0.005)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model_settings",
    [
        {},
        {"kind": "uncentred"},
        tanh(0.0),
        {"sensitivity": {"kind": "one_factor", "amplitude": 0.0}},
    ],
    ids=["neural", "uncentred", "tanh", "one factor"],
)
def test_the_gradient_matches_a_bump_of_the_whole_simulation(model_settings):
    model, grid = model_on(MARKET, model_settings), grid_for(MARKET, PUTS.t)
    blocks = list(build_controls(grid, PUTS))
    [(rows, controls)], shocks = blocks, draw_shocks(model, grid, 8192, seeded(0, Stream.PRICE))
    linear = linearise(model, grid, blocks, shocks)
    gradients = torch.autograd.grad(
        linear.shifts_at(model.coefficients()).sum(),
        list(model.parameters()),
        materialize_grads=True,
    )
    length = torch.cat([gradient.flatten() for gradient in gradients]).norm()

    @torch.no_grad()
    def total_after(step):
        bumped = copy.deepcopy(model)
        for parameter, gradient in zip(bumped.parameters(), gradients, strict=True):
            parameter += step * gradient / length
        shifts = controlled_shift(controls, simulate(bumped, grid, shocks), model.centred).mean(0)
        assert linearise(bumped, grid, blocks, shocks).shifts[rows] == pytest.approx(
            shifts, abs=1e-5
        )
        return shifts.sum().item()

    # The gradient is taken on coarse knots and a sample of the dates, which costs a few percent.
    assert (total_after(0.02) - total_after(-0.02)) / 0.04 == pytest.approx(length.item(), rel=0.08)


def test_a_floored_variance_has_no_gradient():
    grid = grid_for(MARKET, PUTS.t)
    blocks = list(build_controls(grid, PUTS))
    model = model_on(MARKET, {"sensitivity": {"kind": "ema", "amplitude": 5.0}})
    shocks = draw_shocks(model, grid, 512, seeded(0, Stream.PRICE))
    assert linearise(model, grid, blocks, shocks).jacobian.any()
    with mock.patch("lovcli.engine.state.VARIANCE_FLOOR", 1e4):
        assert not linearise(model, grid, blocks, shocks).jacobian.any()


def test_plain_prices_are_lsmcs_and_their_gradient_matches_a_bump():
    contracts = option_grid([0.1, 0.25], [95, 110], [PUT])
    grid, model = grid_for(MARKET, contracts.t), model_on(MARKET, tanh(0.2, kind="uncentred"))
    shocks = draw_shocks(model, grid, 2048, seeded(0, Stream.PRICE))

    def paths():
        return simulate(model, grid, shocks)

    with torch.no_grad():
        expected = induct(raw_problem(contracts, paths()))[0].mean(dim=0)
    assert in_sample_prices(contracts, paths()).tolist() == pytest.approx(expected, abs=1e-4)

    # Europeans, since a bump moves an American's exercise dates, which the gradient holds.
    europeans, weights = replace(contracts, american=~contracts.american), list(model.parameters())
    gradient = torch.autograd.grad(in_sample_prices(europeans, paths()).sum(), weights)
    gradient, start = parameters_to_vector(gradient), parameters_to_vector(weights).detach()

    def total_after(step):
        vector_to_parameters(start + step * gradient / gradient.norm(), weights)
        return in_sample_prices(europeans, paths()).sum().item()

    slope = (total_after(0.02) - total_after(-0.02)) / 0.04
    assert slope == pytest.approx(gradient.norm().item(), rel=0.02)


@pytest.mark.slow
def test_plain_training_does_not_chase_lsmcs_foresight():
    """On few paths the foresight is most of the error, and no sensitivity can remove it."""
    quotes = quotes_around(PUTS, pde_prices(MARKET, PUTS).price - 0.05, 0.05)
    model = model_on(MARKET, {"sensitivity": {"kind": "neural", "form": "additive"}})
    trainer = trainer_for(
        model,
        quotes,
        objective="paper",
        method="plain",
        learning_rate=0.01,
        steps_per_epoch=1,
        initial_paths=128,
        grow_after=40,
        max_epochs=40,
    )
    [target] = trainer.targets

    @torch.no_grad()
    def loss_on_other_paths():
        draws = (
            target.differentiable_shifts(model, 128, seeded(n, Stream.PRICE)) for n in range(8)
        )
        return np.mean([target.paper_loss(shifts_at(None)) for shifts_at in draws])

    before = loss_on_other_paths()
    list(trainer.train())
    assert loss_on_other_paths() < before


def test_plain_training_moves_the_network_of_a_model_with_dynamics():
    quotes, model = planted(tanh(0.4)), model_on(MARKET, {"kind": "pdv"})
    dynamics = model.dynamics.values
    brief = {"max_epochs": 1, "steps_per_epoch": 2, "initial_paths": 128}
    list(trainer_for(model, quotes, method="plain", **brief).train())
    assert model.size(model.coefficients()) > 0
    assert model.dynamics.values == dynamics


def test_a_gradient_through_too_many_paths_is_refused():
    quotes = quotes_around(PUTS, pde_prices(MARKET, PUTS).price, 0.05)
    with pytest.raises(InputError, match=r"Lower calibration\.final_paths"):
        next(trainer_for(model_on(MARKET, {}), quotes, method="plain", final_paths=500_000).train())


def test_loss_and_threshold_are_the_papers():
    contracts = option_grid([0.5], [30, 90, 100], [PUT], american=False)
    local = pde_prices(flat(), contracts)
    quotes = Quotes(contracts, local.price + 0.1, local.price + np.array([0.2, 0.3, 0.5]))
    loss = AmericanQuotes(
        quotes, local, grid_for(flat(), 0.5), CalibrationSettings(), np.zeros(3, bool)
    )
    weights = 1 / (
        np.maximum(black_vega(flat().carry, contracts, 0.3), 0.01) * (quotes.ask - quotes.bid)
    )
    assert loss.paper_loss(torch.zeros(3)).item() == pytest.approx(
        rms(weights * (local.price - quotes.mid)), rel=1e-4
    )
    assert loss.threshold == pytest.approx(rms(weights * (quotes.ask - quotes.mid)), rel=1e-4)


def test_adam_takes_the_steps_of_torchs_optimiser():
    ours, theirs = (torch.nn.Parameter(torch.tensor([1.0, -2.0])) for _ in range(2))
    adam, reference = Adam([ours], 0.1), torch.optim.Adam([theirs], 0.1)
    for _ in range(5):
        adam.step((ours**4).sum())
        reference.zero_grad()
        (theirs**4).sum().backward()
        reference.step()
    assert ours.tolist() == pytest.approx(theirs.tolist())


@pytest.mark.slow
def test_a_planted_sensitivity_is_recovered_from_quotes_a_cent_wide():
    truth = skewed((0.1, 0.25, 0.45))
    contracts = option_grid(truth.surface.expiries, np.arange(70, 136, 2.5))
    prices = model_prices(
        truth, model_on(truth, tanh(0.45)), contracts, 7, paths=32768, learn_exercise=False
    )
    quotes = quotes_around(contracts, prices.price, 0.005)
    settings = LocalVolSettings(fit_to="calls", attribution=False)
    local_vol = fit_chain(facts(rate=0.05), quotes, settings, imply_carry=False).model
    puts, model = quotes[quotes.options.sign < 0], model_on(local_vol, {})
    trainer = trainer_for(model, puts, local_vol)
    list(trainer.train())
    trainer.validate()
    local_error = rms(pde_prices(local_vol, puts.options).price - puts.mid)
    assert local_error > 0.01
    assert (
        rms(model_prices(local_vol, model, puts.options, seed=8).price - puts.mid)
        <= 0.15 * local_error
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tanh", "one_factor", "ema"])
def test_a_closed_form_finds_its_amplitude_from_the_wrong_sign(kind):
    model = model_on(MARKET, {"sensitivity": {"kind": kind, "amplitude": 0.1}})
    quotes = planted({"sensitivity": {"kind": kind, "amplitude": -0.3}})
    trainer = trainer_for(model, quotes, shrinkage=0, **QUICK)
    list(trainer.train())
    found = model.sensitivity.as_settings(trainer.validate().strength)
    # Only the product of tanh's two parameters is well determined.
    assert found["amplitude"] * found.get("steepness", 10) / 10 == pytest.approx(-0.3, abs=0.1)


def test_the_network_trains_though_local_vol_is_already_under_the_threshold():
    trainer = trainer_for(
        model_on(MARKET, {}), quotes_around(PUTS, planted(tanh(0.4)).mid, 0.1), **QUICK
    )
    first, *_, last = trainer.train()
    assert first.loss < first.threshold
    assert last.objective < first.objective
    assert (first.paths, last.paths, trainer.stop_reason) == (512, 2048, "threshold")


@pytest.mark.parametrize(
    ("objectives", "loss", "reason"),
    [
        ([9, 8, 7, 6], 0.5, None),
        ([9, 8, 7, 7], 0.5, "threshold"),
        ([9, 9, 9], 0.5, None),
        ([9, 8, 7, 7], 2.0, None),
        ([9, 8, 7, 7, 7], 2.0, "plateau"),
        ([9, 8, 7, 6, 5, 4], 2.0, "max_epochs"),
    ],
)
def test_stops(objectives, loss, reason):
    trainer = trainer_for(
        model_on(MARKET, {}), quotes_around(PUTS[:2], np.ones(2), 0.1), max_epochs=6, grow_after=3
    )
    trainer.history = [
        Epoch(n, 64, loss, 1.0, value, 1.0, 0.0, value / 2) for n, value in enumerate(objectives)
    ]
    assert trainer.stop_reason == reason


@pytest.mark.parametrize(
    ("promised", "inside", "reason"),
    [
        ([8.9], [0.9], None),
        ([8.9, 8.9], [0.9, 0.9], "threshold"),
        ([8.9, 8.5], [0.9, 0.9], None),
        ([8.9, 8.9], [0.9, 0.91], None),
    ],
)
def test_two_epochs_that_gain_nothing_on_their_own_paths_end_it(promised, inside, reason):
    trainer = trainer_for(model_on(MARKET, {}), quotes_around(PUTS[:2], np.ones(2), 0.1))
    trainer.history = [
        Epoch(n, 64, 0.5, 1.0, 9.0, share, 0.0, after)
        for n, (after, share) in enumerate(zip(promised, inside, strict=True))
    ]
    assert trainer.stop_reason == reason


def test_a_sensitivity_that_fits_worse_than_zero_is_never_kept():
    local, model = pde_prices(MARKET, PUTS).price, model_on(MARKET, tanh(0.45))
    quotes = quotes_around(PUTS, local, 0.005)
    prices = validated_prices(trainer_for(model, quotes, **QUICK))
    assert model.strength == 0
    assert model.is_local_vol
    assert prices == pytest.approx(quotes.mid)


def test_training_resumed_from_its_state_ends_where_it_would_have():
    quotes, settings = planted(tanh(0.4)), {"max_epochs": 3, "steps_per_epoch": 5, **QUICK}
    whole, broken, resumed = (
        trainer_for(model_on(MARKET, {}), quotes, **settings) for _ in range(3)
    )
    list(whole.train())
    next(broken.train())
    resumed.load_state_dict(broken.state_dict())
    list(resumed.train())
    assert resumed.history == whole.history
    assert torch.equal(resumed.model.coefficients(), whole.model.coefficients())


def test_too_many_tables_are_refused_before_they_are_built():
    puts = option_grid([0.25], np.linspace(90, 120, 2000), [PUT])
    quotes, grid = (
        Quotes(puts, puts.strike, puts.strike + 1),
        grid_for(MARKET, 0.25, steps_per_year=12_000),
    )
    with pytest.raises(InputError, match="steps in all"):
        AmericanQuotes(quotes, PdePrices(puts.t, puts.t), grid, CalibrationSettings(), puts.t < 0)


def test_the_uncentred_model_learns_local_vol_from_calls_and_puts():
    start = with_dividends(MARKET, [0.15], [1.5])
    contracts = option_grid([0.1, 0.25], np.arange(85, 116, 5))
    quotes = quotes_around(
        contracts, pde_prices(with_vol_shift(start, 0.01), contracts).price, 0.02
    )
    trainer = trainer_for(model_on(start, {"kind": "uncentred"}), quotes, start, **QUICK)
    first, *_ = trainer.train()
    assert first.inside < 0.2
    assert quotes.inside(validated_prices(trainer)).mean() > 0.95


def test_a_quote_outside_costs_far_more_than_its_distance_alone_would():
    local = pde_prices(MARKET, PUTS)
    [target] = trainer_for(model_on(MARKET, {}), quotes_around(PUTS, local.price, 0.01)).targets
    near, outside = (target.misfit(torch.full((len(target),), gap), 0.0) for gap in (0.006, 0.012))
    assert outside > 3 * 2**2 * near


def test_shrinkage_keeps_noise_in_the_quotes_out_of_the_sensitivity():
    noise = np.random.default_rng(0).normal(0, 0.02, len(PUTS))
    quotes, sizes = quotes_around(PUTS, pde_prices(MARKET, PUTS).price + noise, 0.05), []
    for shrinkage in (0.0, 1.0):
        model = model_on(MARKET, {})
        list(trainer_for(model, quotes, shrinkage=shrinkage, max_epochs=2).train())
        sizes.append(model.size(model.coefficients()).sqrt())
    assert sizes[1] < sizes[0] / 3


def test_contradictory_quotes_do_not_drive_the_sensitivity():
    stale = PUTS.strike >= 110
    quotes = quotes_around(PUTS, pde_prices(MARKET, PUTS).price + 0.05 * stale, 0.01)
    sizes = []
    for flags in (stale, None):
        model = model_on(MARKET, {})
        list(trainer_for(model, quotes, stale=flags, max_epochs=1).train())
        sizes.append(model.size(model.coefficients()).sqrt())
    assert sizes[0] < sizes[1] / 10


@pytest.mark.slow
def test_the_sensitivity_that_is_kept_rises_from_zero_with_the_misses_that_it_mends():
    """The mids are always the planted ones, so the pull toward them is the same at any spread."""
    mids, kept = planted(tanh(0.4)).mid, []
    widest = np.abs(mids - pde_prices(MARKET, PUTS).price).max()
    for share in (1.05, 0.95, 0.7, 0.6, 0.5, 0.2):
        model = model_on(MARKET, {})
        trainer = trainer_for(model, quotes_around(PUTS, mids, share * widest), **QUICK)
        list(trainer.train())
        assert model.size(model.coefficients()).sqrt() > 0.05
        kept.append(trainer.validate(by_evidence=True).strength)
    assert kept[:2] == [0, 0]
    assert kept == sorted(kept)
    assert any(0 < strength < 0.9 for strength in kept)
    assert kept[-1] > 0.95


def test_the_share_that_is_kept_has_no_jump():
    shares = [supported_share(mended) for mended in np.arange(-1, 20, 0.01)]
    assert (shares[0], round(shares[-1], 2)) == (0, 1)
    assert np.abs(np.diff(shares)).max() < 0.021
