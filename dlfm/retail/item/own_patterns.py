"""A series' own effects, regime and trend, beside its group's: `patterns/` on its record."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dlfm.kernels.jit import kernel, plain
from dlfm.kernels.lanes import WIDTH, where
from dlfm.kernels.memory import load, store
from dlfm.retail.keys import KEYS, NO_KIND, dated_kinds, first_kinds, key_numbers
from dlfm.retail.patterns import levels
from dlfm.retail.patterns import records as rows
from dlfm.retail.patterns.following import follow
from dlfm.retail.patterns.kinds import OWN, Kinds
from dlfm.retail.patterns.records import Memory, Model, Observed, new_memory
from dlfm.retail.spec import Spec

# The regressors, and their rows of the patterns. The first four add up to the block "own pattern".
OWN_PATTERN = ("own weekday", "own event", "own season", "own dip")
_ROWS = {name: row for row, name in enumerate(OWN_PATTERN)} | {
    "last year": rows.LAST_YEAR,
    "expected": rows.LEVEL,
    "drift": rows.SLOPE,
    "drift sd": rows.SLOPE_SD,
    "variance": rows.VARIANCE,
}
BY_KIND, BY_STEP = ("weekday", "after promotion"), ("event", "date")  # how pooled keys are lent


class Priors(NamedTuple):
    """What is believed of N series before their own sales."""

    effects: Mapping[str, np.ndarray]  # by key: of each of its kinds, or else of each step (·, N)
    rates: np.ndarray  # (4, N): of the regimes

    @classmethod
    def usual(cls, spec: Spec, series: int) -> "Priors":
        """Those of series that borrow nothing. A long step hides the brief outages."""
        p = spec.parameters
        daily = np.array([p.outage_rate, p.return_rate, p.relisting_rate, p.delisting_rate])
        return cls({}, np.outer(1 - (1 - daily) ** spec.period.length**0.7, np.ones(series)))


def new_patterns(spec: Spec) -> Memory:
    """A record's fields, before its first step."""
    kinds, keys = first_kinds(spec.item_keys)[""], len(spec.item_keys)
    return new_memory(spec.parameters, spec.bins, kinds, keys, len(spec.covariates))


def rarest_event(events: np.ndarray) -> np.ndarray:
    """Of each step's events (T, ·) that a series has room for, the one that first came last."""
    return np.where(events < KEYS["event"].kinds, events, NO_KIND).max(axis=1).astype(np.float32)


