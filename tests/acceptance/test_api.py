"""The same jobs from Python."""

import datetime as dt

import pandas as pd
import pytest
import torch
import yaml

import lovcli
from tests.acceptance.commands import CONFIGS, CONTRACTS, price_book, prices_of, summary_of
from tests.support import SAMPLE

PUTS = pd.DataFrame(
    {"expiry": dt.date(2025, 12, 19), "type": "put", "strike": [240, 260]}, index=["near", "deep"]
)


class OwnTanh(torch.nn.Module):
    def __init__(self, amplitude):
        super().__init__()
        self.amplitude = torch.nn.Parameter(torch.tensor(amplitude))

    def forward(self, t, log_spot, log_level):
        return self.amplitude * torch.tanh(10 * (log_level - log_spot))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_run_does_what_the_command_does_in_silence(smoke, run_dir, capfd):
    run = lovcli.run(SAMPLE, run_dir, yaml.safe_load((CONFIGS / "smoke.yaml").read_text()))
    assert capfd.readouterr() == ("", "")
    pd.testing.assert_frame_equal(run.prices, prices_of(smoke))
    assert run.summary == summary_of(smoke)


@pytest.mark.slow
def test_price_gives_the_commands_numbers_and_writes_nothing(smoke, smoke_copy):
    priced = lovcli.Run(smoke_copy).price(pd.read_csv(CONTRACTS))
    assert contents(smoke_copy) == contents(smoke)
    pd.testing.assert_frame_equal(priced, price_book(smoke_copy, CONTRACTS))


def test_a_mistake_is_an_input_error(smoke, tmp_path):
    with pytest.raises(lovcli.InputError, match="holds no run"):
        lovcli.Run(tmp_path)
    with pytest.raises(lovcli.InputError, match="row deep: strike"):
        lovcli.Run(smoke).price(PUTS.assign(strike=[240, -1]))


def test_a_scripts_own_sensitivity_prices_like_the_built_in_one_of_its_shape(smoke):
    run = lovcli.Run(smoke)
    own = run.price(PUTS, sensitivity=OwnTanh(0.4))
    tanh = {"model": {"sensitivity": {"kind": "tanh", "amplitude": 0.4}}}
    assert list(own.index) == ["near", "deep"]
    pd.testing.assert_frame_equal(own, run.price(PUTS, settings=tanh), atol=1e-4)
    assert ((own["lov_price"] - own["lv_price"]).abs() > 4 * own["std_error"]).all()


@pytest.mark.slow
def test_a_scripts_own_sensitivity_is_calibrated_toward_the_planted_one(demo):
    run, start = lovcli.Run(demo), OwnTanh(0.0)
    fitted = run.calibrate(start)
    assert start.amplitude == 0
    assert -0.6 < fitted.strength * fitted.sensitivity.amplitude < -0.2

    missed = run.prices.query("type == 'put' and lv_price > ask").iloc[:, :5]
    priced = run.price(missed, sensitivity=fitted)
    assert (priced["lov_price"] <= priced["ask"]).mean() > 0.9


def test_a_scripts_own_payoff_prices_like_the_product_that_it_spells_out(smoke):
    run, dates = lovcli.Run(smoke), ["2025-10-21", "2025-11-21"]
    row = {"product": "cliquet", "expiry": dates[-1], "monitoring": "monthly", "local_floor": 0}
    built_in = run.price(pd.DataFrame([row | {"start_date": "2025-09-22"}])).iloc[0]
    own = run.price_payoff(
        lambda x: (x[2:] / x[1:-1] - 1).clip(0).sum(axis=0), ["2025-09-22", *dates]
    )
    assert own["lov_price"] == pytest.approx(built_in["lov_price"], abs=4 * own["std_error"])
    assert own["vega"] == pytest.approx(built_in["vega"], rel=0.05)
    with pytest.raises(lovcli.InputError, match="one a path"):
        run.price_payoff(lambda x: x.mean(), dates)
