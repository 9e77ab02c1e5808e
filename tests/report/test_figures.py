from dataclasses import replace

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest

from lovcli.report.figures.plot import THEME
from lovcli.report.pages import draw_charts
from tests.report.pages import page_of, with_bounds

ALWAYS = {"prices", "gaps_to_mid", "smiles", "errors", "surface", "clock", "carry", "long_end"}
SIMULATED = {"paths", "forward_smile"}


def panels(chart):
    return [panel for view in chart.values() for panel in view]


def trace(panel, name):
    return next(trace for trace in panel.figure["data"] if trace["name"] == name)


def test_plotly_accepts_every_figure(whole, guyon):
    go.layout.Template(THEME)
    for run in (with_bounds(whole.run), guyon.run):
        for chart in draw_charts(run).values():
            for panel in panels(chart):
                go.Figure(panel.figure)


def test_each_run_has_the_charts_that_it_can(whole, bare, european, guyon):
    def drawn(reported):
        return {name for name, chart in draw_charts(reported.run).items() if chart} - ALWAYS

    assert all(draw_charts(bare.run)[name] for name in ALWAYS)
    assert drawn(bare) == set()
    assert drawn(european) == SIMULATED | {"stickiness"}
    assert drawn(guyon) - {"stickiness"} == SIMULATED | {"boundary"}
    assert drawn(whole) >= SIMULATED | {"boundary", "training", "book"}


def test_every_quote_of_a_long_chain_is_drawn_once(whole):
    first = whole.run.expiries[0].quotes
    copies = [first.assign(t=day / 365, expiry=f"2025-10-{day:02}") for day in range(1, 14)]
    run = replace(whole.run, prices=pd.concat(copies, ignore_index=True))
    chart = draw_charts(run)["prices"]
    assert [len(view) for view in chart.values()] == [6, 6, 1, 6, 6, 1]
    drawn = [price for panel in panels(chart) for price in trace(panel, "LOV")["y"]]
    assert sorted(drawn) == pytest.approx(sorted(run.prices["lov_price"]), abs=1e-5)


def test_misses_are_ringed_and_never_off_the_panel(guyon):
    charts, rings = draw_charts(guyon.run), 0
    for panel in panels(charts["gaps_to_mid"]):
        low, high = panel.figure["layout"]["yaxis"]["range"]
        assert all(low < gap < high for gap in trace(panel, "guyon")["y"])
        rings += len(trace(panel, "Outside")["x"])
    assert rings == (~guyon.run.prices["inside"]).sum()
    assert guyon.run.prices["error_half_spreads"].abs().max() > 3
    assert sum(trace(panels(charts["errors"])[1], "guyon")["y"]) == len(guyon.run.prices)


def test_the_curve_gives_back_its_rate_and_yield(bare):
    t = bare.run.curve["t"]
    curve = {"t": t, "discount": np.exp(-0.05 * t), "forward": bare.run.spot * np.exp(0.03 * t)}
    rates = panels(draw_charts(replace(bare.run, curve=bare.run.curve.assign(**curve)))["carry"])[1]
    assert set(trace(rates, "Rate")["y"]) == {0.05}
    assert set(trace(rates, "Dividends and borrow")["y"]) == {0.02}


def test_the_map_puts_each_vol_at_its_time_and_spot(whole):
    surface = whole.run.surface.eval("vol_on_clock = t + spot / 1000")
    heatmap = panels(draw_charts(replace(whole.run, surface=surface))["surface"])[0]
    days, spots, vols = (np.array(heatmap.figure["data"][0][key], float) for key in "xyz")
    shown = np.isfinite(vols)
    assert 0.3 < shown.mean() < 1
    assert vols[shown] == pytest.approx((days / 365 + spots[:, None] / 1000)[shown], abs=1e-4)


def test_the_range_of_a_contract_surrounds_its_price(whole):
    (panel,) = panels(draw_charts(with_bounds(whole.run))["book"])
    found, shifts = trace(panel, "Range found"), trace(panel, "LOV")["y"]
    local = whole.run.book.prices["lv_price"].to_numpy()
    assert np.subtract(shifts, found["base"]) == pytest.approx(0.25 / local, abs=2e-5)
    assert found["y"] == pytest.approx(0.75 / local, abs=1e-5)


def test_missing_vols_become_gaps(whole):
    vols = dict.fromkeys(["bid_vol", "ask_vol", "lv_vol", "lov_vol"], np.nan)
    simulation = whole.run.simulation
    smile = simulation.forward_smile.assign(lv_vol=np.nan, std_error=np.inf)
    run = replace(
        whole.run,
        prices=whole.run.prices.assign(**vols),
        simulation=replace(simulation, forward_smile=smile),
    )
    assert set(trace(panels(draw_charts(run)["smiles"])[0], "Bid")["y"]) == {None}
    assert "NaN" not in page_of(run).partition('id="theme"')[0]
