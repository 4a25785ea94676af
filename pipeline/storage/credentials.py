"""Keep the credentials in a URL out of messages and records."""

import re

from pipeline import s3
from pipeline.errors import InputError

# PostgreSQL's user and options say where to connect, and are no secret.
_POSTGRESQL = r"(?<=postgresql://)|(?<=postgres://)"
_POSTGRESQL_PASSWORD = re.compile(
    rf"(?:{_POSTGRESQL})(?P<user>[^/\s:]*):(?!\d+(?:[/?#,\s]|$))[^@\n]*@(?:[^\s?#]*@)?"
)
_PASSWORD_OPTION = re.compile(r"([?&])(?:ssl)?password=[^&#\s]*(&?)")


def without_credentials(text: str) -> str:
    """`text` with the user, password and signed query removed from every URL in it."""
    if "postgres" in text:
        text = _POSTGRESQL_PASSWORD.sub(r"\g<user>@", text)
        for _ in range(2):
            text = _PASSWORD_OPTION.sub(lambda found: found[1] * bool(found[2]), text)
    # Azure's URLs name a container where others have a user: abfss://container@account…
    container = r"(?:(?<=abfs://)|(?<=abfss://)|(?<=\baz://))[a-z0-9$-]+@"
    start = rf"(?<=://)(?!{_POSTGRESQL})"
    text = re.sub(rf"{start}(?!{container})(?:[^/\s:@]*:(?!\d+/)\S*|[^/\s]*)@", "", text)
    return re.sub(rf"({start}[^\s?]*)\?[^\s=]+=\S*", r"\1", text)


def refuse_keys_in_url(url: str) -> None:
    """Refuse an S3 URL with credentials in it, which s3fs would quote in its errors."""
    if url.startswith(s3.PREFIXES) and without_credentials(url) != url:
        raise InputError(
            f"{without_credentials(url)}: credentials do not go in the URL. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile or a role."
        )
