"""Refuse a file that is too large before it takes the machine's memory."""

from lovcli.errors import InputError
from lovcli.market.tables.cells import Cell

MEGABYTE = 2**20
MOST_COLUMNS = 2000
"""Every cell of the first rows is tried as a header, which is slow."""

# What a cell costs in time and memory, in cells of a chain that is delimited text.
BY_ROW, IN_JSON, IN_WORKBOOK = 4, 5, 10
# Real chains and histories pack by a factor of 3 to 30. Rows that repeat pack by several hundred.
_MOST_PACKING, _ANY_PACKING = 100, 2 * MEGABYTE


def check_size(name: str, size: int, max_megabytes: float) -> None:
    if size > max_megabytes * MEGABYTE:
        raise InputError(
            f"{name} holds more than {max_megabytes:g} MB of data. Split it, or raise the limit "
            "with --set input.max_megabytes=N."
        )


def check_packing(name: str, size: int, packed: int) -> None:
    if size > max(_MOST_PACKING * packed, _ANY_PACKING):
        raise InputError(
            f"{name} unpacks to more than {_MOST_PACKING} times its size, so it holds little but "
            "repeats. If it is the right file, give it as plain CSV or JSON."
        )


def check_rows(name: str, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"{name} has more than {max_rows:,} rows. Split it, or raise the limit with "
            "--set input.max_rows=N."
        )


def check_cells(name: str, cells: int, max_cells: int, cost: int = 1) -> None:
    if cells * cost > max_cells:
        share = f", where each of these counts as {cost}" * (cost > 1)
        raise InputError(
            f"{name} has more than {max_cells // cost:,} cells. Split it, or raise the limit with "
            f"--set input.max_cells=N{share}."
        )


def narrowed(cells: list[Cell], name: str) -> list[Cell]:
    """A row without the empty cells, past the last column allowed, that a spreadsheet may save."""
    if any(cell not in (None, "") for cell in cells[MOST_COLUMNS:]):
        check_columns(name, len(cells))
    return cells[:MOST_COLUMNS]


def check_columns(name: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{name} has more than {MOST_COLUMNS:,} columns. Save only those that are needed."
        )
