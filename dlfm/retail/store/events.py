"""M0's effects of events: for each event, that of its own step, its eve and the step after.

Only the few effects that have applied lately are *recent*, and in the filter's dense covariance
(`kernels/events.py`). So time and memory are linear in the number of events. The others keep their
covariance with those that last applied on the same step, or events that coincide would add up.

Of E effects under K settings for A aggregates with p other states, a bank has:

| array | shape | |
| --- | --- | --- |
| `event_mean`, `event_variance` | (E, K, A) | variances are in units of S |
| `event_last` | (E, A) | the step on which each last applied; NaN if it never has |
| `event_covariance` | (·, K, A) | of the pairs that keep theirs, in the order of `_keys` |
| `event_cross` | (recent, p, K, A) | the covariance of the recent ones with the other states |
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from dlfm.kernels.events import Events, Moves
from dlfm.retail.spec import RECENT_EFFECTS, RECENT_STEPS

EVENT_ARRAYS = ("event_mean", "event_variance", "event_last", "event_covariance", "event_cross")

Bank = Mapping[str, np.ndarray]


def new_effects(prior: np.ndarray, p: int, members: int, aggregates: int) -> dict[str, np.ndarray]:
    """Effects that have never been seen, with these variances (E,)."""
    return {
        "event_mean": np.zeros((len(prior), members, aggregates)),
        "event_variance": prior[:, None, None] * np.ones((members, aggregates)),
        "event_last": np.full((len(prior), aggregates), np.nan),
        "event_covariance": np.zeros((0, members, aggregates)),
        "event_cross": np.zeros((0, p, members, aggregates)),
    }


def from_dense(m: np.ndarray, C: np.ndarray, p: int, step: int) -> dict[str, np.ndarray]:
    """The effects after `step`, from a state vector that has them all after its p other states.

    Those that have been seen count as having last applied together.
    """
    is_seen = (C[p:].any(axis=(2, 3)) & ~np.eye(len(m), dtype=bool)[p:]).any(axis=1)
    last = np.where(is_seen, step, np.nan)
    return {
        "event_mean": m[p:],
        "event_variance": np.einsum("eeka->eka", C[p:, p:]).copy(),
        "event_last": last[:, None].repeat(m.shape[-1], axis=1),
        "event_covariance": C[p:, p:][np.divmod(_keys(last, step), max(len(last), 1))],
        "event_cross": C[p:, :p][_is_recent(last, step)],
    }


def with_effects(
    m: np.ndarray, C: np.ndarray, bank: Bank, step: int, effects: np.ndarray, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """The other states' m (p, K, A) and C after `step`, followed by so many slots.

    The first of those hold the `effects`, whose numbers rise, and the rest are empty.
    """
    p, last = len(m), bank["event_last"][:, 0]
    at = p + np.arange(len(effects))
    mean, cov = np.zeros((p + slots, *m.shape[1:])), np.zeros((p + slots, p + slots, *m.shape[1:]))
    mean[:p], mean[at] = m, bank["event_mean"][effects]
    cov[:p, :p], cov[at, at] = C, bank["event_variance"][effects]

    is_recent, label, keys = _layout(last.tobytes(), step)
    i, j = np.nonzero(np.tril(label[effects, None] == label[effects], -1))
    rows = np.searchsorted(keys, effects[i] * len(last) + effects[j])
    cov[at[i], at[j]] = cov[at[j], at[i]] = bank["event_covariance"][rows]
    recent = is_recent[effects]
    cov[at[recent], :p] = bank["event_cross"][is_recent.cumsum()[effects[recent]] - 1]
    cov[:p, at[recent]] = cov[at[recent], :p].swapaxes(0, 1)
    return mean, cov


class Schedule:
    """A bank's effects on their way through T steps, on which `on` (T, E) marks those that apply.

    The recent effects fill the first slots in their own order, so that sums have the same digits
    however the steps are split into updates. The filter changes `events` in place.
    """

    def __init__(self, bank: Bank, prior: np.ndarray, first_step: int, on: np.ndarray) -> None:
        self._bank, (steps, effects) = bank, on.shape
        # Row t of these is as it stands before step t, and the last row after them all.
        self._steps = first_step - 1 + np.arange(steps + 1)
        applied = np.where(on, self._steps[1:, None], np.nan)
        self._last = last = np.fmax.accumulate(np.vstack([bank["event_last"][:, 0], applied]))
        self._recent = recent = _is_recent(last, self._steps[:, None])
        slot = np.where(recent, recent.cumsum(axis=1) - 1, -1)
        self.slots = int(slot.max(initial=-1)) + 1

        t, effect = np.nonzero(recent[1:])
        place, shape = (t, slot[t + 1, effect]), (steps, self.slots)
        self.F, source, priors = np.zeros(shape), np.full(shape, -1), np.ones(shape)
        self.F[place], source[place], priors[place] = on[t, effect], slot[t, effect], prior[effect]

        leaving = _pairs(recent[:-1] & ~recent[1:], last[:-1])
        coming = _pairs(recent[1:] & ~recent[:-1], last[:-1])
        before, self._after = (_keys(last[end], self._steps[end]) for end in (0, -1))
        _, i, j = leaving
        self._keys = np.unique(np.concatenate([before, self._after, (i * effects + j)[i != j]]))
        covariance = np.zeros((effects + len(self._keys), *bank["event_mean"].shape[1:]))
        covariance[:effects] = bank["event_variance"]
        covariance[self._rows(*np.divmod(before, max(effects, 1)))] = bank["event_covariance"]
        lanes = covariance.shape[1] * covariance.shape[2]
        self.events = Events(
            self._moves(*leaving, slot[:-1]),
            source,
            self._moves(*coming, slot[1:]),
            priors,
            bank["event_mean"].reshape(effects, lanes).copy(),
            covariance.reshape(-1, lanes),
        )

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The filter's m and C before the steps. The bank's own C is the whole matrix here."""
        bank, recent = self._bank, np.flatnonzero(self._recent[0])
        return with_effects(bank["m"], bank["C"], bank, self._steps[0], recent, self.slots)

    def learned(self, m: np.ndarray, C: np.ndarray) -> dict[str, np.ndarray]:
        """The bank's arrays, given the filter's m and C after the steps."""
        p, (effects, *lanes) = len(m) - self.slots, self._bank["event_mean"].shape
        mean = self.events.mean.reshape(effects, *lanes)
        covariance = self.events.covariance.reshape(-1, *lanes)
        recent = np.flatnonzero(self._recent[-1])
        i, j = np.tril_indices(len(recent))
        mean[recent] = m[p : p + len(recent)]
        covariance[self._rows(recent[i], recent[j])] = C[p + i, p + j]
        return {
            "m": m[:p],
            "C": C[:p, :p],
            "event_mean": mean,
            "event_variance": covariance[:effects],
            "event_last": self._last[-1][:, None].repeat(lanes[-1], axis=1),
            "event_covariance": covariance[effects + np.searchsorted(self._keys, self._after)],
            "event_cross": C[p : p + len(recent), :p],
        }

    def _rows(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the covariance of effects i ≥ j is while the filter runs."""
        effects = self._last.shape[1]
        return np.where(i == j, i, effects + np.searchsorted(self._keys, i * effects + j))

    def _moves(self, t: np.ndarray, i: np.ndarray, j: np.ndarray, slot: np.ndarray) -> Moves:
        entries = np.column_stack([slot[t, i], slot[t, j], self._rows(i, j)])
        return Moves(entries, np.searchsorted(t, np.arange(len(slot) + 1)))


def _is_recent(last: np.ndarray, step: int | np.ndarray) -> np.ndarray:
    """Which effects (…, E) are recent after a step. Those of one last step all are, or none is."""
    age = np.nan_to_num(step - last, nan=np.inf)
    limit = np.full((*age.shape[:-1], 1), float(RECENT_STEPS))
    if age.shape[-1] > RECENT_EFFECTS:
        limit = np.minimum(limit, np.partition(age, RECENT_EFFECTS)[..., RECENT_EFFECTS, None])
    return np.asarray((age < limit) | (age == 0))


def _keys(last: np.ndarray, step: int) -> np.ndarray:
    """The numbers i E + j, rising, of the effects i > j that keep their covariance after a step."""
    return _layout(last.tobytes(), step)[2]


@lru_cache(maxsize=8)  # many stores have the same events
def _layout(last_steps: bytes, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which effects are recent, labels that are alike where covariance is kept, and `_keys`."""
    last = np.frombuffer(last_steps)
    is_recent = _is_recent(last, step)
    label = np.where(is_recent, step, last)
    _, i, j = _pairs(~np.isnan(last)[None], label[None])
    return is_recent, label, np.sort((i * len(last) + j)[i != j])


def _pairs(chosen: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows t, rising, and the `chosen` (T, E) effects i ≥ j that are one or share a label."""
    t, effect = np.nonzero(chosen)
    order = np.lexsort([labels[t, effect], t])
    t, effect, places = t[order], effect[order], np.arange(len(t))
    is_first = (np.diff(t, prepend=-1) != 0) | (np.diff(labels[t, effect], prepend=np.nan) != 0)
    counts = places - np.maximum.accumulate(places * is_first) + 1
    later = places.repeat(counts)
    earlier = later - (np.arange(len(later)) - (counts.cumsum() - counts)[later])
    return t[later], effect[later], effect[earlier]
