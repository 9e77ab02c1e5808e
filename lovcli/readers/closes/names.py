"""Whose closes each column of a history holds, so that one file can serve one name or many.

A header names tickers in one of three ways: a ticker for each column (`Date,AAA,BBB`), a ticker
joined to a title (`AAA.Close`), or a row of tickers above or below a row of titles, as yfinance
writes. Each is brought to the plain header of the one name that is wanted.
"""

import re
from collections.abc import Collection, Iterable
from itertools import permutations, takewhile, zip_longest

from lovcli.errors import InputError
from lovcli.market import roots
from lovcli.market.dates import could_be_date
from lovcli.readers.tables.cells import Cell, Row, is_missing, text_of, word_of
from lovcli.readers.tables.headers import gist, header_word, header_words, listed
from lovcli.readers.tables.nested import KEYS
from lovcli.readers.vendors.titles import title_symbol

_SYNONYMS = {
    "date": "date tradedate pricedate asofdate datetime timestamp day datum time dates "
    "effectivedate observationdate t unnamed0",
    "adjusted": "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice "
    "adjusted",
    "close": "close closelast closeprice closingprice pxlast lastprice last schlusskurs cloture "
    "cours kurs price value c",
    "symbol": "symbol ticker underlying",
}
HEADERS = {field: words.split() for field, words in _SYNONYMS.items()}
# These do not make a table a history, so they have no say in where its header or its records are.
BESIDE = {
    "split": ["stocksplits", "splitratio", "splitcoefficient", "splitfactor", "splits", "split"],
    "dividend": ["dividends", "dividend", "exdividend", "dividendamount", "divcash"],
    "low": ["low", "lowprice", "pxlow", "l"],
    "high": ["high", "highprice", "pxhigh", "h"],
    "open": ["open", "openprice", "pxopen", "o"],
    "volume": ["volume", "v"],
}
FIRST_YEAR = 1800

# C, H, L, O, T and V are tickers as well as titles.
_CLOSES = {*HEADERS["close"], *HEADERS["adjusted"]} - {"c"}
_TITLES = _CLOSES | {word for words in BESIDE.values() for word in words if len(word) > 1}
_LABELS = {"ticker", "tickers", "symbol", "symbols", "security"}
MAY_HEAD_TICKERS = {"name", "stock", "security", "instrument", "asset", "code", "ric", "tic"}
"""These head tickers, or else companies' names or a vendor's own codes."""
_TICKER = re.compile(
    r"(?!(NAV|MID|BID|ASK|PRC|PX|ADJ|VWAP|USD|EUR|GB[PX]|JPY|CHF|CAD|AUD|HKD|INR|CNY|KRW|BRL)$)"
    r"([$^.]?([A-Z]{1,5}|[A-Z][A-Z\d]{3}|[A-Z]{4}\d)([./=-][A-Z]{1,4})?"  # BRK-B, SX5E, PETR4.SA
    r"|\^\w+|\d{4,6}[. ][A-Z]{1,2})"  # ^STOXX50E, 7203.T
    r"(?i:( [A-Z]{2})? (Equity|Index))?"
)
_VENUE = re.compile(r"^\w+:|\.[A-Z]{1,2}$")  # as in NASDAQ:AAPL, SAP.DE and AAPL.US
_SAMPLE = 20
_NEAR_THE_HEADER = 4  # rows: a title, a note or the units may come between its two halves


class NoClosesError(InputError):
    """The file holds the closes of other symbols only."""


def names_of(symbol: str, names: Collection[str], file_name: str) -> set[str]:
    """Return those of a file's names that mean the chain's symbol. There is at least one."""
    if symbol == roots.UNNAMED and len(set(map(roots.key, names))) > 1:
        raise InputError(f"{file_name} holds closes of {listed(names)}. Choose one with --symbol.")
    same = {name for name in names if symbol == roots.UNNAMED or roots.is_same(name, symbol)}
    if not (same := same or {name for name in names if _may_mean(name, symbol)}):
        raise NoClosesError(
            f"{file_name} holds closes of {listed(names)}, not {symbol}. Give --history the closes "
            "of the chain's underlying or, if these are they, give them the header date,close."
        )
    return same


def is_ticker(text: str, symbols: Iterable[str]) -> bool:
    """Whether the text is shaped like a ticker, or is one of the symbols that are wanted."""
    return bool(_TICKER.fullmatch(text)) or any(_may_mean(text, symbol) for symbol in symbols)


def holds_dates(cells: Collection[Cell], share: float) -> bool:
    """Whether over this share of the cells are dates. Any small number could be an old serial."""
    are_dates = (could_be_date(cell) or _is_old_date(cell) for cell in cells)
    return sum(are_dates) > share * len(cells)


