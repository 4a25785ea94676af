"""The failures that are told in a sentence, without a traceback."""

import shlex


class InputError(ValueError):
    """Bad input or settings. The message names the file, the row or column, and the remedy."""


class OperationalError(RuntimeError):
    """A run cannot go on, through no fault of its input. The message says what to do."""


class ClusterError(OperationalError):
    """The Dask cluster cannot be reached, or cannot do the work."""


def as_flag(flag: str, value: str) -> str:
    """A flag with its value as advice gives it: ready to paste into a shell, whatever the value."""
    return f"{flag} {shlex.quote(value)}"
