"""Find the splits in a history, and whether its closes are adjusted for splits or dividends."""

import datetime as dt
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from lovcli.arrays import Flags, Floats
from lovcli.readers.closes import moves
from lovcli.readers.closes.moves import Notes, least_jumps, moves_of, traded_through, usual_moves

# New shares for an old one. A 2-for-3 reverse split is rarer than a real rise of a half.
_WHOLE = np.log([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50])
_THREE_FOR_TWO = math.log(1.5)
_GUESSES = np.hstack([-_WHOLE, _THREE_FOR_TWO, _WHOLE])
_UNITS = np.log([100, 1000, 1 / 100, 1 / 1000])
_NEAR = 0.08  # in log-price: the stock also makes its own move on the day
# Real falls of a third are common, so against the file's word 3 for 2 must be this near.
_VERY_NEAR = 0.025
_LARGEST_DIVIDEND = 0.08  # in log-price; beyond it, one is as likely a small split or a spin-off
_ROUNDING = 0.005
_CLEAR = 4.0  # usual moves: a smaller split cannot be told from the day's own move

_SAY = "--set history.splits=DATE:RATIO"
_GUESSED = (
    "{file} seems to hold a split that was not adjusted, on {days}. That day's move is not used. "
    f"Confirm it with {_SAY}, or give the ratio 1 if the move was real."
)
_JUMP = "the close moves by {:+.0%}, which may be a split or a real move"
_USED = f"Say what happened with {_SAY}, where 1 is no split."
_DOUBTED = (
    "{file} has a jump as large as a split's, on {days}, and does not show one there. It is used "
    f"as a real move. {_USED}"
)
_NOT_ADJUSTED = (
    "The adjusted close in {file} disagrees with the split that the close seems to show, on "
    f"{{days}}: it jumps too. That is used as a real move. {_USED}"
)
_MISSED = (
    "The adjusted close and the split column in {file} disagree on {days}: only one of them has "
    f"the split. It is undone. {_USED}"
)
_UNCLEAR = (
    "The closes in {file} do not show whether they are adjusted for the split on {days}. The "
    f"reading with the smaller move is used. If they are not, give {_SAY}; else the ratio 1."
)
_UNCLEAR_DOUBT = (
    "The history does not show whether it is adjusted for the split on {date}, so earlier closes "
    "cannot be fixings. Give --set history.splits={date}:1 if it is, or {date}:{ratio:.4g} if not."
)
_NOT_SHOWN = (
    "history.splits has a split that the closes in {file} do not show, on {days}. They are taken "
    "to be adjusted for it already. Check its date and its ratio."
)
_STILL_JUMPS = "The closes in {file} jump on {days}, even with that split. Check its ratio."
_DISAGREE = (
    "The close and the adjusted close in {file} disagree on {days}, by more than a usual dividend "
    f"explains. Fixings follow the close, and the return the one that does not jump. {_USED}"
)
_OTHER_UNIT = (
    "The closes in {file} change their unit on {days}. The earlier ones are converted. If that is "
    f"a split, give {_SAY}; else correct the file."
)

# One price in five is within a tenth of a cent of whole cents by chance, so ten in a row are not.
_NEAR_A_CENT, _LEAST_PRICES, _SAMPLE = 0.1, 10, 40
_REMEDY = "so they cannot be fixings. Give a history with the close as traded"


@dataclass(frozen=True)
class Splits:
    """For each row, the log of the ratio by which all earlier prices are to be divided."""

    of_close: Floats
    of_adjusted: Floats
    is_guess: Flags
    of_shares: Floats
    """The log of the new shares for an old one, also where the prices allow for it already."""


def stated_in_file(table: pd.DataFrame) -> Floats:
    """Return the log of each day's ratio in the split column, which may be a running factor."""
    logs = np.log(table["split"].to_numpy()) if "split" in table else np.zeros(len(table))
    is_running = ((logs[1:] != 0) & (logs[1:] == logs[:-1])).any()
    return np.append(0.0, -np.diff(logs) if is_running else logs[1:])


