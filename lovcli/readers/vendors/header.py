"""Tell from a header where a row's contracts are: one to a row, or a call beside a put."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from lovcli.errors import InputError
from lovcli.market.dates import could_be_date, parse_time
from lovcli.market.settings import InputSettings
from lovcli.readers.tables.cells import (
    Cell,
    Row,
    is_missing,
    parse_flag,
    parse_option_type,
    parse_style,
    text_of,
    word_of,
)
from lovcli.readers.tables.headers import (
    Vocabulary,
    gist,
    has_headers,
    header_word,
    header_words,
    inner_names,
    match_headers,
    meanings,
)
from lovcli.readers.tables.nested import ABOVE, KEYS, NO_LINE
from lovcli.readers.tables.workbook import is_unsaved
from lovcli.readers.vendors.names import NAMING_FIELDS, are_codes, parse_name

_TAKEN = (
    "capture captured snapshot fetch fetched retrieved download downloaded pull pulled scrape "
    "scraped collected effective observation business session recv received receive"
)
_WHEN = ("timestamp", "datetime", "date", "time", "")
_WHEN_TAKEN = " ".join(
    map("".join, [*product(_TAKEN.split(), _WHEN), *product(["ts", "timestamp"], _TAKEN.split())])
)
_OF_DAY = product(("time", "ms", "millis", "seconds", "secs"), ("ofday", "sincemidnight"))
_SETTLES = product(
    ("expiry", "expiration", "settle", "settlement"), ("tod", "timeofday", "session", "ampm")
)
VAGUE_STAMPS = (
    *("time", "lastupdated", "lastupdate", "updatedat", "updated"),
    *("tsevent", "eventtime", "ts", "t"),
)
"""Headers that may as well date the last trade, or the vendor's record of the contract."""

# Best first: where a file has two of a field's headers, the earlier one is read.
_SYNONYMS = {
    "strike": "strike strikeprice strikepx exerciseprice strikes prixdexercice basispreis strikepr "
    "k",
    "bid": "bid bidprice bestbid bidpx pxbid bid1545 bideod closebid bidclose bidpx00 geld bp "
    "buyprice1",
    "ask": "ask askprice bestask bestoffer offer offerprice askpx pxask ask1545 askeod closeask "
    "askclose askpx00 brief ap sellprice1",
    "expiry": "expirationdate expirydate expiredate expirdate expdate expiry expiration exdate exp "
    "expirydt expires optionexpiration maturity maturitydate lasttradedateorcontractmonth "
    "echeance verfall expireunix duedate expirytimestamp expirytime vencimento vencimiento "
    "expirygroup",
    "type": "optiontype callput putcall cpflag cp pc right optionright callorput putorcall opttype "
    "optiontyp putcallindicator contracttype type side kind flag",
    "symbol": "underlyingsymbol underlyingticker underlyingassetticker actsymbol stocksymbol "
    "ticker symbol underlying underlier sym stock chainsymbol",
    "root": "root rootsymbol optionroot tradingclass",
    "contract": "contractsymbol optionsymbol occsymbol osisymbol contractname optionticker "
    "instrumentname localsymbol contract option symbol contractid security description",
    "quote_date": "quotedatetime quotereadtime quotedate valuationdate asofdate asof datadate "
    f"pricingdate {_WHEN_TAKEN} datepulled date quotetimeinlong biddate bidtime tradedate "
    "quotetimestamp datetime timestamp quoteunixtime quotetime creationtimestamp "
    + " ".join(VAGUE_STAMPS),
    "quote_time": "quotetime time " + " ".join(map("".join, _OF_DAY)),
    "last_trade": "lasttradedate lasttradetime lasttradedatetime lasttradeat lasttrade "
    "tradetimeinlong",
    "spot": "spot spotprice indexprice estimateddeliveryprice underlyingprice underlyinglast "
    "underlyinglastprice underlyingspot underlyingspotprice underlyingmark underlyingmid "
    "underlyingclose underlyingcloseprice underlyingpx undprice stockprice stkpx "
    "activeunderlyingprice activeunderlyingprice1545 underlyingvalue underlyingassetprice spindx "
    "underlyinglasttradeprice underlying",
    "spot_bid": "underlyingbid underlyingbid1545 underlyingbideod underlyingbidprice",
    "spot_ask": "underlyingask underlyingask1545 underlyingaskeod underlyingaskprice",
    "exercise": "exercisestyle exercise exercisetype optionstyle style",
    "am_settled": "amsettlement amsetflag amsettled settlementtype settlementtime settlement "
    "settletype settletime ampm " + " ".join(map("".join, _SETTLES)),
    "special_settlement": "ssflag nonstandard isnonstandard",
    "exchange": "mic exchangeid exchange venue",
}
FIELDS = tuple(_SYNONYMS)
CHAIN_HEADERS: Vocabulary = {field: words.split() for field, words in _SYNONYMS.items()}

