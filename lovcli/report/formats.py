"""Numbers and text in words, the same on the page and in the terminal."""

import math
import re

MISSING = "–"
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


def text(value: object) -> str:
    """A cell of a table, which pandas gives as NaN if it was empty."""
    return MISSING if isinstance(value, float) and math.isnan(value) else str(value)


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """Such as `1 expiry` or `1,200 quotes`."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
