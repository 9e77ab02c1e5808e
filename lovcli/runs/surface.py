"""Black vols and forwards at any tenor, delta or strike, from the local-vol fit to the chain."""

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lovcli.arrays import Flags, Floats
from lovcli.calibration.results import Fit, MarketData
from lovcli.errors import InputError
from lovcli.localvol.model import LocalVol
from lovcli.localvol.pde.grids import SpotGrid, Timeline
from lovcli.localvol.pde.prices import REFINEMENT, black_vols
from lovcli.localvol.pde.scheme import build_steps
from lovcli.localvol.pde.variance import expected_variance
from lovcli.market.calendar import DAY
from lovcli.readers.books.terms import MAX_YEARS
from lovcli.readers.tenors import is_tenor, tenor_end

Items = str | float | dt.date | Iterable[str | float | dt.date] | None
"""One, several, or text that lists them between commas."""

# Barriers lie beyond the 10-delta put. A fit to a table that stops there misprices a note by up
# to 0.2% of its notional.
_USUAL_DELTAS = "1p,5p,10p,25p,atm,25c,10c,5c,1c"
# Where the smile is sampled to find a delta's strike: out to 15 at-the-money standard deviations,
# as a 1-delta put lies 2.3 of its own out, at a vol that can be several times as high.
_SAMPLES = np.sinh(np.linspace(-3.4, 3.4, 401))
# Barriers lie far out. This keeps the error there to a few hundredths of a vol point.
_TAIL_REFINEMENT = 2 * REFINEMENT
# Beyond this many of a strike's own standard deviations from the forward, or this far in log-spot,
# the edge of the PDE's grid bends its vol.
_MOST_DEVIATIONS, _MOST_DISTANCE = 4.0, 6.0
# The grid of the expected variance. Doubling both moves a variance strike by under 0.01 vol point.
_NODES, _STEPS = 400, 100


def vol_surface(fit: Fit, tenors: Items, deltas: Items, strikes: Items) -> pd.DataFrame:
    """Return a row for each tenor, nearest first, and each delta and then each strike, as given."""
    model, data, is_usual = fit.local.model, fit.data, deltas is None and strikes is None
    asked = np.array([*map(_delta, _texts(_USUAL_DELTAS if is_usual else deltas, "deltas"))])
    fixed = np.array([_strike(text, model.carry.spot) for text in _texts(strikes, "strikes")])
    smiles, earlier_t, earlier_variance = [], 0.0, 0.0
    for t, expiry in _expiries(data, tenors):
        forward, discount = model.carry.forward(np.array([t])), model.carry.discount(np.array([t]))
        at_deltas = _strikes_at(model, t, asked)
        if (is_lost := np.isnan(at_deltas)).any() and not is_usual:
            raise InputError(
                f"No strike that can be priced at {t:.2f} years has a delta of "
                f"{asked[is_lost][0]:g}. Ask for one nearer the money, or a shorter tenor."
            )
        wanted, strike = asked[~is_lost], np.append(at_deltas[~is_lost], fixed)
        vols = _vols(model, t, np.append(strike, forward), _TAIL_REFINEMENT)
        vol, variance = vols[:-1], vols[-1] ** 2 * t
        delta = ndtr(_d1(forward / strike, vol, t)) - (strike < forward)
        delta[np.flatnonzero(wanted)] = wanted[wanted != 0]
        growth = (variance - earlier_variance) / (t - earlier_t)
        smile = {
            "expiry": expiry.isoformat(),
            "t": t,
            "forward": forward[0],
            "discount": discount[0],
            "strike": strike,
            "delta": delta,
            "implied_vol": vol,
            "variance_strike": _variance_strike(model, t),
            "forward_vol": np.sqrt(growth) if growth >= 0 else np.nan,
            "extrapolated": ~_is_quoted(data, t, strike),
        }
        smiles.append(pd.DataFrame(smile))
        earlier_t, earlier_variance = t, variance
    # With these the table is a chain of vols that needs no flag to be fitted again.
    fields = {"symbol", "quote_date", "quote_time"}
    market = data.facts.model_dump(mode="json", include=fields, exclude_none=True)
    return pd.concat(smiles, ignore_index=True).assign(**market, spot=model.carry.spot)


def _vols(model: LocalVol, t: float, strikes: Floats, refinement: float = REFINEMENT) -> Floats:
    """Return the strikes' Black vols, with NaN where one is too far out to be reliable."""
    times = np.full(len(strikes), t)
    forward = model.carry.forward(times)
    vols = black_vols(model, times, strikes, refinement)
    reach = np.minimum(_MOST_DEVIATIONS * vols * np.sqrt(t), _MOST_DISTANCE)
    return np.where(np.abs(np.log(forward / strikes)) <= reach, vols, np.nan)