_MIDS = "mid midprice midpx pxmid midpoint mark markprice"

SAMPLE_ROWS = 40
_SOME, _NEARLY_ALL = 0.25, 0.9
"""Shares of the cells. A sample may hold titles and damage, so a header needs little support."""
_IS_MORNING = {
    **dict.fromkeys(["a", "am", "open", "opening", "morning"], True),
    **dict.fromkeys(["p", "pm", "close", "closing", "afternoon", "evening"], False),
}

Sample = Sequence[Sequence[Cell]]

_SIDED_FIELDS = ("bid", "ask", "strike", "expiry", "contract")
_NEEDED = ("symbol", "expiry", "type", "strike", "bid", "ask")
# What the keys above a JSON record stand for, if none of its fields does.
_KEY_FIELDS = {
    "side": "type",
    "number": "strike",
    "ticker": "symbol",
    "date": "key_date",
    "outer date": "outer_date",
}
_SIDE_MARKS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<side>call|put)(?P<rest>.+)",
        r"(?P<side>calls|puts|c|p)(?P<rest>.+)",
        r"(?P<rest>.+?)(?P<side>calls?|puts?|c|p)",
    )
]


def chain_vocabulary(input: InputSettings) -> Vocabulary:
    """Return the usual headers, with the user's column map replacing them and claiming first."""
    mapped = {str(f): [header_word(header)] for f, header in input.columns.items() if f in FIELDS}
    return mapped | {field: words for field, words in CHAIN_HEADERS.items() if field not in mapped}


def mid_vocabulary(input: InputSettings) -> Vocabulary:
    """Return the headers of a chain of mids, each of which is read as a bid and an ask at once."""
    words = [header_word(input.columns["mid"])] if "mid" in input.columns else _MIDS.split()
    return {**chain_vocabulary(input), "bid": words, "ask": words}


class NoPricesError(InputError):
    """The file has neither bids nor asks."""


def parse_morning(cell: Cell) -> bool | None:
    """Whether a cell says that a contract settles in the morning."""
    return _IS_MORNING.get(word_of(cell), parse_flag(cell))


