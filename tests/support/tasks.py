"""Tasks for the runners' tests, where workers can import them."""

import errno
import os
import time
import weakref

from pipeline.errors import InputError

_alive = weakref.WeakSet()


class Counted:
    """Knows the most of its kind that any one process held while it was being made."""

    def __init__(self, blocks, most_alive):
        _alive.add(self)
        self.blocks, self.most_alive = blocks, max(most_alive, len(_alive))

    def merge(self, other):
        return Counted(self.blocks + other.blocks, max(self.most_alive, other.most_alive))


def refuse():
    raise InputError("sales.csv, row 7")


def fail_once(marker):
    if not marker.exists():
        marker.touch()
        raise OSError(errno.ECONNRESET, "reset")
    return "second try"


def after(seconds, result):
    time.sleep(seconds)
    return result


def pid(seconds, _):
    return after(seconds, os.getpid())


def refuse_once(mark):
    if not mark.exists():
        mark.touch()
        raise InputError("the first time")
    return "done"
