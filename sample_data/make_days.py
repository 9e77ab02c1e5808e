"""Make a week of the synthetic index's chains: python sample_data/make_days.py.

No number here is market data. Prices are Black's, on a smile that is fixed by strike and expiry
but for a planted skew stickiness and some noise.
"""

import datetime as dt
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

FIRST_DAY, FIRST_SPOT, RATE, YIELD = dt.date(2025, 9, 15), 1000.0, 0.037, 0.012
EXPIRIES = [FIRST_DAY + dt.timedelta(days) for days in (32, 67, 123, 186)]
STRIKES = np.arange(760.0, 1161, 20)
MOVES = [-0.011, 0.004, -0.016, 0.013, 0.007]  # of log-spot, to each later weekday
SKEW_STICKINESS, VOL_NOISE, SEED = 1.5, 0.001, 2025


def first_vols(expiry: dt.date, strikes: np.ndarray) -> np.ndarray:
    """Gatheral and Jacquier's SSVI, at 17% at the money."""
    t = (expiry - FIRST_DAY).days / 365
    variance, correlation = 0.17**2 * t, -0.65
    x = 0.9 / np.sqrt(variance) * np.log(strikes / FIRST_SPOT)
    shape = 1 + correlation * x + np.sqrt((x + correlation) ** 2 + 1 - correlation**2)
    return np.sqrt(variance * shape / 2 / t)


def skew(expiry: dt.date, spot: float) -> float:
    """The slope of the vol in log-strike, at the spot."""
    low, high = first_vols(expiry, spot * np.exp([-0.001, 0.001]))
    return (high - low) / 0.002


def chain(
    day: dt.date,
    spot: float,
    vol_shifts: np.ndarray | float = 0.0,
    rate: float = RATE,
    half_spread: float = 0.1,
) -> pd.DataFrame:
    """`vol_shifts` are added to the first day's vols, with one for each expiry."""
    blocks = []
    for expiry, shift in zip(EXPIRIES, np.broadcast_to(vol_shifts, len(EXPIRIES)), strict=True):
        t = (expiry - day).days / 365
        forward = spot * np.exp((rate - YIELD) * t)
        deviation = (first_vols(expiry, STRIKES) + shift) * np.sqrt(t)
        d1 = np.log(forward / STRIKES) / deviation + deviation / 2
        for kind, sign in (("call", 1), ("put", -1)):
            legs = forward * ndtr(sign * d1) - STRIKES * ndtr(sign * (d1 - deviation))
            price = np.exp(-rate * t) * sign * legs
            quotes = {"bid": (price - half_spread).round(3), "ask": (price + half_spread).round(3)}
            block = pd.DataFrame({"expiry": expiry, "type": kind, "strike": STRIKES} | quotes)
            blocks.append(block[price > 2 * half_spread])
    facts = {"symbol": "SYNTHETIC", "quote_date": day, "spot": spot, "exercise": "european"}
    table = pd.concat(blocks, ignore_index=True)
    return table.assign(**facts)[[*facts, *table.columns]]


def week(skew_stickiness: float = SKEW_STICKINESS, vol_noise: float = VOL_NOISE) -> pd.DataFrame:
    random, spot, shifts = np.random.default_rng(SEED), FIRST_SPOT, np.zeros(len(EXPIRIES))
    chains = [chain(FIRST_DAY, spot)]
    for day, move in zip(pd.bdate_range(FIRST_DAY, periods=6).date[1:], MOVES, strict=True):
        skews = np.array([skew(expiry, spot) for expiry in EXPIRIES])
        shifts = shifts + (skew_stickiness - 1) * skews * move + vol_noise * random.normal()
        spot = round(spot * np.exp(move), 2)
        chains.append(chain(day, spot, shifts))
    return pd.concat(chains, ignore_index=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    week().to_csv(folder / "index_days.csv", index=False)
