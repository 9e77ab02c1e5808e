"""What a CPU can show about other devices.

Tensors on torch's meta device have shapes but no values. Any read of a value, which would stall a
GPU, raises there, and so does mixing in a CPU tensor.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lovcli.engine.device import resolve_device
from lovcli.engine.grid import SimulationGrid
from lovcli.engine.models.pdv import Pdv
from lovcli.engine.settings import SimulationSettings
from lovcli.engine.shocks import Stream, seeded
from lovcli.engine.simulation import draw_shocks, simulate
from lovcli.errors import InputError
from lovcli.pricing.controlled import build_controls, controlled_shift, foresight_value
from lovcli.pricing.gradients import linearise
from lovcli.pricing.lsmc import controlled_problem, induct, raw_problem
from lovcli.pricing.observations import SimulatedObservations
from lovcli.pricing.stopping import RegressionRule, _Regression
from lovcli.pricing.vix.pricer import VixOptions, VixPricer
from lovcli.pricing.vix.windows import vix_dates
from lovcli.products.conditions import at_least
from tests.support import CPU, PUT, contract, model_on, options, skewed, with_dividends

META = torch.device("meta")
MARKET = with_dividends(skewed(), [0.01], [1.0])
PUTS = options(0.02, [95, 105], PUT)
EXOTICS = {
    "up_and_out": {"barrier": 110.0, "closes": (0.02,)},
    "asian": {},
    "lookback": {},
    "range_accrual": {"lower": 90.0, "upper": 105.0},
    "corridor_variance": {"lower": 90.0, "upper": 105.0},
}


# CUDA takes a CPU tensor of no dimensions only as an operand of plain arithmetic.
TAKE_CPU_SCALARS = {"add", "sub", "mul", "div"}


class OnlyFloat32OnTheDevice(TorchDispatchMode):
    """With `may_read`, every value that is copied back to the host is one."""

    def __init__(self, may_read=False):
        super().__init__()
        self.may_read = may_read

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_copy, kwargs = function is torch.ops.aten._to_copy.default, kwargs or {}
        if self.may_read and args and getattr(args[0], "is_meta", False):
            if function is torch.ops.aten._local_scalar_dense.default:
                return 1.0
            if is_copy and kwargs.get("device") == CPU:
                return torch.ones(args[0].shape)
        result = function(*args, **kwargs)
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        assert not any(x.dtype == torch.float64 and x.is_meta for x in tensors), function
        if function.overloadpacket.__name__.rstrip("_") in TAKE_CPU_SCALARS:
            tensors = [x for x in tensors if x.dim()]
        assert is_copy or len({x.device for x in tensors}) <= 1, function
        return result


def on_meta(model_settings):
    model = model_on(MARKET, model_settings).to(META)
    grid = SimulationGrid.build(MARKET, np.array([0.02]), SimulationSettings(), META)
    return model, grid, draw_shocks(model, grid, 64, seeded(0, Stream.PRICE))


@pytest.mark.parametrize(
    "model_settings",
    [{"kind": kind} for kind in ("uncentred", "guyon", "running_max", "running_average", "lsv")]
    + [{"sensitivity": {"kind": kind}} for kind in ("neural", "tanh", "one_factor", "ema")],
    ids=str,
)
def test_simulation_never_leaves_the_device(model_settings):
    model, grid, shocks = on_meta(model_settings)
    with OnlyFloat32OnTheDevice():
        assert simulate(model, grid, shocks).variance.is_meta


def test_pdv_reads_back_only_whether_it_has_a_sensitivity(monkeypatch):
    monkeypatch.setattr(Pdv, "has_no_sensitivity", False)
    model, grid, shocks = on_meta({"kind": "pdv", "pdv": {"spot_tilt": 0.2}})
    with OnlyFloat32OnTheDevice():
        assert simulate(model, grid, shocks).variance.is_meta


def test_pricing_and_training_loops_never_leave_the_device():
    model, grid, shocks = on_meta({})
    with OnlyFloat32OnTheDevice(), torch.no_grad():
        blocks = list(build_controls(grid, PUTS))
        paths, controls = simulate(model, grid, shocks), blocks[0][1]
        results = [
            linearise(model, grid, blocks, shocks).jacobian,
            controlled_shift(controls, paths, centred=True),
            foresight_value(controls, paths),
            induct(controlled_problem(controls, paths))[0],
            induct(raw_problem(controls.options, paths))[0],
        ]
        observed = SimulatedObservations(grid, paths.log_spot, paths.variance, seed=0)
        for name, terms in EXOTICS.items():
            results.append(contract(name, 0.02, **terms).cash_flows(observed))
    assert all(result.is_meta for result in results)


def test_smoothed_conditions_and_an_issuers_rule_never_leave_the_device():
    model, grid, shocks = on_meta({})
    terms = {"strike": 100.0, "barrier": 80.0, "coupon": 0.02, "coupon_barrier": 90.0}
    closes = float(grid.timeline.times[1]), 0.02
    note = contract("note", 0.02, **terms, closes=closes, issuer_calls=True, memory=True)
    with OnlyFloat32OnTheDevice(may_read=True), torch.no_grad():
        paths = simulate(model, grid, shocks)
        observed = SimulatedObservations(grid, paths.log_spot, paths.variance, 0, smoothed=True)
        spot = observed.spot(0.02)
        rule = RegressionRule(True, {1: (_Regression.fit(spot, spot.expand(2, -1), spot), 0.01)})
        both = at_least(spot, 90.0, spot) & at_least(110.0, spot, spot)
        assert (both.chance * replace(note, rule=rule).cash_flows(observed)).is_meta


def test_vix_prices_leave_the_device_only_as_results():
    listed = options(0.02, [25, 35], PUT, american=False)
    grid = SimulationGrid.build(MARKET, vix_dates(listed.t), SimulationSettings(), META)
    pricer = VixPricer(VixOptions(listed, np.full(2, 30.0), np.ones(2)), grid)
    model = model_on(MARKET, {"sensitivity": {"kind": "zero"}})
    with OnlyFloat32OnTheDevice(may_read=True):
        batches = pricer.batches(model, 128, seeded(0, Stream.VIX_PRICE))
    assert [batch.prices.shape for batch in batches] == [(16, 2)] * 2


def test_the_check_refuses_a_cpu_scalar_where_cuda_does():
    on_device, scalar = torch.ones(3, device=META), torch.ones(())
    with OnlyFloat32OnTheDevice():
        assert (on_device * scalar).is_meta
        with pytest.raises(AssertionError, match="addcmul"):
            torch.addcmul(on_device, scalar, on_device)


@pytest.mark.parametrize("name", ["cuda:99", "gpu"])
def test_an_absent_device_is_one_line_with_the_remedy(name):
    with pytest.raises(InputError, match=r"^[^\n]*Use --device[^\n]*cpu[^\n]*$"):
        resolve_device(name)


def test_auto_prefers_an_accelerator(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert resolve_device("auto").type == "cpu"
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert resolve_device("auto").type == resolve_device("mps").type == "mps"
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [str(resolve_device(name)) for name in ("auto", "cuda:1")] == ["cuda:0", "cuda:1"]
