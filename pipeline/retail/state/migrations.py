"""Open the states of earlier formats. They are changed in memory only, never on disk.

| format | what it added |
| --- | --- |
| 1 | the first release: daily steps |
| 2 | the `timing`, and the `last_tick` of the saved cells |
"""

from typing import Any

from pipeline.retail.timing import Timing

FORMAT_VERSION = 2


def _from_format_1(manifest: dict[str, Any]) -> dict[str, Any]:
    renamed = {"first_day": "first_tick", "as_of_day": "as_of", "checkpoint_day": "checkpoint_step"}
    manifest = {renamed.get(key, key): value for key, value in manifest.items()}
    return manifest | {"timing": Timing().for_record(), "last_tick": manifest["as_of"]}


MIGRATIONS = {1: _from_format_1}  # each gives a manifest of the present format
