"""Refuse a file that is too large before it takes the machine's memory."""

from lovcli.errors import InputError

MEGABYTE = 2**20


def check_size(name: str, size: int, max_megabytes: float) -> None:
    if size > max_megabytes * MEGABYTE:
        raise InputError(
            f"{name} holds more than {max_megabytes:g} MB of data. Split it, or raise the limit "
            "with --set input.max_megabytes=N."
        )


def check_rows(name: str, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(
            f"{name} has more than {max_rows:,} rows. Split it, or raise the limit with "
            "--set input.max_rows=N."
        )
