"""Keep the credentials in a URL out of messages and records."""

import re

from pipeline import s3
from pipeline.errors import InputError


def without_credentials(text: str) -> str:
    """`text` with the user, password and signed query removed from every URL in it."""
    # Azure's URLs name a container where others have a user: abfss://container@account…
    container = r"(?:(?<=abfs://)|(?<=abfss://)|(?<=\baz://))[a-z0-9$-]+@"
    text = re.sub(rf"(?<=://)(?!{container})(?:[^/\s:@]*:(?!\d+/)\S*|[^/\s]*)@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s=]+=\S*", r"\1", text)


def refuse_keys_in_url(url: str) -> None:
    """Refuse an S3 URL with credentials in it, which s3fs would quote in its errors."""
    if url.startswith(s3.PREFIXES) and without_credentials(url) != url:
        raise InputError(
            f"{without_credentials(url)}: credentials do not go in the URL. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile or a role."
        )