def find_splits(
    table: pd.DataFrame, told: dict[int, float], is_real: Flags, notes: Notes
) -> Splits:
    """Find the splits. `told` has the user's ratios by row, and none is guessed where `is_real`."""
    raw, adjusted = moves_of(table["close"]), moves_of(table.get("adjusted", table["close"]))
    usual, least, in_file = usual_moves(adjusted), least_jumps(adjusted), stated_in_file(table)
    parting, through, rounding = adjusted - raw, traded_through(table), _rounding(table)
    has_evidence, is_gap = "adjusted" in table or "split" in table, moves.follow_a_gap(table)
    splits = Splits(np.zeros(len(raw)), np.zeros(len(raw)), np.zeros(len(raw), dtype=bool), 0 * raw)

    def stated(row: int, ratio: float, by_user: bool) -> None:
        # Vendors write 4 for 1 as 4 or as 0.25.
        choices = (0.0, ratio) if by_user else (0.0, ratio, -ratio)
        if parted := min(choices, key=lambda choice: abs(parting[row] - choice)):
            splits.of_close[row] = parted
        else:
            shown = min(choices, key=lambda choice: abs(raw[row] + choice))
            is_clear = abs(ratio) > _CLEAR * usual[row]
            shown = ratio if by_user and not is_clear else shown
            splits.of_close[row] = splits.of_adjusted[row] = shown
            if by_user and not shown:
                notes.add(_NOT_SHOWN, row, _as_text(ratio))
            elif not by_user and not is_clear:
                notes.add(_UNCLEAR, row, _as_text(ratio))
                notes.doubts[row] = _UNCLEAR_DOUBT.format(
                    date=table["date"].iloc[row], ratio=math.exp(ratio)
                )
            elif not by_user and shown and "adjusted" in table:
                notes.add(_MISSED, row, _as_text(shown))
        splits.of_shares[row] = splits.of_close[row] or ratio
        left = max(
            abs(raw[row] + splits.of_close[row]), abs(adjusted[row] + splits.of_adjusted[row])
        )
        if left > least[row]:
            notes.add(_STILL_JUMPS, row, _as_text(ratio))
            if not by_user:
                notes.doubt(row, "the close jumps by more than the file's split explains", None)

    def parted(row: int) -> None:
        if abs(raw[row]) < least[row] < abs(adjusted[row]):
            splits.of_adjusted[row] = -parting[row]
            notes.add(_DISAGREE, row)
            notes.doubt(row, "the adjusted close jumps and the close does not", None)
        elif ratio := _simple_ratio(parting[row], rounding[row]):
            splits.of_close[row] = splits.of_shares[row] = ratio
            if "split" in table:
                notes.add(_MISSED, row, _as_text(ratio))
                notes.doubt(row, "only the adjusted close shows a split", math.exp(ratio))
        elif not -rounding[row] < parting[row] < _LARGEST_DIVIDEND + rounding[row]:
            notes.add(_DISAGREE, row)
            if abs(parting[row]) > _LARGEST_DIVIDEND and not is_real[row]:
                cause = "the adjusted close shows a small split or a large dividend"
                notes.doubt(row, cause, math.exp(parting[row]))

    def unexplained(row: int) -> None:
        fall = -adjusted[row]
        if is_gap[row]:  # the move is not used, and any number of splits may lie within it
            if not is_real[row]:
                notes.doubt(row, _JUMP.format(math.expm1(-fall)), None)
        elif unit := _nearest(fall, _UNITS, max(_NEAR, least[row])):
            splits.of_close[row] += unit
            splits.of_adjusted[row] = unit
            notes.add(_OTHER_UNIT, row, f"by {math.exp(abs(unit)):.0f}")
        elif is_real[row] or (has_evidence and through[row]):
            return
        elif not (has_evidence or through[row]) and (ratio := _nearest(fall, _GUESSES, _NEAR)):
            splits.of_close[row], splits.of_adjusted[row], splits.is_guess[row] = ratio, ratio, True
            splits.of_shares[row] = ratio
            notes.add(_GUESSED, row, _as_text(ratio))
            notes.doubt(row, _JUMP.format(math.expm1(-fall)), math.exp(ratio))
        elif abs(fall) > least[row] and (
            abs(fall) > _THREE_FOR_TWO + _NEAR or abs(fall - _THREE_FOR_TWO) < _VERY_NEAR
        ):
            text = _NOT_ADJUSTED if "adjusted" in table else _DOUBTED
            notes.add(text, row, f"{math.expm1(-fall):+.0%}")
            if not through[row]:
                notes.doubt(row, _JUMP.format(math.expm1(-fall)), None)

    is_parted, is_large = np.abs(parting) > rounding, np.abs(adjusted) > _THREE_FOR_TWO - _NEAR
    for row in sorted({*told, *map(int, np.flatnonzero((in_file != 0) | is_parted | is_large))}):
        if row in told:
            if told[row] != 1:
                stated(row, math.log(told[row]), by_user=True)
            elif abs(in_file[row]) <= _CLEAR * usual[row]:  # the closes allow for it already
                splits.of_shares[row] = in_file[row]
        elif in_file[row]:
            stated(row, in_file[row], by_user=False)
        else:
            if is_parted[row]:
                parted(row)
            if is_large[row] and not splits.of_adjusted[row]:
                unexplained(row)
    return splits


