"""On which steps a store traded, judged only by the steps before.

A step without sales is a closure in a store that sells plenty nearly always, and a real zero in any
other. A weekday is shut once its silence is too long to be chance.
"""

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.retail.period import Period
from dlfm.retail.spec import (
    BUSY_UNITS,
    CLOSED_DOWN_DAYS,
    REGULAR_SHARE,
    SHUT_EVIDENCE,
    STRAY_FROM_UNITS,
    STRAY_SHARE,
    TRADE_DISCOUNT,
    WEEKDAY_DISCOUNT,
)

OPEN, SHUT, SILENT, UNKNOWN = range(4)  # the verdicts; SHUT was to be expected, SILENT was not

# Rows of the habits, whose columns are weekdays; the last row holds the store's own numbers.
_TRADED, _SEEN, _SHUT_EVIDENCE, _STORE = range(4)
_UNITS, _TRADING_STEPS, _SILENT_RUN, _IDLE_RUN = range(4)


def new_habits() -> np.ndarray:
    """What is known of a store's trading before its first step."""
    return np.zeros((4, 7))


def judge_steps(
    period: Period,
    habits: np.ndarray,
    first_step: int,
    units: np.ndarray,
    announced: np.ndarray,
    least_share: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The new habits, and each step's verdict. `units` (T,) is NaN where no demand is known.

    `announced` marks the closures in the calendar. No weekday is taken as shut unless there is
    trade on `least_share` of the other days.
    """
    habits, verdict = habits.copy(), np.empty(len(units), np.int64)
    weekdays = plain(period.weekday(first_step + np.arange(len(units))), np.int64)
    discount, closed = period.discount(TRADE_DISCOUNT), plain(announced, bool)
    _judge(
        habits,
        weekdays,
        period.steps_per_week,
        discount,
        plain(units),
        closed,
        least_share,
        verdict,
    )
    return habits, verdict


def judge_aggregates(
    period: Period, habits: np.ndarray, first_step: int, units: np.ndarray, announced: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`judge_steps` for a store and then its groups, along the last axis of `habits` and `units`.

    While its store is open, a group is shut on weekdays of its own, as a counter or a licence
    may be. Any other step without its sales is a real zero.
    """
    state, of_store = judge_steps(period, habits[..., 0], first_step, units[:, 0], announced)
    judged = [(state, of_store)]
    for a in range(1, units.shape[1]):
        state, own = judge_steps(
            period, habits[..., a], first_step, units[:, a], of_store != OPEN, REGULAR_SHARE
        )
        judged.append(
            (state, np.where(of_store != OPEN, of_store, np.where(own == SHUT, SHUT, OPEN)))
        )
    new_states, verdicts = zip(*judged, strict=True)
    return np.stack(new_states, axis=-1), np.stack(verdicts, axis=-1)


def expect_shut(period: Period, habits: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Whether each aggregate will be shut on these steps (steps, A). Groups follow their store."""
    shut = habits[_SHUT_EVIDENCE, period.weekday(steps)] >= SHUT_EVIDENCE
    closed_down = habits[_STORE, _SILENT_RUN, 0] >= period.steps(CLOSED_DOWN_DAYS)
    return np.asarray(shut | shut[:, :1] | closed_down)


@kernel
def _judge(
    habits: np.ndarray,
    weekdays: np.ndarray,
    week: int,
    discount: float,
    units: np.ndarray,
    announced: np.ndarray,
    least_share: float,
    verdict: np.ndarray,
) -> None:
    traded, seen = habits[_TRADED], habits[_SEEN]
    evidence, own = habits[_SHUT_EVIDENCE], habits[_STORE]
    for t, weekday in enumerate(weekdays):
        if announced[t] or np.isnan(units[t]):
            verdict[t] = SHUT if announced[t] else UNKNOWN
            continue
        other_traded = other_seen = best = 0.0
        for other in range(week):
            if (other != weekday or week == 1) and evidence[other] < SHUT_EVIDENCE:
                other_traded += traded[other]
                other_seen += seen[other]
                best = max(best, traded[other] / (seen[other] + 1))
        share = other_traded / (other_seen + 0.5)
        typical = own[_UNITS] / max(own[_TRADING_STEPS], 1.0)
        busy = share >= REGULAR_SHARE and typical >= BUSY_UNITS
        few = typical >= STRAY_FROM_UNITS and units[t] < STRAY_SHARE * typical
        trading = units[t] > 0 and not (busy and few and own[_SILENT_RUN] < week)

        if trading:
            verdict[t] = OPEN
            counted = min(units[t], 10 * typical + BUSY_UNITS) if typical else units[t]
            own[_UNITS] = discount * own[_UNITS] + counted
            own[_TRADING_STEPS] = discount * own[_TRADING_STEPS] + 1
            own[_SILENT_RUN] = own[_IDLE_RUN] = 0
            evidence[weekday] = max(evidence[weekday] - 0.75 * SHUT_EVIDENCE, 0.0)
        elif evidence[weekday] >= SHUT_EVIDENCE:
            verdict[t] = SHUT
            own[_IDLE_RUN] += 1
            evidence[weekday] = 2 * SHUT_EVIDENCE  # one exceptional opening will not undo the habit
            continue
        else:
            verdict[t] = SILENT if busy or own[_SILENT_RUN] > 0 else OPEN
            own[_SILENT_RUN] += verdict[t] == SILENT
            own[_IDLE_RUN] += 1
            if own[_SILENT_RUN] > 3:
                continue  # a long closure says nothing of the store's habits
            if traded[weekday] == 0 and best >= REGULAR_SHARE:
                share = max(share, best)  # as for a stall that opens on market days only
            if own[_IDLE_RUN] < week and share >= least_share:
                evidence[weekday] -= np.log1p(-min(share, 0.97))
        traded[weekday] = WEEKDAY_DISCOUNT * traded[weekday] + trading
        seen[weekday] = WEEKDAY_DISCOUNT * seen[weekday] + 1
