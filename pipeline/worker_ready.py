"""Imported last, and only, by the process that local workers are forked from."""

import gc
import sys

if "numba" in sys.modules:
    from numba.core.registry import cpu_target

    # Each worker would do this before its first kernel. Here it overlaps the driver's imports.
    cpu_target.target_context.refresh()

gc.freeze()  # a worker's collections then neither visit nor copy what was imported
