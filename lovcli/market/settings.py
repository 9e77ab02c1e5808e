"""Settings that steer how a chain is read, valued and filtered."""

import codecs
import datetime as dt
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_serializer, model_validator

from lovcli.market.calendar import NEW_YORK, exchange_name
from lovcli.market.dates import USUAL_ORDERS, DateOrder, parse_stamp, parse_time
from lovcli.section import Fraction, Section

ColumnName = Literal[
    "symbol",
    "root",
    "contract",
    "quote_date",
    "quote_time",
    "spot",
    "expiry",
    "type",
    "strike",
    "bid",
    "ask",
    "mid",
    "implied_vol",
    "forward",
    "exercise",
    "am_settled",
]
DecimalMark = Literal["auto", "point", "comma"]


def _in_any_spelling(given: Any) -> Any:
    if not (isinstance(given, str) or type(given) is int):
        return given
    stamps = {parse_stamp(given, order) for order in USUAL_ORDERS}
    readings = sorted(stamp for stamp in stamps if stamp)
    if len(readings) > 1:
        raise ValueError(f"that could be {readings[0].date()} or {readings[1].date()}: write it so")
    if not readings or (str(given).isdigit() and len(str(given)) < 8):
        raise ValueError("write a date such as 2026-03-02")
    if readings[0].time() != dt.time.min:
        raise ValueError(f"write the date alone, as {readings[0].date()}")
    return readings[0].date()


Date = Annotated[dt.date, BeforeValidator(_in_any_spelling)]
"""Also written 2026/03/02, 20260302 or 2 Mar 2026."""


WIDEST_SPREAD = 2.0
"""Of the mid, at a bid of zero."""