def _d1(forward_over_strike: Floats, vol: Floats, t: float) -> Floats:
    deviation = vol * np.sqrt(t)
    return np.asarray(np.log(forward_over_strike) / deviation + deviation / 2)


def _strikes_at(model: LocalVol, t: float, deltas: Floats) -> Floats:
    """A call's delta is N(d₁) and a put's N(d₁) − 1, and d₁ falls as the strike rises.

    A strike that is too far out to be priced is NaN.
    """
    forward, moneyness = model.carry.forward(np.array([t])), model.deviation(t) * _SAMPLES
    strikes, given = np.full(len(deltas), forward[0]), deltas != 0
    if given.any():
        d1 = _d1(np.exp(-moneyness), _vols(model, t, forward * np.exp(moneyness)), t)
        known, sought = np.isfinite(d1), ndtri(deltas[given] % 1)
        rising = np.maximum.accumulate(-d1[known])
        strikes[given] *= np.exp(np.interp(-sought, rising, moneyness[known], np.nan, np.nan))
    return strikes


def _variance_strike(model: LocalVol, t: float) -> float:
    """√(E[∫σ² dt] / t): the fair strike of a variance swap that is monitored continuously."""
    grid = SpotGrid.covering(model, t / 8, t, _NODES)
    timeline = Timeline.through(t * np.linspace(0, 1, _STEPS + 1) ** 2, model.carry)
    steps = build_steps(model, grid, timeline)
    total = expected_variance(model.surface, grid.nodes, steps, 1.0)[0][grid.origin]
    return float(np.sqrt(total / t))


def _is_quoted(data: MarketData, t: float, strikes: Floats) -> Flags:
    """Say which strikes lie among the quoted ones, between the listed expiries on either side."""
    listed = data.quotes.groupby("t")["strike"].agg(["min", "max"])
    low, high = (np.interp(t, listed.index, listed[end], np.nan, np.nan) for end in listed)
    return np.asarray((low <= strikes) & (strikes <= high))


def _expiries(data: MarketData, tenors: Items) -> list[tuple[float, dt.date]]:
    """Return each tenor once, in years and as a date. A listed expiry keeps its time of day."""
    listed = sorted(set(zip(data.quotes["t"], data.quotes["expiry"], strict=True)))
    if tenors is None:
        return listed
    times = {expiry: t for t, expiry in listed}
    dates = {_date(text, data) for text in _texts(tenors, "tenors")}
    return sorted((times.get(date, data.facts.years_to(date)), date) for date in dates)


def _texts(items: Items, name: str) -> list[str]:
    if items is None:
        return []
    if isinstance(items, str):
        items = items.split(",")
    texts = [str(item).strip() for item in (items if isinstance(items, Iterable) else [items])]
    if not texts:
        raise InputError(f"The list of {name} is empty. Give at least one, or leave it out.")
    return texts


def _date(text: str, data: MarketData) -> dt.date:
    """A tenor that ends when the exchange is shut moves on to its next day."""
    facts, date = data.facts, tenor_end(text, data.facts.quote_date)
    with suppress(ValueError, OverflowError):
        date = date or dt.datetime.fromisoformat(text).date()
    if date is None or not 0 < facts.years_to(date) <= MAX_YEARS:
        raise InputError(
            f"The tenor '{text[:40]}' is not a time after {facts.quote_date} and within "
            f"{MAX_YEARS} years. Write it as 45d, 2w, 3m, 1y or a date such as 2026-01-16."
        )
    while is_tenor(text) and not facts.exchange.is_open(date):
        date += DAY
    return date


def _delta(text: str) -> float:
    """Return the delta, negative for a put. Zero stands for the strike at the forward."""
    if text.lower() == "atm":
        return 0.0
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([cp])", text.lower())
    if not (match and 1 <= float(match[1]) <= 99):
        raise InputError(
            f"The delta '{text[:40]}' is not understood. Write atm, or 1 to 99 and then p for a "
            "put or c for a call, as in 25p."
        )
    return float(match[1]) / (100 if match[2] == "c" else -100)


def _strike(text: str, spot: float) -> float:
    with suppress(ValueError):
        strike = float(text[:-1]) / 100 * spot if text.endswith("%") else float(text)
        # The bounds catch 0.7 written for 70%, on all but the cheapest stocks.
        if spot / 20 <= strike <= 20 * spot:
            return strike
    raise InputError(
        f"The strike '{text[:40]}' is not a level within a factor of 20 of the spot, {spot:.6g}. "
        "Write a price such as 250, or a share of the spot such as 70%."
    )
