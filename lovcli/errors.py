"""The one error that is the user's to mend."""


class InputError(Exception):
    """Bad input, settings or order of steps. The message names the cause and the remedy."""
