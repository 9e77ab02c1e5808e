"""Find the terms that a book leaves blank."""

from dataclasses import replace

import pandas as pd

from lovcli.products.book import Book
from lovcli.risk.universe import Universe


def solve_book(book: Book, universe: Universe) -> tuple[Book, pd.DataFrame]:
    """The book with its unknown terms found, and those by row."""
    if not book.unknowns:
        return book, pd.DataFrame()
    from lovcli.pricing.solver import solve_terms
    from lovcli.risk.book.price import models_of

    solutions = solve_terms(book, models_of(universe))
    cells = [(book.unknowns[row].as_cell(x.value), x.std_error) for row, x in solutions.items()]
    warnings = (*book.warnings, *(text for x in solutions.values() for text in x.warnings))
    book = replace(book, warnings=warnings).solved({row: x.value for row, x in solutions.items()})
    return book, pd.DataFrame(cells, list(solutions), ["solved", "solved_std_error"])
