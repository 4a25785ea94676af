"""How a setting is spelled: as a field, as a flag, or wrongly."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.errors import InputError

# Flags whose field has another name: the repeatable ones, and two words that Python keeps.
_FIELD_OF_FLAG = {
    "level": "levels",
    "covariate": "covariates",
    "column": "columns",
    "from": "from_date",
    "to": "to_date",
}


def flag_name(field: str) -> str:
    """How a field is spelled on the command line."""
    flags = {name: flag for flag, name in _FIELD_OF_FLAG.items()} | {"file": "to"}
    return "--" + flags.get(field, field).replace("_", "-")


def by_field(values: Mapping[str, Any]) -> dict[str, Any]:
    """The same settings under their fields' names, whether given as flags or as fields."""
    keys: dict[str, str] = {}
    for key in values:
        field = _FIELD_OF_FLAG.get(key, key.replace("-", "_"))
        if keys.setdefault(field, key) != key:
            raise InputError(f"{keys[field]!r} and {key!r} are the same setting. Give only one.")
    return {field: values[key] for field, key in keys.items()}


def unknown_setting(name: str, known: Iterable[str]) -> str:
    """The message for a setting that does not exist, with the closest one that does."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"unknown setting {name!r}; " + (f"did you mean {close[0]!r}?" if close else "remove it")
