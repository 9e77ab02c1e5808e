"""Read the labels that place a vol: a tenor, and a strike, share of the spot or delta."""

import math
import re

import pandas as pd

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date
from lovcli.readers.tables.cells import Cell, Column, Mark, parse_number, text_of, without_percent
from lovcli.readers.tables.headers import header_words, listed
from lovcli.readers.tenors import is_tenor

_NUMBER = re.compile(r"([+-]?[\d.,]*\d)%?")
_DELTA = re.compile(r"(?:d|δ|delta)?-?(c|p|call|put)?(?:d|δ|delta)?")
_UNIT_WORDS = {
    "delta": {"delta", "deltas"},
    "share": {"moneyness", "percent", "pct", "relative", "share"},
    "price": {"strike", "strikes", "k", "absolute", "price"},
}
_IN_WORDS = {"price": "strikes", "share": "shares of the spot", "delta": "deltas"}
_FARTHEST = 3.0
"""Some strike of any smile is within this factor of the spot."""


def is_expiry(cell: Cell) -> bool:
    """Whether a cell is a tenor or a date. A bare number could as well be a strike."""
    return is_tenor(cell) or could_be_date(cell)


def split_strike(cell: Cell, mark: Mark = "point") -> tuple[float, str]:
    """Return a label's number, and what it says of its unit: nothing, %, atm, atmf, d, c or p."""
    text = re.sub(r"[\s_]", "", text_of(cell).lower())
    if text in ("atm", "atmf", "atms"):
        return 100.0, "%" if text == "atms" else text
    if not math.isnan(number := parse_number(without_percent(cell), mark)):
        return number, "%" * text.endswith("%")
    match = _NUMBER.search(text)
    if match and (rest := text.replace(match[0], "", 1)) and (delta := _DELTA.fullmatch(rest)):
        return parse_number(match[1], mark), (delta[1] or "d")[0]
    return math.nan, ""


def is_strike(cell: Cell) -> bool:
    return any(not math.isnan(split_strike(cell, mark)[0]) for mark in ("point", "comma"))


def unit_named_in(header: Cell) -> str:
    """Return the unit of the strikes that a header names, or nothing."""
    words = {*header_words(header), *(["percent"] if "%" in text_of(header) else [])}
    return next((unit for unit, known in _UNIT_WORDS.items() if words & known), "")


def place_strikes(
    cells: pd.DataFrame, spot: float, setting: str, file_name: str
) -> tuple[Column, Column, str]:
    """Return each row's strike or else its forward delta, and in words how they were read.

    A put's delta is negative, and zero stands for the strike at the forward.
    """
    number, sign, named = cells.strike.astype(float), cells.strike_sign, cells.strike_unit
    unit = named if setting == "auto" else pd.Series(setting, cells.index)
    unit = unit.mask(sign.isin(["d", "c", "p", "atm", "atmf"]), "delta")
    unit = unit.mask((sign == "%") & (unit != "delta"), "share")
    if setting == "auto" and (is_bare := unit.isin(["", "price"])).any():
        is_called_strike = bool((unit == "price").any())
        unit = unit.mask(is_bare, _unit_by_size(number[is_bare], is_called_strike, spot, file_name))
    is_atm = sign.str.startswith("atm")
    if not (unit[~is_atm] == "delta").any() and not is_atm.all():
        unit = unit.mask(sign == "atm", "share")  # between 90% and 110%, it is the spot
    largest = number.abs().where(~is_atm & (sign != "%")).groupby(unit).transform("max")
    in_percent = is_atm | (sign == "%") | (largest > unit.map({"share": 10, "delta": 1}))
    in_percent |= (sign != "") & (number >= 1)
    number = number.mask(in_percent, number / 100)
    strike = number.where(unit == "price", spot * number).where(unit != "delta")
    is_put = (sign == "p") | ((sign != "c") & cells.is_put.astype(bool))
    delta = number.mask(is_put, -number.abs()).mask(is_atm, 0.0).where(unit == "delta")
    if (is_wrong := ~((strike > 0) | (delta.abs().between(1e-4, 1 - 1e-4)) | is_atm)).any():
        written, kind = cells.strike[is_wrong].iloc[0], _IN_WORDS[unit[is_wrong].iloc[0]]
        raise InputError(
            f"{file_name} has {written:g} among its {kind}. Write a strike "
            "as 250, a share of the spot as 90%, and a delta as 25P, ATM or 25C."
        )
    reading = " and ".join(_IN_WORDS[name] for name in unit.unique())
    if ((delta > 0) & (sign != "c")).any():
        reading += "; a positive delta is a call's"
    return strike, delta, reading


def _unit_by_size(numbers: Column, is_called_strike: bool, spot: float, file_name: str) -> str:
    """Return the only unit in which the numbers span the money, and refuse if there are several."""
    low, high = numbers.min(), numbers.max()

    def reach(level: float, slack: float) -> bool:
        return bool(low / slack <= level <= high * slack)

    is_possible = {
        "price": reach(spot, _FARTHEST),
        "share": (reach(100, 1.1) and spot != 100) or (reach(1, 1.1) and spot != 1),
        "delta": numbers.abs().max() < 100 and (low < 0 or reach(50, 1.0) or reach(0.5, 1.0)),
    }
    units = [unit for unit in is_possible if is_possible[unit]]
    if is_called_strike and (units == ["price"] or reach(spot, 1.1)):
        return "price"
    if len(units) == 1 and not is_called_strike:
        return units[0]
    raise InputError(
        f"{file_name} has vols at {listed((f'{x:g}' for x in numbers.unique()), most=5)}, which at "
        f"a spot of {spot:g} may be strikes, shares of the spot or deltas. Check --spot, and write "
        "shares as 90% and deltas as 25P, or pass --set input.strike_unit=price, share or delta."
    )
