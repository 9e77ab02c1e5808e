"""Bring what an earlier release wrote to today's format as it is read, and leave its files alone.

One directory may hold steps of several releases, so each function goes by what it is given and
not by the manifest's `format_version`. What is already in today's format passes unchanged.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from lovcli.arrays import Floats
from lovcli.calibration.results import EVIDENCE, HISTORY
from lovcli.market.settings import WIDEST_SPREAD, InputSettings
from lovcli.progress import INPUT_WARNINGS
from lovcli.settings import Settings

SummaryOf = Callable[[str], Mapping[str, Any]]
"""Gives the summary of a step of the same run, by the step's name."""

# Format 1 saved no architecture with its weights. This is the one that it had.
_ARCHITECTURE_OF_FORMAT_1 = {
    "time_knots": (0.0, (1 / 3) ** 1.5, (2 / 3) ** 1.5, 1.0),
    "spot_knots": (-2.0, -1.0, 0.0, 1.0, 2.0),
    "offset_knots": (-3.5, -2.0, -1.0, -0.45, 0.0, 0.45, 1.0, 2.0, 3.5),
    "hidden_units": 64,
    "network_ceiling": 0.49,
    "amplitude_bound": 0.5,
    "corridor_reach": 2.0,
    "guyon_corridor_reach": 5.0,
    "adjustment_knots": tuple(half / 2 for half in range(-6, 7)),
    "adjustment_unit": 0.1,
}
# Formats 2 and 3 saved the dynamics as one list, in this order.
_DYNAMICS_OF_FORMAT_2 = (
    *("base", "fast_trend", "slow_trend", "fast_mass", "slow_mass", "fast_bend", "slow_bend"),
    *("log_fast_trend_speed", "log_slow_trend_speed", "log_fast_mass_speed", "log_slow_mass_speed"),
    *("spot_tilt", "time_tilt"),
    *("fast_trend_start", "slow_trend_start", "fast_mass_start", "slow_mass_start"),
)
# Format 2 hashed these settings with each file of evidence, whatever their values.
_ALWAYS_HASHED = (
    *("columns", "encoding", "separator", "decimal", "date_order", "strike_scale", "sheet"),
    *("max_megabytes", "max_rows"),
)
_DEFAULTS = Settings().flat()
_DATE = r"\d{4}-\d\d-\d\d"
_UNTRUSTED = (
    "An earlier lovcli read this run's closes, and did not record whether those before {date} are "
    "as traded, so they cannot be fixings. Give the history again, with --history."
)


