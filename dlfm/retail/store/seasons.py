"""M0's memory of last year, and of the days of the month.

The chain remembers its log totals, net of weekdays, events and prices. A store takes the chain's
memory as regressors, and itself remembers only how it differed from the chain. So a store gains
from all the others' years, and a new one starts with them.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dlfm.kernels.records import from_triangle, to_triangle
from dlfm.retail.memory import causal_span, history_length, recall_months, recall_years
from dlfm.retail.period import Period
from dlfm.retail.spec import DRIFT_SIZE, MONTHS_KEPT, PARTS, YEARS_KEPT, Spec
from dlfm.retail.store.bank import BANK_ARRAYS, Filtered, filter_bank
from dlfm.retail.store.design import AggregateDesign

_EXPLAINED = [PARTS.index(part) for part in ("weekly", "calendar", "pricing")]


def new_memory(period: Period, aggregates: int) -> dict[str, np.ndarray]:
    """Histories (steps, A) with nothing in them: of the net log totals, and of the plain ones."""
    months = period.steps(31 * (MONTHS_KEPT + 1))
    return {
        "years": np.full((history_length(period.length), aggregates), np.nan),
        "months": np.full((months, aggregates), np.nan),
    }


def recall(
    spec: Spec, years: np.ndarray, months: np.ndarray, last: int, steps: np.ndarray
) -> dict[str, np.ndarray]:
    """The memory's regressors (·, T, A) for `steps`, by block, from histories up to `last`."""
    if not spec.model.memory:
        return {}
    period = spec.period
    years_back = period.years_before(steps, np.arange(1, YEARS_KEPT + 1)) - (last + 1 - len(years))
    repeated, broad, sharp = recall_years(years, years_back, period.length)
    broad *= broad**2 / (broad**2 + DRIFT_SIZE**2)
    regressors = {"last years": np.stack([repeated, broad, sharp])}
    if "week" in period.seasons:
        after = max(steps.max(initial=last) - last, 0)  # `months` may run on past `last`
        regressors["paydays"] = recall_months(period, months, last + after, steps)[None]
    return regressors


def filter_with_memory(
    design: AggregateDesign,
    arrays: dict[str, np.ndarray],
    first_step: int,
    effects: np.ndarray,
    log_total: np.ndarray,
    regressors: dict[str, np.ndarray],
    chain_net: np.ndarray,
) -> tuple[dict[str, np.ndarray], Filtered, np.ndarray, np.ndarray]:
    """`filter_bank`, some months at a time, since what it learns is recalled later.

    Gives the bank with the new histories, what it made of each step, the net log totals (T, A), and
    what had repeated in earlier years (T, A).
    """
    arrays = {name: arrays[name] for name in (*BANK_ARRAYS, "years", "months")}
    kept, twin = _distinct([log_total, chain_net, *regressors.values(), *arrays.values()])
    arrays, regressors = _take(arrays, kept), _take(regressors, kept)
    log_total, chain_net = log_total[:, kept], chain_net[:, kept]
    arrays["C"] = from_triangle(arrays["C"])

    years, months, parts, kept_steps = arrays["years"], arrays["months"], [], []
    steps, span = first_step + np.arange(len(effects)), causal_span(design.spec.period.length)
    for low in range(0, max(len(steps), 1), span):
        some = slice(low, low + span)
        months = np.vstack([months, log_total[some]])
        last = first_step + low - 1
        own = {block: values[:, some] for block, values in regressors.items()}
        own |= recall(design.spec, years, months, last, steps[some])
        arrays, filtered = filter_bank(
            design, arrays, first_step + low, effects[some], log_total[some], own
        )
        net = log_total[some] - sum(filtered.part_mean[:, part] for part in _EXPLAINED)
        years = np.vstack([years, net - chain_net[some]])[-len(years) :]
        months = months[len(net) :]
        parts.append(filtered)
        kept_steps.append((net, repeated_of(own, net.shape)))
    filtered, parts = Filtered(*map(np.concatenate, zip(*parts, strict=True))), []
    arrays |= {"C": to_triangle(arrays["C"]), "years": years, "months": months}
    net, repeated = np.concatenate(kept_steps, axis=1)[..., twin]
    return _take(arrays, twin), filtered.of(twin), net, repeated


def repeated_of(regressors: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Of `recall`'s regressors, what has repeated; zeros of this shape without a memory."""
    return regressors["last years"][0] if "last years" in regressors else np.zeros(shape)


def _distinct(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The aggregates that differ from the one before, and each aggregate's place among them.

    A store's only group is the same as its total, and need not be filtered again.
    """
    differs = np.arange(arrays[0].shape[-1]) == 0
    for array in arrays:
        if not differs.all():
            bits = array.reshape(-1, len(differs)).view(np.int64)  # so that NaN equals NaN
            differs[1:] |= (bits[:, 1:] != bits[:, :-1]).any(axis=0)
    return np.flatnonzero(differs), differs.cumsum() - 1


def _take(arrays: dict[str, np.ndarray], aggregates: np.ndarray) -> dict[str, np.ndarray]:
    return {name: array.take(aggregates, axis=-1) for name, array in arrays.items()}


def recall_ahead(
    spec: Spec, stores: Sequence[dict[str, np.ndarray]], steps: np.ndarray
) -> list[dict[str, np.ndarray]]:
    """`recall` for the steps that follow a state, for the arrays of each store."""
    years, months = (np.hstack([own[name] for own in stores]) for name in ("years", "months"))
    unknown = np.full((len(steps), months.shape[1]), np.nan)
    recalled = recall(spec, years, np.vstack([months, unknown]), steps[0] - 1, steps)
    edges = np.cumsum([0, *(own["years"].shape[1] for own in stores)])
    return [_take(recalled, np.arange(*ends)) for ends in pairwise(edges)]
