"""Time to expiry: Actual/365, on the New York clock."""

import datetime as dt

OPEN = dt.time(9, 30)
CLOSE = dt.time(16, 0)
YEAR = dt.timedelta(days=365)


def years_between(
    quote_date: dt.date, quote_time: dt.time | None, expiry: dt.date, settles: dt.time = CLOSE
) -> float:
    """Years from the quotes to settlement; from close to close, exactly calendar days / 365."""
    start = dt.datetime.combine(quote_date, CLOSE if quote_time is None else quote_time)
    return (dt.datetime.combine(expiry, settles) - start) / YEAR
