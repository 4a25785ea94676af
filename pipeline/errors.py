"""The failures that are told in a sentence, without a traceback."""

import re
import shlex


class InputError(ValueError):
    """Bad input or settings. The message names the file, the row or column, and the remedy."""

    code = "bad-input"  # for schedulers: see `failure_code`


class LateSales(InputError):
    """The sales have not arrived, so the same command may well work later."""

    code = "sales-late"


class StrictStop(InputError):
    """`--strict` met a warning."""

    code = "strict"


class OperationalError(RuntimeError):
    """A run cannot go on, through no fault of its input. The message says what to do."""

    code = "operational"


class ClusterError(OperationalError):
    """The Dask cluster cannot be reached, or cannot do the work."""

    code = "cluster"


def failure_code(error: BaseException) -> str:
    """What kind of failure an error is. Codes are public: add to them, but rename none."""
    if isinstance(error, InputError | OperationalError):
        return error.code
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    # botocore's errors (no credentials, no connection) are not OSErrors.
    is_storage = isinstance(error, OSError) or type(error).__module__.startswith("botocore.")
    return "storage" if is_storage else "internal"


def as_flag(flag: str, value: str) -> str:
    """A flag with its value as advice gives it: ready to paste into a shell, whatever the value."""
    if "\n" in value:  # a message is one line, and bash and zsh read this form
        return flag + " $'" + re.sub(r"([\\'])", r"\\\1", value).replace("\n", r"\n") + "'"
    return f"{flag} {shlex.quote(value)}"
