"""Gather what the report and its findings are made from."""

from lovcli.core.settings import Settings
from lovcli.core.values import Fit, Tables
from lovcli.report.contents import ReportedRun, Simulation


def reported_run(fit: Fit, settings: Settings, tables: Tables) -> ReportedRun:
    """From the tables of every step so far, of which `price` must be one."""
    quotes, local = fit.data.listed, tables["prices"]["lv_price"].to_numpy()
    # Local vol is judged by the same rules as the model was.
    prices = tables["prices"].assign(
        lv_inside=quotes.inside(local),
        lv_error_half_spreads=(local - quotes.mid) / quotes.half_spread,
        # Older runs did not record it.
        contradictory=tables["european_quotes"].get("contradictory", False),
    )
    return ReportedRun(
        summary=fit.summary,
        prices=prices,
        rejected=tables["rejected"],
        surface=tables["localvol"],
        smiles=tables["implied_vol"],
        curve=tables["curve"],
        boundary=tables["boundary"],
        spot_was_given=fit.data.facts.spot_source != "parity",
        puts_shape_surface=settings.localvol.fit_to == "all",
        additive=settings.model.is_additive,
        training=tables.get("training"),
        simulation=_simulation(tables) if "paths" in tables else None,
        ladder=tables.get("ladder"),
        hedge=tables.get("hedge"),
        cashflows=tables.get("cashflows"),
        history=tables.get("history"),
        vix=tables.get("vix_prices"),
        vix_tables=tables.get("vix_tables"),
    )


def _simulation(tables: Tables) -> Simulation:
    return Simulation(
        tables["paths"], tables["occupation"], tables["forward_smile"], tables.get("sensitivity")
    )
