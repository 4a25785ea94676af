"""Tonight's input and forecast, held against what the state and last night's forecast expect.

    comparison.py   what was found beside what was expected, summed by store on the workers
    verdicts.py     which of those sums are too far apart, as findings
    delivery.py     what the driver can tell alone: ids, the plan's reach, the length of history

`stages/check_tasks.py` makes a block's comparisons. Nothing is published until all are judged.
"""
