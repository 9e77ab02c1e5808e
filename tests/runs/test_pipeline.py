"""Which steps run, which are skipped, and which settings are kept."""

import json

import numpy as np
import pytest
import yaml

from lovcli.errors import InputError
from lovcli.progress import Observer
from lovcli.runs.steps import WHOLE_RUN
from tests.runs import toys

ZERO = {"model.sensitivity.kind": "zero"}


class Warnings(Observer):
    def __init__(self):
        self.heard = []

    def warned(self, text):
        self.heard.append(text)


def saved(run_dir):
    return yaml.safe_load((run_dir / "config.yaml").read_text())


def refuse(context):
    raise InputError("planted")


def test_a_second_run_does_and_prints_nothing(do, run_dir, capsys):
    first = do()
    written = (run_dir / "manifest.json").stat().st_mtime_ns
    second = do()
    assert (first.ran, second.ran) == (WHOLE_RUN, ())
    assert first.summary == second.summary == json.loads((run_dir / "summary.json").read_text())
    assert (run_dir / "manifest.json").stat().st_mtime_ns == written
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("key", "value", "redone"),
    [
        ("filters.max_spread", 0.5, WHOLE_RUN),
        ("input.columns.bid", "bid", WHOLE_RUN),
        ("market.carry", "fixed", WHOLE_RUN[1:]),
        ("localvol.smoothness", 2, WHOLE_RUN[1:]),
        ("model.kappa", 3, WHOLE_RUN[2:]),
        ("seed", 1, WHOLE_RUN[2:]),
        ("pricing.paths", 1024, WHOLE_RUN[3:]),
        ("calibration.min_inside", 0.5, ()),
    ],
)
def test_a_changed_setting_redoes_exactly_what_depends_on_it(do, key, value, redone):
    do()
    assert do(settings={key: value}).ran == redone
    assert do().ran == ()


def test_redoing_a_step_removes_all_that_was_made_from_it(do, run_dir):
    do()
    summary = do("localvol", settings={"localvol.smoothness": 2}).summary
    assert list(summary) == ["ingest", "localvol"]
    for name in ("checkpoint.pt", "paths.parquet", "prices.csv", "report.html"):
        assert not (run_dir / name).exists()


def test_a_step_out_of_order_names_the_steps_to_run(do, run_dir):
    with pytest.raises(InputError, match=r"holds no run.*lovcli ingest"):
        do("price")
    assert not run_dir.exists()
    do("ingest")
    with pytest.raises(InputError, match="`lovcli localvol`, then `lovcli calibrate` with"):
        do("price")


def test_a_stale_step_is_named_with_the_setting_that_changed(do, run_dir):
    do()
    with pytest.raises(InputError, match=r"calibrate, which was made with model.kappa = 12.0 \("):
        do("price", settings={"model.kappa": 3})
    assert saved(run_dir)["model"]["kappa"] == 12
    assert do().ran == ()


def test_a_parametric_model_uses_a_calibration_only_while_it_is_current(do, run_dir):
    assert do("ingest", "localvol", "price", settings=ZERO).summary["price"]["shift"] == 0
    do("calibrate")
    assert not (run_dir / "prices.csv").exists()
    assert do("price").summary["price"]["shift"] > 0
    assert do("price", settings={"model.kappa": 3}).summary["price"]["shift"] == 0
    assert not (run_dir / "checkpoint.pt").exists()


def test_the_report_is_redone_when_there_is_more_to_report(do):
    before = do("ingest", "localvol", "price", "report", settings=ZERO).summary["report"]
    after = do("simulate", "report").summary["report"]
    assert (before["has_paths"], after["has_paths"]) == (False, True)


def test_a_step_cannot_read_what_it_does_not_depend_on(do, swap_step):
    do()
    swap_step("price", lambda context: context.run.table("paths"))
    with pytest.raises(LookupError, match=r"paths\.parquet"):
        do("price", settings={"pricing.paths": 1024})


