"""What the name of a file or sheet says of a chain that does not say it itself."""

import datetime as dt
import re

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.dates import USUAL_ORDERS, parse_date
from lovcli.readers.tables.headers import has_headers
from lovcli.readers.vendors.records import Records

_DATE = re.compile(
    r"(?<!\d)(\d{4}[-.]\d\d[-.]\d\d|\d\d?[-.]\d\d?[-.]\d{4}|20\d{6}"
    r"|\d\d?-?[a-z]{3,9}-?(\d{4}|\d\d)|[a-z]{3,9}-\d\d?-+\d{4})(?!\d)"
)


def expiry_in_name(name: str) -> dt.date | None:
    """The latest date in a name, since another one is when the file was saved."""
    text, dates = re.sub(r"[ _,]", "-", name.lower()), []
    for match in _DATE.finditer(text):
        readings = {parse_date(match[0], order) for order in USUAL_ORDERS} - {None}
        dates += [day for day in readings if day and len(readings) == 1]
    return max(dates, default=None)


def index_in_name(name: str) -> str | None:
    """An index that the name holds. Any short word could be a stock's ticker."""
    named = {word for word in re.split(r"[^A-Z0-9]+", name.upper()) if roots.is_european(word)}
    return named.pop() if len(named) == 1 else None


def no_expiry(records: Records) -> InputError:
    named = expiry_in_name(records.label)
    flag = f"--expiry {named}, as its name suggests" if named else "--expiry YYYY-MM-DD"
    return InputError(
        f"{records.file_name} has no column for expiry: {has_headers(records.header.row)}. If it "
        f"is of one expiry, pass {flag}; if the column goes by another name, pass "
        "--set input.columns.expiry=HEADER."
    )
