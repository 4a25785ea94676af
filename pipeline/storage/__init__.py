"""Files on a local disk or an object store, behind one small interface."""

from pipeline.storage.credentials import refuse_keys_in_url, without_credentials
from pipeline.storage.folder import Folder, Receipt
from pipeline.storage.retries import is_client_error, is_forbidden, may_pass, retried
from pipeline.storage.threads import for_each, read_ahead

__all__ = [
    "Folder",
    "Receipt",
    "for_each",
    "is_client_error",
    "is_forbidden",
    "may_pass",
    "read_ahead",
    "refuse_keys_in_url",
    "retried",
    "without_credentials",
]
