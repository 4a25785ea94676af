"""M0's effects of events: for each event, that of its own step, its eve and the step after.

The filter sums those of a step in one state (`kernels/events.py`). Effects that were last in that
sum together keep their covariance, so that events which always coincide do not add up. All others
are uncorrelated, which makes time and memory linear in the number of events.

Of E effects under K settings for A aggregates, a bank has:

| array | shape | |
| --- | --- | --- |
| `event_mean`, `event_variance` | (E, K, A) | variances are in units of S |
| `event_last` | (E, A) | the step on which each was last in the sum; NaN if it never was |
| `event_covariance` | (·, K, A) | of the pairs with the same last step, ordered as by `_keys` |
"""

from collections.abc import Mapping

import numpy as np

from dlfm.kernels.events import Events

EVENT_ARRAYS = ("event_mean", "event_variance", "event_last", "event_covariance")


def new_effects(prior: np.ndarray, members: int, aggregates: int) -> dict[str, np.ndarray]:
    """Effects that have never been seen, with these variances (E,)."""
    return {
        "event_mean": np.zeros((len(prior), members, aggregates)),
        "event_variance": prior[:, None, None] * np.ones((members, aggregates)),
        "event_last": np.full((len(prior), aggregates), np.nan),
        "event_covariance": np.zeros((0, members, aggregates)),
    }


def from_dense(m: np.ndarray, C: np.ndarray, step: int) -> dict[str, np.ndarray]:
    """Effects after `step` with the means (E, K, A) and all of the covariance (E, E, K, A)."""
    is_correlated = (C.any(axis=(2, 3)) & ~np.eye(len(m), dtype=bool)).any(axis=1)
    last = np.where(is_correlated, step - 1.0, np.nan)
    return {
        "event_mean": m,
        "event_variance": np.einsum("eeka->eka", C).copy(),
        "event_last": last[:, None].repeat(m.shape[-1], axis=1),
        "event_covariance": C[np.divmod(_keys(last), max(len(m), 1))],
    }


def covariance_of(bank: Mapping[str, np.ndarray], effects: np.ndarray) -> np.ndarray:
    """The covariance (n, n, K, A) of n effects, whose numbers rise."""
    variance, last = bank["event_variance"], bank["event_last"][:, 0]
    C = np.zeros((len(effects), len(effects), *variance.shape[1:]))
    C[np.diag_indices(len(effects))] = variance[effects]
    later, earlier = np.nonzero(np.tril(last[effects, None] == last[effects], -1))
    if len(later):
        rows = np.searchsorted(_keys(last), effects[later] * len(last) + effects[earlier])
        C[later, earlier] = C[earlier, later] = bank["event_covariance"][rows]
    return C


class Schedule:
    """A bank's effects on their way through T steps, of which `on` (T, E) marks those that apply.

    The filter updates `for_filter` in place, and `learned` then gives the bank's new arrays.
    """

    def __init__(
        self, bank: Mapping[str, np.ndarray], prior: np.ndarray, steps: np.ndarray, on: np.ndarray
    ) -> None:
        effects, members, aggregates = self._shape = bank["event_mean"].shape
        last = bank["event_last"][:, 0]
        # A step without events keeps the sum of the one before, and can still tell of it.
        on = np.vstack([last == (steps[0] - 1 if len(steps) else np.nan), on])
        summed = on[np.maximum.accumulate(np.arange(len(on)) * on.any(axis=1))]
        lasts = np.fmax.accumulate(np.vstack([last, np.where(summed[1:], steps[:, None], np.nan)]))
        self._last = lasts[-1]

        t, effect = np.nonzero(summed[1:])
        later, earlier = _pairs_in_runs(t)
        t, i, j = t[later], effect[later], effect[earlier]
        saved, keys = _keys(last), i * effects + j
        self._keys = np.union1d(saved, keys[i != j])
        # The variances come first, and then a row for each key.
        covariance = np.zeros((effects + len(self._keys), members, aggregates))
        covariance[:effects] = bank["event_variance"]
        covariance[effects + np.searchsorted(self._keys, saved)] = bank["event_covariance"]
        row = np.where(i == j, i, effects + np.searchsorted(self._keys, keys))
        self.for_filter = Events(
            np.column_stack([i, j, row, lasts[t, i] == lasts[t, j]]),
            np.searchsorted(t, np.arange(len(steps) + 1)),
            (summed[1:] != summed[:-1]).any(axis=1),
            prior,
            bank["event_mean"].reshape(effects, members * aggregates).copy(),
            covariance.reshape(-1, members * aggregates),
        )

    def learned(self) -> dict[str, np.ndarray]:
        """The bank's arrays after these steps."""
        effects, members, aggregates = self._shape
        covariance = self.for_filter.covariance.reshape(-1, members, aggregates)
        rows = effects + np.searchsorted(self._keys, _keys(self._last))
        return {
            "event_mean": self.for_filter.mean.reshape(self._shape),
            "event_variance": covariance[:effects],
            "event_last": self._last[:, None].repeat(aggregates, axis=1),
            "event_covariance": covariance[rows],
        }


def _keys(last: np.ndarray) -> np.ndarray:
    """The numbers i E + j, rising, of the effects i > j that have the same `last` step (E,)."""
    seen = np.argsort(last, kind="stable")[: np.count_nonzero(~np.isnan(last))]
    i, j = (seen[places] for places in _pairs_in_runs(last[seen]))
    return np.sort((i * len(last) + j)[i != j])


def _pairs_in_runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each place in some sorted labels with itself, and then with each earlier one of its label."""
    places = np.arange(len(labels))
    counts = places - np.searchsorted(labels, labels) + 1
    later = places.repeat(counts)
    return later, later - (np.arange(len(later)) - (counts.cumsum() - counts)[later])
