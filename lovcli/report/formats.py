"""Numbers and text in words, the same on the page and in the terminal."""

import math
import re

MISSING = "–"
_ACRONYMS = {"lov": "LOV", "lsv": "LSV", "pdv": "PDV"}
_WHOLE_MONEY = 10_000  # from here, cents are far inside any price's error
_MOST_DECIMALS = 8  # anything smaller is rounding
# Controls but tabs and line ends, marks that reorder text, and bytes that were no character.
_HARMFUL = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
)


def harmless(text: str) -> str:
    """Spell out what could drive the terminal of someone who prints a file."""
    return _HARMFUL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def share(value: float | None) -> str:
    """A percentage that reads 100% only when nothing is left out."""
    if value is None or math.isnan(value):
        return MISSING
    return "100%" if value == 1 else f"{min(value, 0.999):.1%}"


def number(value: float | None, pattern: str = ",.2f") -> str:
    """`value` in a format pattern; a dash if it is missing, and no sign if it rounds to zero."""
    if value is None or math.isnan(value):
        return MISSING
    written = format(value, pattern)
    return written if any(digit in written for digit in "123456789") else written.lstrip("+-")


def money(value: float | None, like: float | None = None, sign: str = "") -> str:
    """An amount: whole from 10,000, else to the cent, or to three digits if it is under 1.

    `like` is an amount whose decimals to take, such as the largest of a column.
    """
    scale = value if like is None else like
    decimals = 0 if scale and abs(scale) >= _WHOLE_MONEY else _decimals(scale, 2, digits=3)
    return number(value, f"{sign},.{decimals}f")


def unit_price(value: float | None, like: float | None = None) -> str:
    """The price of one contract: four decimals, or four digits if that takes more."""
    return number(value, f",.{_decimals(value if like is None else like, 4, digits=4)}f")


def _decimals(value: float | None, least: int, digits: int) -> int:
    if value is None or not 10**-_MOST_DECIMALS <= abs(value) < 1:
        return least
    return min(digits - 1 - math.floor(math.log10(abs(value))), _MOST_DECIMALS)


def text(value: object) -> str:
    """A cell of a table, which pandas gives as NaN if it was empty."""
    return MISSING if isinstance(value, float) and math.isnan(value) else str(value)


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Such as `1 expiry` or `1,200 quotes`."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def model_name(kind: str) -> str:
    """What the reader sees for a `model.kind`."""
    return _ACRONYMS.get(kind, kind)


def as_subject(model: str) -> str:
    """A model's name at the start of a sentence: `LOV`, or `The guyon model`."""
    return model if model.isupper() else f"The {model} model"