class NamedHeader:
    """A history's header, as the title and the ticker of each column. Either may be empty."""

    def __init__(self, top: list[Row], header: Row, symbols: Collection[str]) -> None:
        """`top` is the file's first rows, and `header` the one with the most known titles."""
        self._header, self._symbols = header, symbols
        self._line, self._titles = header.line, list(map(text_of, header.cells))
        self._tickers = [""] * len(self._titles)
        above = [row for row in top if row.line < header.line]
        below = [row for row in top if row.line > header.line]
        leading = list(takewhile(lambda row: not _is_a_day(row), below[:_NEAR_THE_HEADER]))
        days = below[len(leading) :][:_SAMPLE]
        columns = zip_longest(*(row.cells for row in days))
        dated = [at for at, cells in enumerate(columns) if holds_dates(cells, share=0.5)]
        is_stacked = self._take_two_rows([*above[-_NEAR_THE_HEADER:], header, *leading], dated[:1])
        if is_stacked:  # pandas gives the name of the index a row of its own
            words = (row.line for row in leading if not re.search(r"\d", _text(row)))
            self._line = max([self._line, *words])
        self._dates = self._date_columns(dated)
        if not is_stacked:
            self._take_one_row(title_symbol(above) or "")
        self._stray = [row.line for row in leading if not is_stacked and _lists_tickers(row)]
        named = (name for at, name in enumerate(self._tickers) if at not in self._dates)
        self.tickers = list(dict.fromkeys(filter(None, named))) if self._dates or is_stacked else []

    def of_symbol(self, symbol: str, file_name: str) -> Row:
        """Return the plain header of the symbol's columns, which is blank over all the others."""
        if self._stray:
            raise InputError(
                f"Line {self._stray[0]} of {file_name} lists tickers, but not one for each close. "
                "Write a ticker under each title."
            )
        if not self.tickers:
            return self._header
        if not self._dates:
            raise InputError(f"{file_name} has no column of dates under its header. Add one.")
        wanted = names_of(symbol, self.tickers, file_name)
        first = min(map(self._tickers.index, wanted))
        wanted |= {""} if len(self.tickers) == 1 else set()
        titles = [
            title if ticker in wanted and at not in self._dates else None
            for at, (title, ticker) in enumerate(zip(self._titles, self._tickers, strict=True))
        ]
        # Bloomberg gives each name its own dates, to the left of its prices.
        at = max((at for at in self._dates if at <= first), default=self._dates[0])
        titles[at] = "date"
        return Row(self._line, list(titles))

    def _take_two_rows(self, rows: list[Row], dates: list[int]) -> bool:
        """Take the row of titles and the row of tickers that name the most closes, if any do."""
        counts = {
            (one, other): self._closes_named(rows[one], rows[other], dates, abs(one - other) == 1)
            for one, other in permutations(range(len(rows)), 2)
        }
        if not any(counts.values()):
            return False
        best = [rows[at] for at in max(counts, key=counts.__getitem__)]
        self._line = max(row.line for row in best)
        self._titles, self._tickers = _stacked(*best)
        return True

    def _closes_named(
        self, of_titles: Row, of_tickers: Row, dates: list[int], are_adjacent: bool
    ) -> int:
        """Count the closes in one row, or return 0 unless the other gives each its own ticker."""
        titles, tickers = _stacked(of_titles, of_tickers)
        closes = [  # yfinance labels the row of titles Price
            (word, tickers[at])
            for at, word in enumerate(map(header_word, titles))
            if word in _CLOSES and at not in dates and (tickers[at] or word != "price")
        ]
        names, are_several = {name for _, name in closes}, len(dict(closes)) < len(closes)
        if are_several or _has_label(of_tickers):
            are_names = all(_is_name(name) or is_ticker(name, self._symbols) for name in names)
        else:  # a line such as Exchange,NYSE gives something else
            texts = [text for text in map(text_of, of_tickers.cells) if text]
            is_remark = len(set(texts)) == len(texts) == 2 and word_of(texts[0]) not in {
                *MAY_HEAD_TICKERS,
                "date",
            }
            are_tickers = all(is_ticker(name, self._symbols) for name in names)
            are_names = are_adjacent and are_tickers and not is_remark
        is_each_named = len(set(closes)) == len(closes) and (are_several or len(names) == 1)
        return len(closes) if are_names and is_each_named else 0

    def _take_one_row(self, in_title: str) -> None:
        """Find tickers in the headers, or take that of the file's title for every column."""
        headers = {at: t for at, t in enumerate(self._titles) if t and at not in self._dates}
        words = {*map(header_word, headers.values())}
        words |= {gist(header_words(text)) for text in headers.values()}
        if words & {*HEADERS["symbol"], header_word(KEYS["ticker"])}:
            return
        named = {}
        if not (words & _CLOSES or words >= {"high", "low"} or words >= {*"ohlc"}):
            named = {at: part for at, text in headers.items() if (part := self._split(text))}
            if not any(header_word(title) in _CLOSES for title, _ in named.values()):
                named = self._wide(headers)
        named = named or {at: (text, in_title) for at, text in headers.items()}
        for at, (title, ticker) in named.items():
            self._titles[at], self._tickers[at] = title, ticker

    def _split(self, header: str) -> tuple[str, str] | None:
        """Return the title and the ticker in such as AAA.Close, Close_AAA or ('Close', 'AAA')."""
        text = re.sub(r"""[()\[\]'",]""", " ", header).strip()
        for gap in re.finditer(r"[\s_.:|/-]+", text[:80]):
            left, right = text[: gap.start()], text[gap.end() :]
            for title, ticker in (left, right), (right, left):
                if header_word(title) in _TITLES and is_ticker(ticker, self._symbols):
                    return title, ticker
        return None

    def _wide(self, headers: dict[int, str]) -> dict[int, tuple[str, str]]:
        """Take the headers for names if one is a wanted symbol, or if most look like tickers."""
        tickers = {at: text for at, text in headers.items() if is_ticker(text, self._symbols)}
        is_wanted = any(_may_mean(t, symbol) for t in tickers.values() for symbol in self._symbols)
        # Beside DATUM or FECHA, a short word in capitals is only another foreign title.
        are_capitals = any(
            self._titles[at].isupper() and "DATE" not in self._titles[at] for at in self._dates
        )
        if is_wanted or (2 * len(tickers) > len(headers) and not are_capitals):
            return {at: ("close", ticker) for at, ticker in tickers.items()}
        return {}

    def _date_columns(self, dated: list[int]) -> list[int]:
        """Of the columns that could be dates, return the likeliest and any with the same title."""
        words = {at: header_word(title) for at, title in enumerate(self._titles) if at in dated}
        titled = [word for word in words.values() if word in HEADERS["date"]] or [*words.values()]
        return [at for at, word in words.items() if word == titled[0]]


