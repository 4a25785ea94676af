"""From rows in any order to dense blocks of series, and from their samples to totals.

A series is a (store, item) pair of text ids, observed on integer days. Nothing here knows more of
retail than those three words, so an origin, a destination and a time step serve as well.

    scan      stage each batch of rows once, and take an inventory of ids and days
    layout    find which series exist, and cut them into a grid of blocks
    shuffle   sort the staged rows by block, through storage
    panel     turn a block's rows into dense arrays
    sums      add sample paths up to totals, exactly
    shards    pass such sums through storage, a few totals at a time
    parked    keep objects from one stage to the next
    saved     keep arrays from one run to the next
"""