def follow_items(
    spec: Spec,
    items: np.ndarray,
    first_step: int,
    sales: Observed,
    event: np.ndarray,
    priors: Priors | None = None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The DGLMs' regressors (·, T, n) by name, and the chance (T, n) that each was on sale.

    `event` (T, n) is from `rarest_event`. The steps ahead come with `priors`. The others move
    `items` on, in place.
    """
    p, learns, steps = spec.parameters, priors is None, range(first_step, first_step + len(event))
    priors = priors or Priors.usual(spec, len(items))
    regressors = {"price": sales.regressors[:1], "covariates": sales.regressors[1:]}
    sales = Observed(*(plain(cells, np.float32) for cells in sales))
    since, dip = items["promotion"].T.astype(np.float32, order="C"), np.empty_like(sales.units)
    _after_promotion(sales.regressors, p.promotion, spec.period.length, since, dip)
    used, kinds = _kinds(spec, steps, {"after promotion": dip, "event": event}, priors)
    fields = {name: items[name] for name in Memory._fields} | {
        "kinds": items["kinds"].take(used, 1)
    }
    memory = Memory(*(np.moveaxis(field, 0, -1).copy() for field in fields.values()))
    if not spec.model.own_patterns:  # then only a silence of months is a sign of anything
        p = p._replace(odd_zero=1 - p.slowest_rate)
    model = Model(p, spec.bins, p.series_discount, spec.model.own_patterns, learns)
    rates, nothing = priors.rates.astype(np.float32), np.empty((0, 0, 0), np.float32)
    found = follow(model, memory, first_step, sales, kinds, rates, nothing)
    if learns:
        items["promotion"] = since.T
        for name, array in memory._asdict().items():
            items[name][:, used if name == "kinds" else slice(None)] = np.moveaxis(array, -1, 0)
    else:
        found[rows.VARIANCE] += found[rows.SLOPE_SD].cumsum(axis=0) ** 2
    if spec.model.own_patterns:
        regressors |= {name: found[row, None] for name, row in _ROWS.items()}
        regressors["launch"] = launch_regressor(spec, items, steps)[None]
    return regressors, found[rows.ON_SALE]


def launch_regressor(spec: Spec, items: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """From 0 at a series' launch to −1 once it has settled (T, n); 0 if it was there all along."""
    pace = spec.period.length / spec.parameters.launch_days
    age = np.array(steps, np.float32)[:, None] - items["launched_on"].astype(np.float32)
    return np.asarray(np.exp(-pace * np.maximum(age, 0)) - 1)


def comeback_chance(spec: Spec, items: np.ndarray, steps: range) -> np.ndarray:
    """The least chance of a sale (H, N), in a series that has twice begun on the same date.

    It sells again as in its last spell. Seasons, by the week, are too coarse for a day a year.
    """
    kept = items["running"][:, [levels.BACK_BEFORE, levels.BACK_ON, levels.SALES_SINCE]]
    before, began, sales = kept.T.astype(int)
    start, length = spec.period.a_year_after(began), np.maximum(items["last_sale"] - began + 1, 1)
    is_due = (spec.period.a_year_after(before) == began) & (start >= steps.start)
    since = np.array(steps)[:, None] - start
    chance = spec.model.own_patterns * is_due * spec.parameters.comeback * sales / length
    return np.asarray(chance * ((since >= 0) & (since < length)))


def _kinds(
    spec: Spec, steps: range, own: Mapping[str, np.ndarray], priors: Priors
) -> tuple[np.ndarray, Kinds]:
    """The kinds that these steps use, as only those are taken out of the records; and the steps'.

    `own` has the kinds (T, n) of the keys that do not follow from the date.
    """
    names, shape = spec.item_keys, own["event"].shape
    starts, dated = first_kinds(names), dated_kinds(spec.period, names, steps).T
    own = {name: kind for name, kind in own.items() if name in names}
    runs = [starts[name] + np.arange(1 + int(own[name].max(initial=NO_KIND))) for name in own]
    used = np.unique(np.concatenate([dated[dated != NO_KIND], *runs]))
    shared = np.where(dated == NO_KIND, NO_KIND, np.searchsorted(used, dated))
    own_kinds = np.empty((len(own), *shape), np.float32)
    for i, (name, kind) in enumerate(own.items()):
        shared[names.index(name)] = OWN - i
        own_kinds[i] = kind + (kind >= 0) * np.float32(np.searchsorted(used, starts[name]))
    parents = np.zeros((len(names) * bool(priors.effects), *shape), np.float32)
    for name, effects in priors.effects.items():
        row = names.index(name)
        kind = own[name].astype(int) if name in own else dated[row, :, None] - starts[name]
        parents[row] = effects if name in BY_STEP else np.take_along_axis(effects, kind, axis=0)
    numbers, no_rest = (
        key_numbers(names, spec.parameters.series_share),
        np.full(len(steps), NO_KIND),
    )
    return used, Kinds(
        np.arange(len(names)), numbers, plain(shared, np.int64), own_kinds, parents, no_rest
    )


@kernel
def _after_promotion(
    regressors: np.ndarray, cut: float, days: float, since: np.ndarray, kind: np.ndarray
) -> None:
    """Fill each step's `kind` (T, n) after a promotion: a price cut, or a rise of the covariates.

    `since` (2, n) has the steps since the last one ended, and the covariates' last sum, in place.
    """
    for first in range(0, since.shape[1], WIDTH):
        steps, before = load(since, (0, first)), load(since, (1, first))
        for t in range(len(kind)):
            now = 0 * before
            for c in range(1, len(regressors)):
                now += load(regressors, (c, t, first))
            steps = where(now < before - 0.5, 1.0, where(now > before + 0.5, np.inf, steps + 1))
            steps, before = where(load(regressors, (0, t, first)) < -cut, 0.0, steps), now
            own = where(days * steps > 7, 2.0, where(days * steps > 3, 1.0, 0 * now))
            store(kind, (t, first), where((steps == 0) | (steps > max(14 / days, 1)), -1.0, own))
        store(since, (0, first), steps)
        store(since, (1, first), before)
