"""The monitor's findings."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Alerts:
    """What the monitor found, one entry per alert. `observed` and `expected` are units."""

    series: np.ndarray  # an item's position; or a group's, with −1 for the whole store
    step: np.ndarray
    kind: np.ndarray
    log_bayes_factor: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    def take(self, rows: np.ndarray) -> "Alerts":
        """Some of the alerts."""
        return Alerts(*(getattr(self, field.name)[rows] for field in fields(self)))


def collect(
    series: np.ndarray,
    last_step: int,
    found: dict[str, np.ndarray],
    log_bayes_factor: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
) -> Alerts:
    """Alerts from arrays of shape (steps, series). Where kinds overlap, the first one counts."""
    kind = np.select(list(found.values()), range(len(found)), -1)
    step, column = cells = np.nonzero(kind >= 0)
    return Alerts(
        series[column],
        last_step + 1 - len(kind) + step,
        np.array(list(found))[kind[cells]],
        log_bayes_factor[cells],
        observed[cells],
        expected[cells],
    )


def join(parts: list[Alerts]) -> Alerts:
    """The alerts of several parts as one list."""
    names = [field.name for field in fields(Alerts)]
    return Alerts(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
