"""A note's term sheet, followed one day at a time on many paths. It shares no code with lovcli."""

import datetime as dt
from collections import defaultdict

import numpy as np

from tests.support import QUOTE_DATE

HOLIDAYS = (
    *("2025-11-27", "2025-12-25", "2026-01-01", "2026-01-19", "2026-02-16", "2026-04-03"),
    *("2026-05-25", "2026-06-19", "2026-07-03", "2026-09-07"),
)
CALENDAR = np.busday_offset(QUOTE_DATE, np.arange(270), holidays=HOLIDAYS).tolist()
DAYS = [day for day in CALENDAR if day <= dt.date(2026, 9, 15)]
QUARTERS = "2025-12-15;2026-03-16;2026-06-15;2026-09-15"


def dates(text):
    return [dt.date.fromisoformat(item) for item in text.split(";")]


def years(day):
    return (day - QUOTE_DATE).days / 365


def share(cell):
    return float(cell[:-1]) / 100 if str(cell).endswith("%") else float(cell)


def performances(n_paths, seed, vols=(0.3,), correlation=0.0, rate=0.05):
    """Antithetic closes over today's, by day: (days, names, paths)."""
    random, vols = np.random.default_rng(seed), np.array(vols)[:, None]
    mix = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(vols)))
    closes = np.ones((len(DAYS), len(vols), n_paths), np.float32)
    for n, step in enumerate(np.diff([*map(years, DAYS)]), start=1):
        half = mix @ random.standard_normal((len(vols), n_paths // 2))
        shocks = np.hstack([half, -half])
        closes[n] = closes[n - 1] * np.exp((rate - vols**2 / 2) * step + vols * step**0.5 * shocks)
    return closes


def value(row, closes, rate=0.05):
    """Each path's present value, of a `note` on the worst of the names."""

    def term(name, blank=0.0):
        return share(row[name]) if name in row else blank

    def listed(name, blank):
        items = [share(item) for item in str(row.get(name, blank)).split(";")]
        return items * len(fixings) if len(items) == 1 else items

    def mean_over(name):
        return closes[[DAYS.index(day) for day in dates(row[name])]].mean(axis=0)

    fixings, start = dates(row.get("observation_dates", str(DAYS[-1]))), closes[0]
    watched_from = DAYS[0]
    if "averaging_in_dates" in row:
        start, watched_from = mean_over("averaging_in_dates"), dates(row["averaging_in_dates"])[-1]
    first, last = (
        dates(row.get(f"{x}_call_date", str(DAYS[n])))[0] for x, n in [("first", 1), ("last", -1)]
    )
    calls = DAYS if row.get("call_monitoring") == "daily" else fixings
    calls = [day for day in calls if first <= day <= last and row.get("call_type") == "automatic"]
    premiums = listed("call_premium", 0)
    if ";" not in str(row.get("call_premium")):
        premiums = np.cumsum(premiums)
    strike, buffer = term("strike", 1.0), term("buffer")
    barrier = term("barrier", strike * (1 - buffer)) + term("barrier_shift")

    paid, alive, missed, knocked_in = defaultdict(float), True, 0.0, False
    for day, spots in zip(DAYS, closes, strict=True):
        if day == DAYS[-1] and "averaging_out_dates" in row:
            level = (mean_over("averaging_out_dates") / start).min(axis=0)
        else:
            level = (spots / start).min(axis=0)
        if row.get("barrier_monitoring") == "daily" and day >= watched_from:
            knocked_in = knocked_in | ((spots / start).min(axis=0) <= barrier)
        period = sum(fixing < day for fixing in fixings)
        if day in fixings:
            earns = level >= listed("coupon_barrier", 0)[period]
            due = listed("coupon", 0)[period] + missed
            paid[day] += alive * earns * due
            missed = due * ~earns * (row.get("memory") == "yes")
        steps = period - sum(fixing < first for fixing in fixings)
        called = (day in calls) & (
            level >= listed("autocall_level", 1)[period] - steps * term("step_down")
        )
        premium = np.interp(years(day), [0, *map(years, fixings)], [0, *premiums])
        paid[day] += alive * called * premium
        if day < DAYS[-1]:
            paid[day] += alive * called
            alive = alive & ~called

    if row.get("barrier_monitoring") != "daily":
        knocked_in = level < barrier
    is_safe, is_lost, rise = ~called & ~knocked_in, ~called & knocked_in, level - 1
    gain = np.minimum(term("participation", float("cap" in row)) * rise, term("cap", np.inf))
    repaid = np.where(rise >= 0, 1 + np.maximum(gain, term("digital_return")), 1.0)
    if row.get("absolute_return") == "yes":
        repaid = np.where((rise < 0) & (is_safe | (is_lost & (-rise <= buffer))), 1 - rise, repaid)
    repaid = repaid - is_lost * np.maximum(1 - level / strike - buffer, 0)
    paid[day] += alive * (np.maximum(repaid, term("floor")) + is_safe * term("maturity_coupon"))

    pay_days = {day: CALENDAR[n + row.get("payment_lag", 0)] for n, day in enumerate(DAYS)}
    if "payment_dates" in row:
        pay_days |= dict(zip(fixings, dates(row["payment_dates"]), strict=True))
    rate += term("funding_spread")
    return sum(amount * np.exp(-rate * years(pay_days[day])) for day, amount in paid.items())


def estimate(values):
    pairs = values.reshape(2, -1).mean(axis=0, dtype=float)
    return pairs.mean(), pairs.std() / len(pairs) ** 0.5
