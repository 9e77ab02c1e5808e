"""Text from outside, made safe for a terminal or a log."""


def printable(text: str) -> str:
    """Spell out control characters, which could move the cursor or forge a line."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )
