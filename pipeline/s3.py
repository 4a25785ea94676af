"""What S3 needs, beyond fsspec's common interface, to handle a great many objects."""

from collections.abc import Sequence
from typing import Any

import fsspec.config

PREFIXES = ("s3://", "s3a://")
_KEYS_PER_REQUEST = 1000  # S3's limit


def options(connections: int) -> dict[str, Any]:
    """The s3fs options for this many connections; botocore keeps ten. The user's own win."""
    theirs = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {"config_kwargs": {"max_pool_connections": connections, **theirs}}


def delete_in_batches(fs: Any, paths: Sequence[str]) -> list[str]:
    """Delete objects of one bucket, and return those that may still be there.

    s3fs's own `rm` reads brackets and stars in a name as a pattern, and hides failures.
    """
    left: list[str] = []
    for start in range(0, len(paths), _KEYS_PER_REQUEST):
        bucket = fs.split_path(paths[start])[0]
        batch = {fs.split_path(path)[1]: path for path in paths[start : start + _KEYS_PER_REQUEST]}
        request = {"Objects": [{"Key": key} for key in batch]}
        try:
            reply = fs.call_s3("delete_objects", Bucket=bucket, Delete=request)
        except OSError:  # not every store takes batches
            reply = {}
        deleted = {entry["Key"] for entry in reply.get("Deleted", [])}
        left += [path for key, path in batch.items() if key not in deleted]
    return left
