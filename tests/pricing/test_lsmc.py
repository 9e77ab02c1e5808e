"""Plain LSMC against Longstaff and Schwartz (2001)."""

import numpy as np
import pytest
import torch

from lovcli.errors import InputError
from lovcli.localvol.pde.prices import pde_prices
from lovcli.pricing.lsmc import ExerciseChoice, Features, Regression, StoppingProblem, induct
from lovcli.pricing.pricer import Pricer
from lovcli.pricing.settings import PricingSettings
from tests.support import PUT, flat, grid_for, model_on, model_prices, options

EIGHT_PATHS = [
    [1.09, 1.08, 1.34],
    [1.16, 1.26, 1.54],
    [1.22, 1.07, 1.03],
    [0.93, 0.97, 0.92],
    [1.11, 1.56, 1.52],
    [0.76, 0.77, 0.90],
    [0.92, 0.84, 1.01],
    [0.88, 1.22, 1.34],
]

# Table 1's options (strike 40, rate 6%; spots 36 to 44), recomputed with QuantLib 1.44 because five
# published values are up to 0.006 high: Bermudan with 50 dates a year, then American.
TABLE_1 = {
    (0.2, 1): (
        [4.4778, 3.2501, 2.3141, 1.6170, 1.1099],
        [4.48667, 3.25720, 2.31957, 1.62116, 1.11296],
    ),
    (0.2, 2): (
        [4.8402, 3.7448, 2.8846, 2.2124, 1.6898],
        [4.84830, 3.75138, 2.88995, 2.21672, 1.69333],
    ),
    (0.4, 1): (
        [7.1013, 6.1476, 5.3120, 4.5825, 3.9477],
        [7.10898, 6.15459, 5.31829, 4.58816, 3.95279],
    ),
    (0.4, 2): (
        [8.5068, 7.6680, 6.9171, 6.2443, 5.6412],
        [8.51419, 7.67491, 6.92346, 6.25024, 5.64673],
    ),
}


def cash_flows(paths, strike):
    """A put with yearly dates at 6%, regressed on 1, X and X²."""
    spots = torch.tensor(paths).T[:, :, None]

    def choice(n):
        payoff = (strike - spots[n]).clamp(min=0)
        return ExerciseChoice(
            np.exp(-0.06 * (n + 1)) * payoff, 0.0, payoff > 0, torch.tensor(n == 2)
        )

    def features(n):
        x = 10 * (spots[n] - 1)
        return Features(torch.cat([x**0, x], dim=1), x**2)

    return induct(StoppingProblem(3, choice, features))[0][:, 0]


def test_the_eight_paths():
    cash = cash_flows(EIGHT_PATHS, 1.10)
    first, third = np.exp(-0.06), np.exp(-0.18)
    published = [0, 0, 0.07 * third, 0.17 * first, 0, 0.34 * first, 0.18 * first, 0.22 * first]
    assert cash.tolist() == pytest.approx(published, abs=1e-6)
    assert cash.mean().item() == pytest.approx(0.1144, abs=5e-5)


@pytest.mark.parametrize("strike", [0.5, 0.9])
def test_with_no_path_in_the_money_or_fewer_than_regressors_it_holds(strike):
    european = np.exp(-0.18) * np.maximum(strike - np.array(EIGHT_PATHS)[:, 2], 0)
    assert cash_flows(EIGHT_PATHS, strike).tolist() == pytest.approx(european, abs=1e-6)


def test_collinear_features_still_give_the_least_squares_fit():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, 500, 1, generator=generator)
    features = Features(torch.cat([x**0, x, 1 - x, 0 * x], dim=1), x**2)
    target, chosen = torch.sin(x) + 0.1 * noise, x > -0.5
    fitted = Regression.fit(features, target, chosen, 0.0).predict(features)[chosen]
    expected = np.polyval(np.polyfit(x[chosen], target[chosen], 2), x[chosen])
    assert fitted.numpy() == pytest.approx(expected, abs=2e-3)


def test_a_regression_that_fails_leaves_that_option_to_the_default_rule():
    x = torch.linspace(-1, 1, 50)[:, None]
    own = torch.cat([x**2, x**2], dim=1)
    own[0, 1] = torch.inf
    everywhere, default = torch.ones(50, 2, dtype=torch.bool), (x > 0).expand(50, 2)

    def choice(n):
        # Stopping at once pays 2, and waiting 1.
        return ExerciseChoice(torch.full((50, 2), 2.0 - n), 0.0, everywhere, default | bool(n))

    cash, rule = induct(StoppingProblem(2, choice, lambda n: Features(x**0, own)))
    assert rule[0].failed.tolist() == [False, True]
    assert (cash[:, 0] == 2).all()
    assert torch.equal(cash[:, 1] == 2, default[:, 1])


def test_raw_payoffs_are_refused_if_the_solver_reports_a_singular_matrix(monkeypatch):
    def singular(gram, moments):
        return torch.zeros_like(moments), torch.ones(len(gram), dtype=torch.int32)

    monkeypatch.setattr(torch.linalg, "solve_ex", singular)
    with pytest.raises(InputError, match="regression could not be solved"):
        model_prices(
            flat(), model_on(flat(), {}), options(0.1, 105, PUT), method="plain", paths=256
        )


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "t"), TABLE_1)
def test_table_1(vol, t):
    bermudan, american = TABLE_1[vol, t]
    # A put is homogeneous in spot and strike, so one simulation from a unit spot serves all five.
    spots, local_vol = np.arange(36, 45, 2), flat(vol, 0.06, spot=1.0, horizon=t)
    puts = options(t, 40 / spots, PUT)
    local = pde_prices(local_vol, puts)
    assert spots * local.price == pytest.approx(american, abs=0.001)

    grid = grid_for(local_vol, t, steps_per_year=50, coarsen_after=None)
    model = model_on(local_vol, {"sensitivity": {"kind": "zero"}})
    found = Pricer(model, grid, PricingSettings(method="plain", paths=32768), 0).prices(puts, local)
    assert (np.abs(spots * found.price - bermudan) < 4 * spots * found.std_error).all()