class InputSettings(Section):
    """How to read a file, for the cases that the file itself leaves open."""

    columns: dict[ColumnName, str] = Field(
        default_factory=dict,
        description="The file's own header for a column that is not recognised, as {bid: Geld}.",
    )
    contract_columns: dict[str, str] = Field(
        default_factory=dict,
        description="A book's own header for a term, as {start_spot: Initial Level}.",
    )
    ignored_columns: tuple[str, ...] = Field(
        default=(), description="A book's columns that have no bearing on its prices."
    )
    call_words: tuple[str, ...] = Field(
        default=(), description="What a chain writes for a call, if not call or C."
    )
    put_words: tuple[str, ...] = Field(default=(), description="The same for a put.")
    encoding: str | None = Field(
        default=None, description="Text encoding, such as cp1252; detected if unset."
    )
    separator: str | None = Field(
        default=None, description="The character between cells, or 'tab'; detected if unset."
    )
    decimal: DecimalMark = Field(default="auto", description="The decimal mark: point or comma.")
    date_order: DateOrder = Field(
        default="auto", description="How to read 01/02/26: day_first, month_first or year_first."
    )
    strike_scale: float | None = Field(
        default=None,
        gt=0,
        description="The file's strikes are divided by this, such as 1000; detected if unset.",
    )
    price_scale: float = Field(
        default=1.0, gt=0, description="The file's bids and asks are divided by this, such as 100."
    )
    price_unit: Literal["auto", "currency", "underlying"] = Field(
        default="auto",
        description="Whether bids and asks are money, or units of the underlying such as BTC.",
    )
    rate_unit: Literal["auto", "percent", "fraction"] = Field(
        default="auto", description="The unit of the numbers in --rates that have no sign."
    )
    vol_unit: Literal["auto", "percent", "fraction"] = Field(
        default="auto", description="The unit of a chain's vols that have no sign."
    )
    strike_unit: Literal["auto", "price", "share", "delta"] = Field(
        default="auto", description="What the bare numbers are that a chain's vols are listed by."
    )
    sheet: str | None = Field(
        default=None, description="The workbook's sheet; if unset, the one that holds a table."
    )
    max_megabytes: float = Field(
        default=500, gt=0, description="Largest file accepted, also after decompression."
    )
    max_rows: int = Field(default=5_000_000, gt=0, description="Most rows accepted in one file.")
    max_cells: int = Field(
        default=20_000_000, gt=0, description="Most cells in one file; fewer in slower formats."
    )

    def for_another_file(self) -> "InputSettings":
        """Without what describes the chain's own layout: other files have other makers."""
        layout: dict[str, Any] = {
            "columns": {},
            "sheet": None,
            "separator": None,
            "strike_scale": None,
            "price_scale": 1.0,
            "price_unit": "auto",
            "vol_unit": "auto",
            "strike_unit": "auto",
        }
        return self.model_copy(update=layout)

    @field_validator("ignored_columns", "call_words", "put_words", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        words = str(given).split(",") if isinstance(given, str | int) else given
        return [str(each).strip() for each in words] if isinstance(words, list) else words

    @model_validator(mode="after")
    def _words_have_one_meaning(self) -> Self:
        if both := {*map(str.casefold, self.call_words)} & {*map(str.casefold, self.put_words)}:
            raise ValueError(f"{min(both)} is in both call_words and put_words: remove one")
        return self

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                "".encode(codecs.lookup(name).name)
            except LookupError:
                raise ValueError(f"{name!r} is not a text encoding; try utf-8 or cp1252") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator in ("tab", r"\t"):
            return "\t"
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise ValueError("give one character, such as ';', or the word tab")
        return separator


class Dividend(Section):
    """A cash dividend as the user gives it."""

    ex_date: Date = Field(description="The first day on which the stock trades without it.")
    amount: float = Field(gt=0, description="Cash per share, in the currency of the quotes.")
    special: bool = Field(
        default=False,
        description="Whether strikes are lowered by it, as they are for a special dividend.",
    )

    def lowers_strikes(self, exchange: str) -> bool:
        """US options are adjusted only for $12.50 a contract or more: 12.5 cents a share."""
        return self.special and (exchange != NEW_YORK or self.amount >= 0.125)

    @model_serializer
    def _as_given(self) -> dict[str, Any]:
        """Without the flag unless it is set, so that the settings of saved runs still match."""
        return {"ex_date": self.ex_date, "amount": self.amount} | (
            {"special": True} if self.special else {}
        )


class Earnings(Section):
    """An announcement, written 2026-07-30 if after that day's close, else 2026-07-30:before."""

    date: Date
    before_open: bool = False

    def __str__(self) -> str:
        return f"{self.date}{':before' * self.before_open}"

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if isinstance(given, dict | Earnings):
            return given
        date, _, when = str(given).partition(":")
        if (when := when.strip().lower()) not in ("", "before", "after"):
            raise ValueError("write a date such as 2026-07-30, or 2026-07-30:before")
        return {"date": date.strip(), "before_open": when == "before"}

    @model_serializer
    def _as_text(self) -> str:
        return str(self)


class ZeroRate(Section):
    """A point of a rate curve."""

    years: float = Field(gt=0, description="Actual/365 years from the valuation date.")
    rate: Fraction = Field(description="The continuously compounded zero rate, as a fraction.")
    as_of: Date | None = Field(default=None, description="The curve's own date, if it has one.")


class MarketSettings(Section):
    """What the file lacks, or which of several chains it holds."""

    symbol: str | None = Field(
        default=None, description="The underlying, if the file names none or several."
    )
    date: Date | None = Field(
        default=None, description="The valuation date, if the file gives none or several."
    )
    time: dt.time | None = Field(
        default=None, description="The exchange's time of the quotes, in place of the file's."
    )
    expiry: Date | None = Field(
        default=None, description="The expiry, for a file of one expiry that does not say which."
    )
    spot: float | None = Field(
        default=None, gt=0, description="The spot; if unset, the file's, else put-call parity's."
    )
    rate: Fraction | None = Field(
        default=None, description="Continuously compounded rate as a fraction: 0.037 for 3.7%."
    )
    rates: tuple[ZeroRate, ...] = Field(
        default=(), description="A zero curve in place of the rate, each point as {years, rate}."
    )
    dividend_yield: Fraction | None = Field(
        default=None, description="Continuous dividend yield plus borrow cost, as a fraction."
    )
    dividends: tuple[Dividend, ...] = Field(
        default=(),
        description="Cash dividends, each as {ex_date, amount} and perhaps special: true.",
    )
    earnings: tuple[Earnings, ...] = Field(
        default=(),
        description="Days of results, after the close; DATE:before for before the open.",
    )
    closed_day_weight: Fraction | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The variance of a closed day over a trading day's; fitted if unset.",
    )
    calendar: str = Field(
        default="auto",
        description="The exchange, such as XNYS, XETR, XLON or 24/7; auto goes by the symbol.",
    )
    carry: Literal["implied", "spread", "fixed"] = Field(
        default="implied",
        description="Imply what is not held by --rates; also a spread over those; or nothing.",
    )
    settlement: Literal["auto", "open", "close"] = Field(
        default="auto", description="When the chain's options settle; auto goes by row and root."
    )
    exercise: Literal["auto", "american", "european"] = Field(
        default="auto", description="Exercise style; auto is European for known index roots."
    )
    vol_tolerance: float | None = Field(
        default=None,
        ge=0.01,
        le=10,
        description="Vol points to which vols or mids are fitted; if unset 0.1, or 0.5 for mids.",
    )

    @field_validator("symbol", mode="before")
    @classmethod
    def _numeric_symbol(cls, symbol: Any) -> Any:
        # YAML reads a ticker such as 7203, or an OptionMetrics secid, as a number.
        return str(symbol) if type(symbol) is int else symbol

    @field_validator("earnings", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        if isinstance(given, str):
            return re.split(r",(?! ?\d{4}(?:$|[:,]))", given)  # but not within July 30, 2026
        return [given] if isinstance(given, dt.date | int) else given

    @field_validator("time", mode="before")
    @classmethod
    def _time_of_day(cls, given: Any) -> Any:
        if type(given) is int:  # YAML reads 13:05 in base 60, as 785
            minutes, seconds = (given, 0) if given < 24 * 60 else divmod(given, 60)
            return dt.time(*divmod(minutes, 60), seconds)
        time = parse_time(given) if isinstance(given, str) else None
        if time and time.tzinfo:
            raise ValueError("give the time at the exchange, without a zone, as 13:05")
        return time or given

    @field_validator("calendar")
    @classmethod
    def _known_exchange(cls, name: str) -> str:
        if name != "auto" and not (name := exchange_name(name) or ""):
            raise ValueError(
                "no such exchange is known. Give its market identifier code, such as XNYS, XETR, "
                "XLON, XTKS, XHKG, XBOM or BVMF, or 24/7"
            )
        return name

    @field_validator("rates")
    @classmethod
    def _sound_curve(cls, points: tuple[ZeroRate, ...]) -> tuple[ZeroRate, ...]:
        if len({point.years for point in points}) < len(points):
            raise ValueError("two points have the same years: keep one")
        for point in points:
            _fraction(point.rate, low=-0.1, high=0.6)
        return tuple(sorted(points, key=lambda point: point.years))

    @model_validator(mode="after")
    def _one_source_of_rates(self) -> Self:
        if self.rate is not None and self.rates:
            raise ValueError(
                "both a rate and a curve of rates are given. Drop one, with --set "
                "market.rate=null or --set market.rates=[]"
            )
        return self

    @field_validator("rate")
    @classmethod
    def _rate_is_a_fraction(cls, rate: float | None) -> float | None:
        return _fraction(rate, low=-0.1, high=0.6)

    @field_validator("dividend_yield")
    @classmethod
    def _yield_is_a_fraction(cls, dividend_yield: float | None) -> float | None:
        return _fraction(dividend_yield, low=-0.2, high=1.0)


class Split(Section):
    """Written 2024-06-10:10, or NVDA:2024-06-10:10. A ratio may be 3/2, 3:2 or 3 for 2."""

    date: Date = Field(description="The first day of trading in the new shares.")
    ratio: float = Field(gt=0, description="New shares for an old one; 1 if there was no split.")
    symbol: str | None = None

    def __str__(self) -> str:
        return f"{f'{self.symbol}:' if self.symbol else ''}{self.date}:{self.ratio:.15g}"

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if isinstance(given, dict | Split):
            return given
        pattern = r"(?:(.+?):)??([^:=]{8,}?) *[:=] *([\d.]+)(?: *(?:[:/]|-?for-?) *([\d.]+))?"
        if not (match := re.fullmatch(pattern, str(given).strip())) or not float(match[4] or 1):
            raise ValueError("write a date and the new shares for an old one, as 2024-06-10:10")
        symbol, date, new, old = match.groups()
        return {"symbol": symbol, "date": date, "ratio": float(new) / float(old or 1)}

    @model_serializer
    def _as_text(self) -> str:
        return str(self)


class HistorySettings(Section):
    """How the closes of `--history` are used."""

    fit_until: Date | None = Field(
        default=None, description="Later closes only move the memory, and are marked as held out."
    )
    splits: tuple[Split, ...] | None = Field(
        default=None,
        description="Splits as DATE:RATIO, where 1 is a real move; or none, to guess no split.",
    )

    @field_validator("splits", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return [given] if "date" in given else [f"{day}:{n}" for day, n in given.items()]
        if isinstance(given, str):
            return () if given.strip().lower() == "none" else given.split(",")
        return given

    @field_validator("splits")
    @classmethod
    def _one_a_day(cls, splits: tuple[Split, ...] | None) -> tuple[Split, ...] | None:
        if splits and len({(each.symbol, each.date) for each in splits}) < len(splits):
            raise ValueError("a date is given twice: keep one")
        return splits


class FilterSettings(Section):
    """Which sound quotes to leave out of the fit."""

    max_spread: Fraction | None = Field(
        default=None,
        gt=0,
        description="Widest spread kept, as a fraction of the mid; if unset 0.25, or any if thin.",
    )
    min_days: int | None = Field(
        default=None, ge=0, description="Fewest calendar days to expiry; if unset, an hour."
    )
    max_days: int | None = Field(default=None, ge=0, description="Most calendar days to expiry.")
    monthly_only: bool = Field(
        default=False, description="Keep only the standard third-Friday expiries."
    )
    min_moneyness: Fraction | None = Field(
        default=None, gt=0, description="Lowest strike kept, as a multiple of the spot."
    )
    max_moneyness: Fraction | None = Field(
        default=None, gt=0, description="Highest strike kept, as a multiple of the spot."
    )

    @field_validator("max_spread")
    @classmethod
    def _spread_is_a_fraction(cls, spread: float | None) -> float | None:
        if spread is not None and spread > WIDEST_SPREAD:
            raise ValueError(
                f"no spread is over twice its mid. For {spread:g}% write {spread / 100:g}, and to "
                "keep every quote write 2"
            )
        return spread

    @field_validator("min_moneyness")
    @classmethod
    def _moneyness_is_a_multiple(cls, moneyness: float | None) -> float | None:
        if moneyness is not None and moneyness >= 50:
            raise ValueError(
                f"it is a multiple of the spot. For {moneyness:g}% write {moneyness / 100:g}"
            )
        return moneyness

    @model_validator(mode="after")
    def _ranges_are_not_empty(self) -> Self:
        if self.max_days is not None and (self.min_days or 0) > self.max_days:
            raise ValueError("min_days is above max_days, which leaves no quote")
        if self.max_moneyness is not None and (self.min_moneyness or 0) > self.max_moneyness:
            raise ValueError("min_moneyness is above max_moneyness, which leaves no quote")
        return self


def _fraction(value: float | None, low: float, high: float) -> float | None:
    if value is not None and not low <= value <= high:
        raise ValueError(
            f"{value:g} would be {value:.0%} a year. The units are fractions, not percent: "
            f"write {value / 100:g} for {value:g}%"
        )
    return value
