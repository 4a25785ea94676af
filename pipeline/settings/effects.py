"""What a setting affects, which decides where it is saved and what it is compared with."""

from enum import Enum, auto


class Affects(Enum):
    """The mark on each setting of a job, as in `seed: Annotated[int, Affects.FORECAST]`."""

    SOURCE = auto()  # where an input table is, which every worker must be able to read
    INPUT = auto()  # which rows count and how they are read; what was read is saved and hashed
    LEARNING = auto()  # a state cannot be continued under another value
    FORECAST = auto()  # the forecast tables, but not what is learned
    ORDERS = auto()  # the orders alone
    LAYOUT = auto()  # how a state is divided: into blocks, and at its checkpoint
    NOTHING = auto()  # of the results: where they go, where the work runs, whether it stops
