"""Imported first, and only, by the process that local workers are forked from."""

import gc
import signal

# Ctrl-C reaches every process of the terminal's job. The driver alone decides how to stop.
signal.signal(signal.SIGINT, signal.SIG_IGN)

# Importing makes many objects and no garbage, so frequent collections only slow it.
gc.set_threshold(100_000)
