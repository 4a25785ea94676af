"""Which failures of storage may pass, and trying again after them."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pipeline.storage.credentials import without_credentials

T = TypeVar("T")

_RETRY_PAUSES = (0.1, 0.5, 2.0, 5.0)  # seconds
_LASTING_ERRORS = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)
_LASTING_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG}
_NETWORK_ERRORS = {  # by name, as these libraries are optional
    "aiohttp.client_exceptions.ClientError",
    "botocore.exceptions.ConnectionError",
    "botocore.exceptions.HTTPClientError",
    "gcsfs.retry.HttpError",
}


def may_pass(error: BaseException) -> bool:
    """Whether this is a failure of storage or the network that another try could get past."""
    return (
        isinstance(error, OSError)
        and not isinstance(error, _LASTING_ERRORS)
        and error.errno not in _LASTING_CODES
    )


def retried(call: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Make a storage call, and make it again after errors that may pass."""
    for pause in _RETRY_PAUSES:
        try:
            with _network_errors_as_os_errors():
                return call(*args, **kwargs)
        except OSError as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    with _network_errors_as_os_errors():
        return call(*args, **kwargs)


def is_client_error(error: BaseException) -> bool:
    """Whether this is an HTTP or S3 client's own error for a request that failed."""
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(error).mro()}
    return bool(kinds & _NETWORK_ERRORS)


def is_forbidden(error: BaseException) -> bool:
    """Whether this is gcsfs's word for a 403, which is a bare OSError, like a decoder's."""
    return type(error) is OSError and str(error).startswith("Forbidden: ")


@contextmanager
def _network_errors_as_os_errors() -> Iterator[None]:
    """Raise an HTTP or S3 client's errors as ConnectionError.

    fsspec lets its clients' own errors through, which no `except OSError` would catch.
    """
    try:
        yield
    except Exception as error:
        if is_forbidden(error):
            raise PermissionError(errno.EACCES, str(error).partition("\n")[0]) from None
        if is_client_error(error):
            raise ConnectionError(without_credentials(str(error))) from None
        raise
