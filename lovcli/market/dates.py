"""Dates and times in their many spellings. Nothing is filled in from the clock or the locale."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Literal
from zoneinfo import ZoneInfo

from lovcli.errors import InputError

Order = Literal["day_first", "month_first", "year_first"]
DateOrder = Literal["auto", Order]
USUAL_ORDERS: tuple[Order, ...] = ("month_first", "day_first")

_MONTH_NAMES = (  # English, French, German, Spanish, Italian, Portuguese and Dutch
    "january janvier januar januari enero gennaio janeiro",
    "february fevrier februar februari febrero febbraio fevereiro",
    "march mars marz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_ZONES = {
    **dict.fromkeys(["z", "utc", "gmt"], "UTC"),
    **dict.fromkeys(["et", "est", "edt"], "America/New_York"),
    **dict.fromkeys(["ct", "cst", "cdt"], "America/Chicago"),
    **dict.fromkeys(["mt", "mst", "mdt"], "America/Denver"),
    **dict.fromkeys(["pt", "pst", "pdt"], "America/Los_Angeles"),
    **dict.fromkeys(["cet", "cest", "mez", "mesz"], "Europe/Paris"),
    **{"bst": "Europe/London", "jst": "Asia/Tokyo", "hkt": "Asia/Hong_Kong"},
}
_TIME = re.compile(
    r"(?<![\d:+-])(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d)([.,]\d+)?)?"
    rf"\s*((?P<half>[ap])\.?m\b\.?)?\s*((?P<zone>{'|'.join(_ZONES)})\b)?"
    r"\s*((?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?![\d/-]))?"
)
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(st|nd|rd|th|er)?", r"(?P<month>[a-z]{3,})", r"\d{4}|\d\d"
_GAP = r"(?:[-/.,' ]|de )"
_DATES = [
    re.compile(rf"(?<!\d){pattern}(?!\d)")
    for pattern in (
        r"(?P<year>\d{4})[-/. ] ?(?P<month>\d\d?|[a-z]{3,})[-/. ] ?(?P<day>\d\d?)",
        rf"{_DAY}{_GAP}*{_MONTH}{_GAP}*(?P<year>{_YEAR})",
        rf"{_MONTH}{_GAP}*{_DAY}{_GAP}+(?P<year>{_YEAR})",
        rf"(?P<first>\d\d?)(?P<gap>[-/.]) ?(?P<second>\d\d?)(?P=gap) ?(?P<third>{_YEAR})",
        r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_FIRST_YEAR = 1980
"""Vendors write 1900 or 1970 for "no date", so only a history's dates may be earlier than this."""


class Number1904(float):
    """A number in a workbook that counts days from 1904. As a date, it is 1,462 days later."""

    def __str__(self) -> str:
        return f"{self:.15g}"


def parse_stamp(cell: object, order: Order, since: int = _FIRST_YEAR) -> dt.datetime | None:
    """Return a cell's date, with its time and zone if it has them, and otherwise at midnight."""
    text = _plain(cell)
    try:
        if re.fullmatch(r"\d+(\.\d+)?(e\+?\d+)?", text):
            stamp = _from_number(float(text), since, isinstance(cell, Number1904))
        else:
            day = _find_date(_TIME.sub(" ", text), order)
            stamp = dt.datetime.combine(day, parse_time(text) or dt.time.min) if day else None
    except (ValueError, OverflowError):
        return None
    return stamp if stamp and since <= stamp.year < 2200 else None


def parse_date(cell: object, order: Order, since: int = _FIRST_YEAR) -> dt.date | None:
    """The calendar date that a cell means, whatever the zone of the machine that saved it."""
    stamp = parse_stamp(cell, order, since)
    if stamp is None:
        return None
    # A date stored as midnight UTC and printed in Los Angeles shows the evening before.
    if stamp.tzinfo and stamp.astimezone(dt.UTC).time() == dt.time.min:
        return stamp.astimezone(dt.UTC).date()
    return stamp.date()


