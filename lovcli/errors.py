"""What is wrong with an input, and users' text as it is safe to show in a message."""


class InputError(Exception):
    """Bad input, settings or order of steps. The message names the cause and the remedy."""


def printable(text: str) -> str:
    """Spell out control characters, which could move the cursor or forge a line."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )
