"""What reading and writing Delta Lake tables share: the optional library, and its settings."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import fsspec
import fsspec.asyn
from fsspec.implementations.local import LocalFileSystem

from pipeline import s3
from pipeline.errors import InputError
from pipeline.storage import without_credentials

# deltalake has one class for most errors, so only their words tell an outage from a bad table.
_OUTAGE_WORDS = ("error sending request", "Error performing", "timed out", "connection")
_REFUSAL_WORDS = ("403 Forbidden", "401 Unauthorized", "Permission denied")


def require_deltalake(purpose: str) -> ModuleType:
    """Import deltalake, or refuse with the line that installs it. `purpose` begins the message."""
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f'{purpose} needs dlfm\'s `delta` extra: pip install "dlfm[delta]" '
            '(in a clone, ".[delta]"), or pip install deltalake'
        ) from None
    return deltalake


def address(filesystem: fsspec.AbstractFileSystem, path: str) -> tuple[str, dict[str, str]]:
    """The URL and storage options with which deltalake reaches what fsspec calls `path`.

    deltalake has its own S3 client. It finds credentials in AWS's usual ways, and is told the
    rest of what s3fs uses, so that both go to the same store.
    """
    is_local = isinstance(filesystem, LocalFileSystem)
    if found := re.search("%[0-9A-Fa-f]{2}" + "|[#?]" * (not is_local), path):
        raise InputError(
            f"deltalake would look for the Delta table {path} in another place, because of the "
            f"{found[0]!r} in its path. Rename that folder."
        )
    if is_local:
        return Path(path).as_uri(), {}
    if not (url := filesystem.unstrip_protocol(path)).startswith(s3.PREFIXES):
        return url, {}
    client = filesystem.s3.meta
    options = {
        "AWS_REGION": client.region_name.replace("aws-global", "us-east-1"),
        "AWS_ACCESS_KEY_ID": filesystem.key,
        "AWS_SECRET_ACCESS_KEY": filesystem.secret,
        "AWS_SESSION_TOKEN": filesystem.token,
        "AWS_SKIP_SIGNATURE": filesystem.anon and "true",
    }
    if not client.endpoint_url.endswith(".amazonaws.com"):
        options |= {} if filesystem.anon else _resolved_credentials(filesystem)
        options["AWS_ENDPOINT_URL"] = client.endpoint_url
        options["AWS_ALLOW_HTTP"] = client.endpoint_url.startswith("http://") and "true"
    return url, {name: value for name, value in options.items() if value}


def _resolved_credentials(filesystem: fsspec.AbstractFileSystem) -> dict[str, str | None]:
    """Those that s3fs signs with. Given an endpoint, deltalake would not look in a profile."""

    async def resolve() -> Any:
        found = await filesystem.session.get_credentials()
        return found and await found.get_frozen_credentials()

    if filesystem.key or not (keys := fsspec.asyn.sync(filesystem.loop, resolve)):
        return {}
    names = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"
    return dict(zip(names, (keys.access_key, keys.secret_key, keys.token), strict=True))


@contextmanager
def errors_explained(table: str, doing: str) -> Iterator[None]:
    """Raise deltalake's errors as ours: ConnectionError in an outage, and else InputError."""
    from deltalake.exceptions import DeltaError

    try:
        yield
    except Exception as error:
        if not isinstance(error, DeltaError) and type(error) not in (OSError, Exception):
            raise
        text = " ".join(without_credentials(str(error)).split())
        text = re.sub(r"\x1b\[\d+m|↳ ", "", text)[:400].rstrip(".")
        message = f"The Delta table {table} cannot be {doing}: {text}."
        if any(words in text for words in _OUTAGE_WORDS) and not any(
            words in text for words in _REFUSAL_WORDS
        ):
            raise ConnectionError(message) from None
        raise InputError(message) from None
