"""The ways in: the `dlfm` command and the Prefect flows."""

import os

from dlfm.namesakes import give_way

# Prefect reports usage to its vendor unless told otherwise, and reads these when it is imported.
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("DO_NOT_TRACK", "1")

give_way(__name__)