def _rounding(table: pd.DataFrame) -> Floats:
    """Return how far rounding to cents can part the two closes' moves, in log-price."""
    prices = table.filter(["close", "adjusted"]).to_numpy()
    cents = np.where(np.isclose(prices, prices.round(2), rtol=1e-9), 0.005 / prices, 0).sum(axis=1)
    return np.asarray(_ROUNDING + cents + np.append(0.0, cents[:-1]))


def _simple_ratio(parting: float, rounding: float) -> float:
    """Return the log of the simple ratio, such as 7, 5/4 or 1/10, that `parting` is; else 0.

    A whole ratio leaves room for a dividend on the same day.
    """
    size = math.exp(abs(parting))
    for ratio, room in (round(size), 0.02), (Fraction(size).limit_denominator(4), 0.0):
        if ratio > 1 and abs(math.log(size / ratio)) < room + rounding:
            return math.copysign(math.log(ratio), parting)
    return 0.0


def _nearest(fall: float, ratios: Floats, within: float) -> float:
    nearest = float(ratios[np.abs(ratios - fall).argmin()])
    return nearest if abs(nearest - fall) < within else 0.0


def _as_text(log_ratio: float) -> str:
    size = f"{math.exp(abs(log_ratio)):.4g}"
    return f"{size} for 1" if log_ratio > 0 else f"1 for {size}"


def as_traded(table: pd.DataFrame, file: str) -> tuple[pd.DataFrame, dt.date, str]:
    """Recover the traded `close` if the table determines it; else say until when it is in doubt.

    Shares trade in whole cents, and adjusted prices do not fall on them.
    """
    if {"close", "adjusted"} <= set(table) or table.empty:
        return table, dt.date.max, ""
    given = table["close" if "close" in table else "adjusted"].to_numpy()
    dividends = np.nan_to_num(np.asarray(table.get("dividend", 0 * given))).clip(min=0)
    [paid] = np.nonzero(dividends[1:])
    if len(paid):
        ex_row, in_file = paid[-1] + 1, stated_in_file(table)
        shares = np.exp(in_file[::-1].cumsum()[::-1] - in_file)

        def in_cents(prices: Floats) -> bool:
            return any(_in_cents(p[:ex_row][-_SAMPLE:]) for p in (prices, prices * shares))

        # With both columns it is laid out as yfinance's adjusted download, which can be rounded.
        if in_cents(given) and "close" in table and "split" not in table:
            return table, dt.date.max, ""
        if in_cents(traded := _with_dividends(given, dividends)) and not in_cents(given):
            # Each day's low and high are adjusted by the same factor as its close.
            factor = traded / given
            bar = {side: table[side] * factor for side in ("low", "high") if side in table}
            return table.assign(close=traded, adjusted=given, **bar), dt.date.max, ""
    if "close" not in table:
        remedy = ", or rename that column to close if the stock paid no dividend."
        return table, dt.date.max, f"{file} has only adjusted closes, {_REMEDY}{remedy}"
    if not len(paid):
        return table, dt.date.max, ""
    since = table["date"].iloc[ex_row] if _in_cents(given[ex_row:], least=1) else dt.date.max
    doubt = (
        f"The closes in {file} may be adjusted for its dividends, {_REMEDY} beside the adjusted "
        "one (in yfinance, auto_adjust=False), or delete the dividends if they are as traded."
    )
    return table, since, doubt


def _with_dividends(adjusted: Floats, dividends: Floats) -> Floats:
    """Undo the usual adjustment: a dividend D multiplies earlier closes by 1 − D / the last one."""
    factors = np.ones(len(adjusted))
    for row in np.flatnonzero(dividends[1:])[::-1] + 1:
        without = adjusted[row - 1] / factors[row]
        factors[:row] *= without / (without + dividends[row])
    return adjusted / factors


def _in_cents(prices: Floats, least: int = _LEAST_PRICES) -> bool:
    is_near = np.abs(100 * prices - np.round(100 * prices)) < _NEAR_A_CENT
    return len(prices) >= least and bool(is_near.mean() > 0.9)