def upgrade_settings(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dotted settings, with any value that is now refused replaced by its equal."""
    with suppress(KeyError, TypeError, ValueError):
        if float(saved["filters.max_spread"]) > WIDEST_SPREAD:
            return {**saved, "filters.max_spread": WIDEST_SPREAD}
    return dict(saved)


def with_later_settings(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Add the dotted settings that did not exist then. Each one's default is the old behaviour."""
    return {**_DEFAULTS, **saved}


def hashed_reading(reading: InputSettings) -> dict[str, Any]:
    """Return the settings to hash with a file, such that a new setting changes no saved hash."""
    now, usual = reading.model_dump(), InputSettings().model_dump()
    return {key: now[key] for key in now if key in _ALWAYS_HASHED or now[key] != usual[key]}


def upgrade_summary(step: str, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a finished step's summary, with the figures that its release did not record."""
    is_of_an_input = step in ("ingest", *EVIDENCE)
    added: dict[str, Any] = {INPUT_WARNINGS: summary["warnings"] if is_of_an_input else []}
    if step == "localvol" and "carry" in summary:
        added |= {"closed_days": "calendar time", "earnings": [], "other_events": []}
    if step == "calibrate" and "trained" in summary:
        added["learned_from"] = ["american_quotes"] if summary["trained"] else []
    if step == "book":
        added["columns_not_used"] = []
    if step == "simulate" and "dynamics" in summary:
        unknown = dict.fromkeys(("skew_stickiness", "skew_stickiness_std_error"))
        summary = {**summary, "dynamics": [_with(model, unknown) for model in summary["dynamics"]]}
    if step == "report" and "verdict" in summary:
        grade, text = summary["grade"], summary["verdict"]
        verdict = {"grade": grade, "headline": f"{grade.capitalize()} fit.", "text": text}
        added |= {"verdicts": [verdict], "contradictions": "", "learned_from": ""}
    return _with(summary, added)


def _with(saved: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {**saved, **{key: value for key, value in defaults.items() if key not in saved}}


def upgrade_surface(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of localvol.json. Formats 1 and 2 have no clock, and use calendar time."""
    return saved | {"surface": {"clock": {}} | saved["surface"]}


def lacks_long_end(summary: Mapping[str, Any]) -> bool:
    """Say whether a `localvol` step read no closes, and its tables stop at the last expiry."""
    return "long_end" not in summary


def upgrade_checkpoint(checkpoint: bytes) -> bytes:
    """Return the content of checkpoint.pt, laid out as today's models load it."""
    # Torch takes seconds to import, so the archive is searched for the newest of its keys instead.
    if b"fit_noise" in checkpoint:
        return checkpoint
    import torch

    from lovcli.calibration.simulator import read_state, reading_checkpoint, write_state

    with reading_checkpoint():
        added = {"architecture": _ARCHITECTURE_OF_FORMAT_1, "weights_by_epoch": [], "fit_noise": {}}
        state: dict[str, Any] = added | read_state(checkpoint)
        if "parameters" in (extra := state["model"].get("_extra_state", {})):
            for name, value in zip(_DYNAMICS_OF_FORMAT_2, extra.pop("parameters"), strict=True):
                state["model"][f"dynamics.{name}"] = torch.tensor(value, dtype=torch.float64)
            state["model"] |= {"dynamics._extra_state": extra, "_extra_state": {"vix_tables": None}}
    return write_state(state)


def upgrade_table(name: str, table: pd.DataFrame, summary_of: SummaryOf) -> pd.DataFrame:
    """Return the table with every column that today's code reads."""
    added: dict[str, Any] = {}
    match name:
        case "quotes":
            added = {"exercise": summary_of("ingest")["exercise"]}
        case "european_quotes":
            added = {"contradictory": False}
        case "vix_prices":
            added = {"future_slope": np.nan, "future_slope_std_error": np.nan}
        case "book" if "terms" not in table:
            rows = table.loc[:, :"european_price"].iloc[:, :-1].iterrows()
            cells = (row.dropna().items() for _, row in rows)
            added = {"terms": [", ".join(f"{k} {v}" for k, v in row if v != "") for row in cells]}
        case "closes" if "doubt" not in table:
            return _with_splits_and_doubts(table, summary_of(HISTORY))
    return table.assign(**{key: value for key, value in added.items() if key not in table})


def _with_splits_and_doubts(closes: pd.DataFrame, summary: Mapping[str, Any]) -> pd.DataFrame:
    """Add the columns `split` and `doubt` of `History.closes`, from what the summary tells.

    The run does not keep the file. So only the closes after the last sign of a guess or of an
    adjustment may be fixings, and one doubt, on the first of them, covers all before.
    """
    dates, understood = closes["date"].astype(str).to_numpy(), summary["understood"]
    split, undone = np.ones(len(closes)), understood.get("splits", "")
    for date, ratio in re.findall(rf"({_DATE}):([\d.e+-]+)", undone):
        # The summary has four digits, and a ratio such as 1 for 3 needs more.
        split[dates == date] = float(Fraction(ratio).limit_denominator(200))

    columns = [pair.split(" = ")[0] for pair in understood.get("columns", "").split(", ")]
    is_only_adjusted = (
        understood["column"] == "the adjusted close"
        and "close" not in columns
        and np.allclose(closes["close"], closes["traded"])
    )
    # Every guessed split and every mended close drew a warning that names its day.
    about_jumps = [w for w in summary["warnings"] if not re.search("ends early|has a gap", w)]
    last_named = max(re.findall(_DATE, " ".join(about_jumps)), default="")
    first_trusted = max(
        int(np.searchsorted(dates, last_named, side="right")),
        _first_in_cents(closes["traded"].to_numpy(), split),
        len(closes) if is_only_adjusted or undone.endswith("more") else 0,
    )
    closes, last = closes.assign(split=split, doubt=""), len(closes) - 1
    if first_trusted:
        row = min(first_trusted, last)
        closes.loc[row, "doubt"] = _UNTRUSTED.format(date=dates[row])
    if last_named == dates[last]:  # it may be a bad tick, for which the close before stands in
        closes.loc[[last - 1, last], "doubt"] = _UNTRUSTED.format(date="today")
        closes.loc[last, "traded"] = np.nan
    return closes


def _first_in_cents(traded: Floats, split: Floats) -> int:
    """Return the row from which the closes are in whole cents, if those just before are not.

    That is the mark of closes adjusted for dividends. Without it the result is 0.
    """
    later_splits = split[::-1].cumprod()[::-1] / split
    prices = np.array([traded, traded * later_splits])
    is_off = np.asarray(~np.isclose(prices, prices.round(2), rtol=1e-7, atol=1e-4).any(axis=0))
    first = int(np.flatnonzero(is_off).max(initial=-1)) + 1
    return first if 0 < first < len(traded) and is_off[:first][-10:].mean() > 0.7 else 0
