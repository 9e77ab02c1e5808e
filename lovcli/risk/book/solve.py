"""Find the terms that a book leaves blank."""

from dataclasses import replace

import pandas as pd

from lovcli.products.book import Book
from lovcli.risk.universe import Universe


def solve_book(book: Book, universe: Universe) -> tuple[Book, pd.DataFrame]:
    """The book with its unknown terms found, and those by row."""
    if not book.unknowns:
        return book, pd.DataFrame()
    from lovcli.pricing.solver import Solution, solve_terms

    found: dict[int, Solution] = {}
    for symbol, rows in book.rows_by_symbol.items():
        if own := {row: book.unknowns[row] for row in rows if row in book.unknowns}:
            found |= solve_terms(own, universe.simulator(symbol).pricer)
    for names, rows in book.rows_by_basket.items():
        if own := {row: book.unknowns[row] for row in rows if row in book.unknowns}:
            pricers_for = [universe.simulator(name).pricer for name in names]
            found |= solve_terms(own, pricers_for, universe.correlation(names))
    cells = [(book.unknowns[row].as_cell(x.value), x.std_error) for row, x in found.items()]
    warnings = (*book.warnings, *(text for each in found.values() for text in each.warnings))
    book = replace(book, warnings=warnings).solved({row: x.value for row, x in found.items()})
    return book, pd.DataFrame(cells, list(found), ["solved", "solved_std_error"])
