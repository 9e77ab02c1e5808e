"""How each way of ending becomes one message and an exit status."""

import signal
import sys
import traceback
from collections.abc import Container, Iterator
from contextlib import contextmanager
from enum import IntEnum

from lovcli.cli.signals import Signalled
from lovcli.errors import InputError, printable


class Exit(IntEnum):
    """The statuses that scripts rely on. A signal gives 128 plus its number, as in a shell."""

    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    MISSED_FIT = 3


def worst_status(statuses: Container[str]) -> Exit:
    """Of a command that runs many chains, from how each of them ended."""
    worst_first = {"fault": Exit.FAULT, "refused": Exit.BAD_INPUT, "missed": Exit.MISSED_FIT}
    return next((code for status, code in worst_first.items() if status in statuses), Exit.DONE)


@contextmanager
def exit_statuses() -> Iterator[None]:
    """End the program properly on any failure or interruption."""
    try:
        yield
    except InputError as error:
        say(f"error: {error}")
        raise SystemExit(Exit.BAD_INPUT) from None
    except KeyboardInterrupt as error:
        say("Interrupted. The same command resumes from here.")
        number = error.number if isinstance(error, Signalled) else signal.SIGINT
        raise SystemExit(128 + number) from None
    except Exception as error:
        # The pipeline adds a note when it has put the traceback in a log file.
        logged = hasattr(error, "__notes__")
        lines = traceback.format_exception_only(error) if logged else [traceback.format_exc()]
        say(f"error: this is a fault in lovcli.\n{''.join(lines).rstrip()}")
        raise SystemExit(Exit.FAULT) from None


def say(text: str) -> None:
    """Write plain lines to standard error."""
    print("\n".join(printable(line) for line in text.split("\n")), file=sys.stderr)
