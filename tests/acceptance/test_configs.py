"""Every file in configs/ runs, and the commented default tells the truth."""

import numpy as np
import pytest
import yaml

from lovcli.settings import flatten
from tests.acceptance.commands import (
    CONFIGS,
    SMOKE,
    fit_local_vol,
    prices_of,
    run,
    setting,
    succeed,
)
from tests.support import SAMPLE

MODELS = sorted((CONFIGS / "models").glob("*.yaml"))
BRIEFLY = setting(
    "calibration.always_train=true",
    "calibration.max_epochs=2",
    "calibration.grow_after=1",
    "calibration.initial_paths=256",
    "calibration.final_paths=512",
    "pricing.paths=1024",
    "filters.max_days=70",
)


def settings_in(path):
    return flatten(yaml.safe_load(path.read_text()))


def check_prices(run_dir):
    prices = prices_of(run_dir)
    assert np.isfinite(prices[["lv_price", "lov_price", "std_error"]]).all(axis=None)
    assert (prices["lov_price"] != prices["lv_price"]).any()
    assert (run_dir / "report.html").exists()


def test_the_default_config_names_every_setting_at_its_default(run_dir):
    succeed("ingest", SAMPLE, "--run-dir", run_dir)
    assert settings_in(CONFIGS / "default.yaml") == settings_in(run_dir / "config.yaml")


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_config_runs(config, run_dir):
    assert run(SAMPLE, run_dir, "--config", config, *BRIEFLY)["calibrate"]["trained"]
    check_prices(run_dir)


@pytest.mark.parametrize("config", MODELS, ids=lambda path: path.stem)
def test_a_model_runs(config, smoke_copy):
    run(SAMPLE, smoke_copy, "--config", config)
    assert settings_in(config).items() <= settings_in(smoke_copy / "config.yaml").items()
    check_prices(smoke_copy)


@pytest.mark.parametrize("kind", ["zero", "tanh", "one_factor", "ema"])
def test_a_sensitivity_with_no_network_needs_no_calibration(run_dir, kind):
    fit_local_vol(SAMPLE, run_dir, *SMOKE, *setting("filters.max_days=40"))
    succeed("simulate", "--run-dir", run_dir, *setting(f"model.sensitivity.kind={kind}"))
    summary = succeed("price", "--run-dir", run_dir)
    assert list(summary) == ["ingest", "localvol", "simulate", "price"]
    assert (summary["price"]["max_shift"] == 0) == (kind == "zero")