def parse_time_of_day(cell: Cell) -> dt.time | None:
    """Parse a time, also as a number: 1300, 130000, or seconds or milliseconds since midnight.

    From six in the morning on, no two of those ranges meet.
    """
    if not (match := re.fullmatch(r"(\d{3,8})(\.0*)?", text_of(cell))):
        return parse_time(cell)
    number = int(match[1])
    if 600 <= number < 2400:
        return parse_time(f"{number // 100}:{number % 100:02}")
    if 86_400 <= number < 240_000:
        return parse_time(f"{number // 10_000}:{number // 100 % 100:02}:{number % 100:02}")
    seconds = number if number < 86_400 else number // 1000
    is_daytime = 6 * 3600 <= seconds < 86_400
    return dt.time(seconds // 3600, seconds // 60 % 60, seconds % 60) if is_daytime else None


def _is_number(cell: Cell) -> bool:
    return re.fullmatch(r"\D{0,4}\d[\d.,' ]*([eE][+-]?\d+)?\D{0,4}", text_of(cell)) is not None


def _is_ticker(cell: Cell) -> bool:
    return not re.fullmatch(r"\d+[.,]\d+|true|false", text_of(cell).lower())


_TESTS: dict[str, Callable[[Cell], object]] = {
    **dict.fromkeys(["strike", "bid", "ask", "spot", "spot_bid", "spot_ask"], _is_number),
    **dict.fromkeys(["expiry", "quote_date", "last_trade"], could_be_date),
    "quote_time": parse_time_of_day,
    "type": parse_option_type,
    "symbol": _is_ticker,
    "contract": parse_name,
    "exercise": parse_style,
    "am_settled": lambda cell: parse_morning(cell) is not None,
}
# Cells that say what they are under any header. A C, an AM or an EUR could be anything.
_SELF_EVIDENT: dict[str, Callable[[Cell], object]] = {
    "contract": parse_name,
    "type": lambda cell: len(word_of(cell)) > 1 and parse_option_type(cell),
    "exercise": lambda cell: word_of(cell) == parse_style(cell),
}


def could_hold(field: str, header: Cell, cells: Sequence[Cell]) -> bool:
    """Whether a column with these cells could be the field. Blank cells are no evidence."""
    given = [c for c in cells if not (is_missing(c) or is_unsaved(c) or text_of(c) == "0")]
    if field == "quote_date" and word_of(header) in ("t", "time", "quotetime"):
        # Seconds since midnight look like a spreadsheet's dates.
        given = [cell for cell in given if not re.fullmatch(r"\d{5}(\.\d*)?", text_of(cell))]
        if not given:
            return False
    if field == "am_settled" and word_of(header) == "settlement":  # more often a price
        return any(word_of(cell) in _IS_MORNING and len(word_of(cell)) > 1 for cell in given)
    if field == "symbol" and len(set(map(text_of, given))) == len(given) and are_codes(given):
        return False
    return field not in _TESTS or not given or _share(_TESTS[field], given) >= _SOME


def self_evident(columns: Mapping[int, Sequence[Cell]], lacking: set[str]) -> dict[str, list[int]]:
    """Find the columns whose cells alone show them to be one of the `lacking` fields."""
    places: dict[str, list[int]] = {}
    for at, cells in columns.items():
        given = [cell for cell in cells if not is_missing(cell)]
        for field, test in _SELF_EVIDENT.items():
            if field in lacking and given and test(given[0]) and _share(test, given) >= _NEARLY_ALL:
                places.setdefault(field, []).append(at)
    return places


def _share(test: Callable[[Cell], object], cells: Sequence[Cell]) -> float:
    return sum(bool(test(cell)) for cell in cells) / len(cells)


@dataclass(frozen=True)
class Side:
    """The columns of one contract, and its type if the header tells it."""

    positions: dict[str, int]
    type: str | None = None


@dataclass(frozen=True)
class Header:
    row: Row
    sides: list[Side]
    types_assumed: bool = False
    """The sides have like headers, so which holds the calls is a guess."""

    def titles(self, field: str) -> list[str]:
        """Return the file's own headers for a field."""
        positions = [side.positions[field] for side in self.sides if field in side.positions]
        return list(dict.fromkeys(text_of(self.row.cells[at]) for at in positions))


def read_header(
    row: Row, vocabulary: Vocabulary, sample: Callable[[], Sample] = list
) -> Header | None:
    """Read the row as a header, if it names a bid, an ask and a strike or contract.

    `sample` gives some of the rows under it, against which the headers are checked.
    """
    places, marks = _find_fields(row, vocabulary)
    if "bid" not in places or "ask" not in places:
        return None
    places, marks = _find_fields(row, vocabulary, sample())
    if _missing_fields(places):
        return None
    bids, asks = places["bid"], places["ask"]
    if len(bids) == len(asks) == 1:
        _refuse_repeats(row, places, most=1)
        return Header(row, [Side({field: at[0] for field, at in places.items()}, marks[bids[0]])])
    is_marked = {marks[at] for at in bids} == {"call", "put"}
    is_paired = len(bids) == len(asks) and (is_marked or len(places.get("type", [])) != 1)
    _refuse_repeats(row, places, most=2 if is_paired else 1)
    puts_first = next(filter(None, marks), None) == "put"
    left, right = ("put", "call") if puts_first else ("call", "put")
    sides = [_side(places, marks, left, end=0), _side(places, marks, right, end=-1)]
    return Header(row, sides, types_assumed=not is_marked)


def are_quotes(
    own: list[str], above: list[str], vocabulary: Vocabulary, named_above: bool = False
) -> bool:
    """Whether JSON objects are quotes of options, and not the quote of the underlying.

    With `named_above`, the contract's name may be in a level above, as over an order book's levels.
    """
    places, _ = _find_fields(Row(NO_LINE, [*own, *(ABOVE + name for name in above)]), vocabulary)
    is_named = KEYS["name"] in own + above or any(
        named_above or at < len(own) for field in NAMING_FIELDS for at in places.get(field, ())
    )
    return "bid" in places and "ask" in places and ("strike" in places or is_named)


def no_header(rows: list[Row], vocabulary: Vocabulary, file_name: str) -> InputError:
    """Say what the row most like a header lacks."""
    best = max(rows, key=lambda row: len(_find_fields(row, vocabulary)[0]), default=Row(1, []))
    places, _ = _find_fields(best, vocabulary)
    if not {"bid", "ask"} & {*places}:
        return NoPricesError(
            f"{missing_column(_missing_fields(places), best, file_name)} A column of mid or of "
            "implied_vol, or a matrix of vols, can take the place of bid and ask."
        )
    if missing := _missing_fields(places) or ([] if "strike" in places else ["strike"]):
        return missing_column(missing, best, file_name)
    return InputError(f"{file_name} has a header but no quotes under it. Export it again.")


def missing_column(fields: list[str], header: Row, file_name: str) -> InputError:
    return InputError(
        f"{file_name} has no column for {' or '.join(fields)}: {has_headers(header)}. Add "
        f"the column or, if it goes by another name, pass "
        f"--set input.columns.{fields[0]}=HEADER."
    )


def _missing_fields(places: dict[str, list[int]]) -> list[str]:
    is_named = any(field in places for field in NAMING_FIELDS)
    needed = ["bid", "ask"] if is_named else ["strike", "bid", "ask"]
    return [field for field in needed if field not in places]


def _find_fields(
    row: Row, vocabulary: Vocabulary, sample: Sample = ()
) -> tuple[dict[str, list[int]], list[str | None]]:
    """Return each field's columns, and the option type that each column's header is marked with."""
    known = {word for words in vocabulary.values() for word in words}
    sided = {word for field in _SIDED_FIELDS for word in vocabulary[field]}
    readings = [_read_cell(text_of(cell), known, sided) for cell in row.cells]
    words, meant = (
        [reading.word for reading in readings],
        [reading.meanings for reading in readings],
    )
    columns = {at: [r[at] for r in sample if at < len(r)] for at in range(len(words))}
    mapped = {field for field in vocabulary if vocabulary[field] != CHAIN_HEADERS[field]}

    def fits(field: str, at: int) -> bool:
        return field in mapped or could_hold(field, row.cells[at], columns[at])

    places = match_headers(words, vocabulary, meant, fits)
    if vocabulary["ask"] == vocabulary["bid"] and "bid" in places:
        places["ask"] = places["bid"]
    keys = {text_of(cell).removeprefix(ABOVE): at for at, cell in enumerate(row.cells)}
    for key, field in _KEY_FIELDS.items():
        if KEYS[key] in keys and field not in mapped:
            places.setdefault(field, [keys[KEYS[key]]])
    claimed = {at for positions in places.values() for at in positions}
    free = {at: cells for at, cells in columns.items() if at not in claimed}
    for field, positions in self_evident(free, set(vocabulary) - set(places) - mapped).items():
        places[field] = positions if len(positions) == len(places.get("bid", ())) else positions[:1]
    # A column that nothing replaces is kept, so that the message can say what is wrong with it.
    for field, positions in match_headers(words, vocabulary).items():
        if field in _NEEDED and claimed.isdisjoint(positions):
            places.setdefault(field, positions)
    for field, positions in places.items():
        if text_of(row.cells[positions[0]]).startswith(ABOVE):  # the nearest level above
            places[field] = positions[:1]
    return places, [reading.side for reading in readings]


class _Reading(NamedTuple):
    word: str
    meanings: Sequence[str] = ()
    side: str | None = None


def _read_cell(header: str, known: set[str], sided: set[str]) -> _Reading:
    """Read one header. 'callbid' and 'cbid' are a call's bid, and Cboe's 'Calls' is its name."""
    if header.removeprefix(ABOVE) in KEYS.values():
        return _Reading("")
    if header.startswith(ABOVE):
        return _read_from_above(header.removeprefix(ABOVE), known)
    word = header_word(header)
    if word in known:
        return _Reading(word, meanings(header))
    if word in ("calls", "puts"):
        return _Reading("contract", side=parse_option_type(word))
    for pattern in _SIDE_MARKS:
        if (match := pattern.fullmatch(word)) and match["rest"] in sided:
            return _Reading(match["rest"], side=parse_option_type(match["side"]))
    words = header_words(header)
    sides = [side for side in map(parse_option_type, words) if side]
    rest = gist([part for part in words if not parse_option_type(part)])
    if len(sides) == 1 and rest in sided:
        return _Reading(word, [rest], sides[0])
    return _Reading(word, meanings(header))


def _read_from_above(header: str, known: set[str]) -> _Reading:
    """Read a JSON field above the quotes, where a price or a symbol is the underlying's."""
    meant = [word for word in (*map(header_word, inner_names(header)), *meanings(header)) if word]
    its_own = [f"underlying{word}" for word in meant if f"underlying{word}" in known]
    if its_own or not {"bid", "ask"}.isdisjoint(meant):
        return _Reading("underlyingsymbol" if "underlyingsymbol" in its_own else "", its_own)
    return _Reading("", meant)


def _side(places: dict[str, list[int]], marks: list[str | None], type: str, end: int) -> Side:
    """Pick for each field the column marked with this type, else the one at this end of the row."""
    positions = {
        field: next((at for at in candidates if marks[at] == type), candidates[end])
        for field, candidates in places.items()
    }
    return Side(positions, type)


def _refuse_repeats(row: Row, places: dict[str, list[int]], most: int) -> None:
    for field in ("bid", "ask", "strike", "expiry", "type"):
        if len(places.get(field, [])) > most:
            raise InputError(
                f"The header has {len(places[field])} columns for {field}, and nothing says which "
                f"to read: {has_headers(row)}. Remove or rename the others."
            )