def test_a_failed_run_saves_only_the_settings_that_worked(do, swap_step, run_dir):
    swap_step("localvol", refuse)
    with pytest.raises(InputError):
        do(settings={"market.rate": 0.01, "localvol.smoothness": 9, "model.kappa": 3})
    config = saved(run_dir)
    assert config["market"]["rate"] == 0.01
    assert config["localvol"]["smoothness"] != 9
    assert config["model"]["kappa"] != 3


def test_the_saved_config_repeats_the_run(do, run_dir, tmp_path):
    do(settings={"seed": 5, "localvol.smoothness": 2})
    do(settings=saved(run_dir), run_dir=tmp_path / "again")
    for name in ("prices.csv", "config.yaml"):
        assert (tmp_path / "again" / name).read_bytes() == (run_dir / name).read_bytes()


def test_an_edit_to_the_saved_config_counts_unless_it_is_overridden(do, run_dir):
    do()
    original = saved(run_dir)["localvol"]["smoothness"]
    (run_dir / "config.yaml").write_text("localvol: {smoothness: 7}")
    assert do("calibrate", settings={"localvol.smoothness": original, "seed": 1}).ran
    assert do().ran == WHOLE_RUN[3:]
    (run_dir / "config.yaml").write_text("localvol: {smoothness: 7}")
    assert do().ran == WHOLE_RUN[1:]


def test_warnings_are_told_logged_kept_and_told_again_on_a_skip(do, swap_step, run_dir):
    def wary(context):
        context.log.warn("steep wing")
        return {"count": np.int64(3), "vols": np.float32([0.5]), "error": float("nan")}

    swap_step("localvol", wary)
    for _ in range(2):
        observer = Warnings()
        summary = do("ingest", "localvol", observer=observer).summary["localvol"]
        assert observer.heard.count("steep wing") == 1
    assert summary == {
        "count": 3,
        "vols": [0.5],
        "error": None,
        "warnings": ["steep wing"],
        "input_warnings": ["steep wing"],
    }
    assert "warning: steep wing" in (run_dir / "lovcli.log").read_text()


def test_min_inside_is_judged_by_the_commands_that_measure_it(do):
    assert do(settings={"calibration.min_inside": toys.INSIDE}).shortfall is None
    assert "90.00%" in do(settings={"calibration.min_inside": 0.95}).shortfall
    assert [step for step in WHOLE_RUN if do(step).shortfall] == ["calibrate", "price"]


def test_a_warm_start_is_part_of_what_the_fit_is_made_from(do, tmp_path):
    earlier = tmp_path / "earlier"
    do(run_dir=earlier)
    do()
    alone = do("calibrate", warm_start=earlier).summary
    assert (alone["localvol"]["warm"], alone["calibrate"]["warm"]) == (False, True)
    assert do("price").ran == ("price",)
    assert do(warm_start=earlier).summary["localvol"]["warm"]
    assert do(warm_start=earlier).ran == ()
    do(run_dir=earlier, settings={"seed": 1})
    assert do(warm_start=earlier).ran == WHOLE_RUN[1:]


def test_a_warm_start_must_be_another_sound_fit(do, run_dir, tmp_path):
    earlier = tmp_path / "earlier"
    with pytest.raises(InputError, match="holds no run"):
        do(warm_start=earlier)
    with pytest.raises(InputError, match="itself"):
        do(warm_start=run_dir)
    do("ingest", run_dir=earlier)
    with pytest.raises(InputError, match="no fit"):
        do(warm_start=earlier)
    do(run_dir=earlier)
    (earlier / "checkpoint.pt").write_bytes(b"?")
    with pytest.raises(InputError, match=r"earlier/checkpoint\.pt is corrupt"):
        do(warm_start=earlier)
    assert not (run_dir / "quotes.parquet").exists()


def test_an_absent_device_is_refused_before_any_work(do, run_dir):
    with pytest.raises(InputError, match="cuda:99"):
        do(settings={"device": "cuda:99"})
    assert not (run_dir / "quotes.parquet").exists()
