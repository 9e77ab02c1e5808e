"""Whether an API's answers hold the whole chain, by what the levels above their records say."""

import re
from dataclasses import dataclass

from lovcli.market.tables.cells import Cell, is_missing, parse_flag, text_of, word_of
from lovcli.market.tables.nested import ABOVE, Nested

# Each is matched against the end of a field's dotted name, in lower case and without separators.
_ITEMS = "(count|records|results|items|rows|elements|entries|contracts|size)"
_NEXT = re.compile(
    r"(next(page)?(token|url|uri|link|href|cursor|offset|key|id|number)?|continuation(token)?"
    r"|(has|is)?more(data|pages|results|available)?|^cursor)$"
)
_LAST = re.compile(r"islast(page)?$")
_TRUNCATED = re.compile(r"(truncated|partial|incomplete(results)?|limitreached|limitexceeded)$")
_TOTAL = re.compile(rf"^(meta(data)?|pagination|paging|page(info)?)?total{_ITEMS}?$")
_PAGE = re.compile(r"^(meta(data)?|pagination|paging)?(current)?page(number|no)?$")
_PAGES = re.compile(r"(totalpages|pagecount|numpages|lastpage|^(meta|pagination|paging)?pages)$")


@dataclass(frozen=True)
class Page:
    """One file. Each text is a field, with its value where that helps, to show to the user."""

    contracts: int
    goes_on: str | None
    """It says that another page follows."""
    truncated: str | None
    """It says that contracts were left out."""
    total: int | None
    """The contracts on all the pages."""


def read_page(source: Nested, contracts: int) -> Page:
    """Judged by the last record, since a file may hold several pages in a row."""
    patterns = (_NEXT, _LAST, _TRUNCATED, _TOTAL, _PAGE, _PAGES)
    above = [name for name in source.headers if name.startswith(ABOVE)]
    names = [name for name in above if any(each.search(word_of(name)) for each in patterns)]
    fields: dict[str, Cell] = {}
    if names:
        last = source.read(names).iloc[-1]
        fields = {name.removeprefix(ABOVE)[:60]: last[name] for name in names}

    def matching(pattern: re.Pattern[str]) -> dict[str, Cell]:
        return {n: c for n, c in fields.items() if pattern.search(word_of(n)) and not is_missing(c)}

    def number(pattern: re.Pattern[str]) -> int | None:
        texts = map(text_of, matching(pattern).values())
        return next((int(text) for text in texts if re.fullmatch(r"[0-9]{1,9}", text)), None)

    goes_on = [name for name, cell in matching(_NEXT).items() if parse_flag(cell) is not False]
    goes_on += [name for name, cell in matching(_LAST).items() if parse_flag(cell) is False]
    if (page := number(_PAGE)) and page < (pages := number(_PAGES) or 0):
        goes_on.append(f"page {page} of {pages}")
    truncated = [name for name, cell in matching(_TRUNCATED).items() if parse_flag(cell)]
    return Page(contracts, next(iter(goes_on), None), next(iter(truncated), None), number(_TOTAL))


def missing_pages(files: list[tuple[str, Page]]) -> list[str]:
    """A warning, unless these named files are all the pages."""
    held = sum(page.contracts for _, page in files)
    signs = [f"{name} says so in {page.truncated}" for name, page in files if page.truncated]
    signs += [
        f"{name} gives a total of {page.total:,}, and {held:,} were read"
        for name, page in files
        if page.total and page.total > held
    ]
    if all(page.goes_on for _, page in files):
        signs += [f"{name} has {page.goes_on}" for name, page in files[-1:]]
    return [
        f"The chain is cut short, and more pages exist: {sign}. The surface is extrapolated where "
        "the rest would be. Fetch every page, and give all the files together."
        for sign in signs[:1]
    ]
