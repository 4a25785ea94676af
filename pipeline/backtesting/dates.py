"""The as-of steps of a backtest."""

import numpy as np

from dlfm.retail import Period
from pipeline.errors import InputError
from pipeline.scoring.against import Against, no_match
from pipeline.settings import BacktestSettings

_MOST_DATES = 8


def choose_dates(
    settings: BacktestSettings, period: Period, sold: range, against: Against | None
) -> list[int]:
    """Those that the settings name, or the user's forecasts have, or else that suit the sales.

    Then they lie in the later half of the steps `sold`, and a horizon apart if there is room, so
    that no outcome counts twice.
    """
    horizon, since, until = settings.horizon, settings.from_date, settings.to_date
    first, last = sold.start + (len(sold) - 1) // 2, sold[-1] - horizon
    if against:  # whose dates come before what would suit
        last = min(last, against.steps[-1] - horizon)
        first = max(min(first, last), against.steps.start - 1, sold.start)
    if since:
        first = period.step_of(since) + (period.date_of(period.step_of(since)) < since)
    last = min(period.step_of(until), sold[-1] - 1) if until else max(last, first)
    first = first if since else max(min(first, last), sold.start)
    if not sold.start <= first <= last < sold[-1]:
        if against and not (since or until):
            raise no_match(against, [sold.start, sold[-1]])
        raise InputError(
            f"The sales, {period.date_of(sold[0])} to {period.date_of(sold[-1])}, have no "
            f"{period.unit} to forecast from and a later one to score"
            + (" within --from and --to. Give other dates." if since or until else ". Give more.")
        )

    if against and against.as_of_steps and not settings.every:
        low, high = first if since else sold.start, last if until else sold[-1] - 1
        if not (theirs := [step for step in against.as_of_steps if low <= step <= high]):
            raise no_match(against, [low, high])
        chosen = np.linspace(len(theirs) - 1, 0, min(len(theirs), _MOST_DATES)).round()
        return sorted(theirs[int(at)] for at in chosen)
    span = last - first
    every = settings.every or (horizon if span >= 2 * horizon else max(span // 3, 1))
    if since:
        return [*range(first, last + 1, every)]
    return sorted(range(last, first - 1, -every)[:_MOST_DATES])