def _stacked(of_titles: Row, of_tickers: Row) -> tuple[list[str], list[str]]:
    """Return the title and the ticker of each column."""
    names = _filled(of_tickers, of_titles)
    tickers = ["" if word_of(name) in {*_LABELS, "date"} else name for name in names]
    return _filled(of_titles, of_tickers), tickers


def _has_label(row: Row) -> bool:
    return not _LABELS.isdisjoint(map(word_of, row.cells))


def _lists_tickers(row: Row) -> bool:
    tickers = {t for t in map(text_of, row.cells) if _TICKER.fullmatch(t) and _is_name(t)}
    return len(tickers) > 1 and not holds_dates(row.cells, share=0)


def _text(row: Row) -> str:
    return "".join(map(text_of, row.cells))


def _is_a_day(row: Row) -> bool:
    """Whether the row has a date and another number."""
    numeric = [cell for cell in row.cells if re.search(r"\d", text_of(cell))]
    return len(numeric) > 1 and any(holds_dates([cell], share=0) for cell in numeric)


def _filled(row: Row, other: Row) -> list[str]:
    """Return a row's texts. A cell merged over several columns has its text in the first."""
    texts, last = [], ""
    for cell, other_cell in zip_longest(row.cells, other.cells):
        last = text_of(cell) or last
        texts.append(last if text_of(cell) or text_of(other_cell) else "")
    return texts


def _is_name(text: str) -> bool:
    """Whether a text could name a security: it is no title, date or price."""
    is_price = re.fullmatch(r"[^\w]*\d+[.,][\d.,]+", text) or is_missing(text)
    return not (header_word(text) in _TITLES or is_price or holds_dates([text], share=0))


def _is_old_date(cell: Cell) -> bool:
    return not re.fullmatch(r"\d{1,5}(\.\d*)?", text_of(cell)) and could_be_date(cell, FIRST_YEAR)


def _may_mean(name: str, symbol: str) -> bool:
    """Whether the two agree once one loses its venue, or a share's class as PETR4 does."""
    bare = _VENUE.sub("", name.upper())
    stems = (name, bare, re.sub(r"(?<=^[A-Z]{4})\d+$", "", bare))
    return any(roots.is_same(stem, symbol) for stem in stems) or roots.is_same(
        name, _VENUE.sub("", symbol)
    )
