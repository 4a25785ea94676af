"""The package `pipeline`, under a name that no other code has. See `dlfm.namesakes`."""

from dlfm.namesakes import load_under_dlfm

load_under_dlfm(__name__)