def could_be_date(cell: object, since: int = _FIRST_YEAR) -> bool:
    return any(parse_date(cell, order, since) for order in USUAL_ORDERS)


def parse_time(cell: object) -> dt.time | None:
    match = _TIME.search(_plain(cell))
    if match is None:
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    try:
        return dt.time(hour, int(match["minute"]), int(match["second"] or 0), tzinfo=_zone(match))
    except ValueError:
        return None


def choose_date_order(
    cells: Iterable[object], setting: DateOrder, *checks: Callable[[Order], bool]
) -> Order | None:
    """The one order in which all the dates exist and pass the checks; None if order is moot."""
    if setting != "auto":
        return setting
    readings = {cell: {order: parse_date(cell, order) for order in USUAL_ORDERS} for cell in cells}
    open_cells = [cell for cell, dates in readings.items() if len(set(dates.values())) > 1]
    if not open_cells:
        return None
    orders = [order for order in USUAL_ORDERS if all(readings[cell][order] for cell in open_cells)]
    for check in checks:
        orders = [order for order in orders if check(order)]
    if len(orders) == 1:
        return orders[0]
    cause = "could be day first or month first" if orders else "fit neither day nor month first"
    raise InputError(
        f"Dates such as {str(open_cells[0]).strip()} {cause}. Say how to read them with "
        "--set input.date_order=day_first, month_first or year_first."
    )


def _plain(cell: object) -> str:
    """The cell in lower case, without accents, typographic dashes or a spreadsheet's quoting."""
    text = str(cell)
    if not text.isascii():
        text = re.sub(" ?[年月년월]", "-", text)  # as in 2026年1月16日
        kinds = ((c, unicodedata.category(c)) for c in unicodedata.normalize("NFKD", text))
        kept = ((c, kind) for c, kind in kinds if kind not in ("Mn", "Cf"))
        text = "".join("-" if kind == "Pd" or c == "−" else c for c, kind in kept)
    return text.strip().strip("=\"' ").lower()


def _zone(time: re.Match[str]) -> dt.tzinfo | None:
    if time["sign"]:
        offset = dt.timedelta(hours=int(time["hours"]), minutes=int(time["minutes"] or 0))
        return dt.timezone(-offset if time["sign"] == "-" else offset)
    return ZoneInfo(_ZONES[time["zone"]]) if time["zone"] else None


def _from_number(number: float, since: int, from_1904: bool) -> dt.datetime | None:
    """Read an Excel serial, a date such as 20260918, or a Unix time. No two of the ranges meet.

    A serial from before 1990 is likelier a price, unless older dates are asked for.
    """
    if (32_874 if since >= _FIRST_YEAR else 1) <= (serial := number + 1462 * from_1904) < 80_000:
        return _EXCEL_EPOCH + dt.timedelta(seconds=round(serial * 86_400))
    if 1800_00_00 < number < 2200_00_00:
        return dt.datetime.strptime(f"{number:.0f}", "%Y%m%d")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6.3e8 < number / per_second < 7e9:
            return dt.datetime.fromtimestamp(number / per_second, dt.UTC)
    return None


def _find_date(text: str, order: Order) -> dt.date | None:
    for pattern in _DATES:
        for match in pattern.finditer(text):
            year, month, day = _year_month_day(match, order)
            if (number := _month_number(month)) is not None:
                century = 0 if len(year) == 4 else 1900 if int(year) >= 80 else 2000
                return dt.date(century + int(year), number, int(day))
    return None


def _year_month_day(match: re.Match[str], order: Order) -> tuple[str, str, str]:
    if "year" in match.groupdict():
        return match["year"], match["month"], match["day"]
    first, second, third = match.group("first", "second", "third")
    if order == "year_first":
        return first, second, third
    return (third, second, first) if order == "day_first" else (third, first, second)


def _month_number(month: str) -> int | None:
    if month.isdigit():
        return int(month)
    numbers = [n for n, names in enumerate(_MONTH_NAMES, start=1) if f" {month}" in f" {names}"]
    return numbers[0] if len(numbers) == 1 else None
