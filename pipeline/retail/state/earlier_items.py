"""A series' record of format 1 or 2, as today's.

Format 2 kept an item's weekdays as sums, its peaks in six slots, and its season by the week. The
weekdays and the peaks become the sums of their kinds. The season is played again as sales, which
also gives the regime and the trend.
"""

from collections.abc import Sequence

import numpy as np

from dlfm.kernels.random import key_of
from dlfm.kernels.records import EXTENDED_ROWS, LEARNED_ROWS
from dlfm.retail import Spec, has_rows, patterns
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import SCALING_STEPS, CovariateMemory
from dlfm.retail.effects import EXPECTED, HELD, SOLD
from dlfm.retail.item.own_patterns import follow_items
from dlfm.retail.keys import KEYS, NO_KIND, first_kinds
from pipeline.retail.state.restating import restate_items

_FORMAT_1_FIELDS = (
    *("first_row", "listed_on", "first_sale", "last_sale", "price", "log_reference"),
    *("daily_units", "sale_size", "odd_price_days", "idle_days", "restarted_on"),
)
_FORMAT_2_FIELDS = (
    *("lowest_price", "highest_price", "recent_sales", "recent_fractions"),
    *("quantum", "quantum_since", "aggregate_unit"),
)
_SEASON_FLOOR = 0.15  # in quanta, which format 2 added to a bin's extra units


def earlier_dtype(spec: Spec, version: int) -> np.dtype:
    """The record of a series in state format 1 or 2."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_FORMAT_1_FIELDS, ())
    of_covariates = CovariateMemory._fields[: 3 if version == 1 else None]
    shapes |= dict.fromkeys(of_covariates, (len(spec.covariates),))
    for dglm in spec.dglms:
        p, learned = len(earlier_states(spec, dglm, version)), (LEARNED_ROWS, EXTENDED_ROWS)
        sizes = {"m": p, "C": p * (p + 1) // 2, "learned": learned[version - 1]}
        shapes |= {f"{dglm.name}_{part}": (size,) for part, size in sizes.items()}
    season = []
    if version == 2:
        shapes |= dict.fromkeys(_FORMAT_2_FIELDS, ())
        shapes |= {
            "habit_sums": (13,),
            "habit_weekdays": (2, spec.bins.steps),
            "habit_peaks": (6, 7),
        }
        season = [("season_history", np.float32, (2, spec.bins.summed + 2))]
    return np.dtype([*((name, np.float64, shape) for name, shape in shapes.items()), *season])


def earlier_states(spec: Spec, dglm: ItemDGLM, version: int) -> list[str]:
    """The names of a DGLM's states in that format. Those in brackets are no longer kept."""
    if version == 1:
        return dglm.states.names_in(("level", "short term", "price", "covariates", "loadings"))
    level, *others = (name for name in dglm.states.names if name != "launch")
    if dglm is spec.extra and spec.model.own_patterns:
        return [level, "(slope)", *(x.replace("own pattern", "(own pattern)") for x in others)]
    return [level, *others]


def migrate_items(
    spec: Spec, saved: np.ndarray, version: int, step: int, events: Sequence[Sequence[str]]
) -> np.ndarray:
    """Records of `earlier_dtype` after a step as today's, given each one's store's `events`."""
    states = [earlier_states(spec, dglm, version) for dglm in spec.dglms]
    items = restate_items(spec, saved, spec.covariates, states)
    if version == 1:
        _fill_in_format_1(items, saved)
    # A series keeps the weight that it has in its totals, or they would jump.
    counted = items["sale_size"] / items["aggregate_unit"]
    items["most_aggregate_units"] = np.maximum(items["most_aggregate_units"], counted)
    has_habits = version == 2 and spec.model.own_patterns
    _replay(spec, items, saved if has_habits else None, step)
    if has_habits:
        _carry_habits(spec, items, saved, events)
    return items


def _fill_in_format_1(items: np.ndarray, saved: np.ndarray) -> None:
    items["lowest_price"] = items["highest_price"] = saved["price"]
    items["recent_sales"] = saved["sale_size"] > 0  # so that one fraction is not its only sale
    # Format 1 centred covariates on 0, and fixed their scales at once.
    items["covariate_values"] = has_rows(saved)[:, None]
    items["covariate_changes"] = SCALING_STEPS * (saved["covariate_scale"] > 0)
    # It took one that was not given as 0. That holds until some nights have shown it a measurement.
    items["covariate_mean"], items["covariate_off"] = saved["covariate_last"], 1.0
    items["covariate_graded"] = ~np.isin(saved["covariate_last"], (0, 1))


def _replay(spec: Spec, items: np.ndarray, saved: np.ndarray | None, step: int) -> None:
    """Follow sales that are each bin's mean, and end with the series' last sale and silence."""
    per_bin, kept = spec.bins.steps, spec.bins.summed + 2
    first = ((step + 1) // per_bin - kept) * per_bin
    units = np.full((step + 1 - first, len(items)), np.nan, np.float32)
    if saved is not None:
        share, log_size = saved["season_history"].transpose(1, 2, 0)
        size = np.exp(np.nan_to_num(log_size)) + (1 - _SEASON_FLOOR) * items["quantum"]
        units[: kept * per_bin] = (share * size).repeat(per_bin, axis=0)
    ago = np.arange(len(units))[::-1, None]
    idle = np.where(items["idle_days"] > 0, np.minimum(items["idle_days"], len(units) - 1), 0)
    usual = np.where(
        items["daily_units"] > 0, np.maximum(items["daily_units"], items["sale_size"] / 30), 0
    )
    units = np.where(ago < idle, 0, np.where((ago == idle) & ~(units > 0), usual, units))
    ones, no_prices = np.ones_like(units), np.zeros((1 + len(spec.covariates), *units.shape))
    sales = patterns.Sales(units, ones[:0], ones * items["quantum"], ones, ones, no_prices)
    blank = {name: items[name].copy() for name in ("kinds", "spread")}  # even sales teach no kind
    follow_items(spec, items, first, sales, NO_KIND * ones)
    for name, values in blank.items():
        items[name] = values


def _carry_habits(
    spec: Spec, items: np.ndarray, saved: np.ndarray, events: Sequence[Sequence[str]]
) -> None:
    sums, starts = saved["habit_sums"], first_kinds(spec.item_keys)
    is_selling = sums[:, 0] > sums[:, 1] * items["daily_units"] / 2
    is_selling &= items["idle_days"] == 0
    items["running"][is_selling, patterns.RECENT : patterns.RECENT + 2] = sums[is_selling, :2]
    items["running"][:, patterns.NOISE : patterns.NOISE + 2] = sums[:, 2:4]
    noise = np.maximum(sums[:, 2] / (sums[:, 3] + items["quantum"]), items["quantum"])
    if "weekday" in starts:
        sold, due = saved["habit_weekdays"].swapaxes(0, 1) / noise[:, None]
        ratio = (sold + 0.5) / (due + 0.5)
        week = items["kinds"][:, starts["weekday"] : starts["weekday"] + 7]
        week[..., SOLD], week[..., EXPECTED] = sold, due * ratio.mean(axis=1, keepdims=True)
        items["running"][:, patterns.WEEK : patterns.PACES] = ratio / ratio.mean(
            axis=1, keepdims=True
        )

    # A peak is put down to its event if it has one, and else to its date.
    for n, slot in np.argwhere(saved["habit_peaks"][..., :2].any(axis=-1)):
        date, event, log_ratio, _, times, _, midway = saved["habit_peaks"][n, slot]
        codes = [1 + key_of(name) % 2**24 for name in events[n][: KEYS["event"].kinds]]
        if event in codes:
            kind = starts["event"] + codes.index(event)
        elif date:
            kind = starts["date"] + int(date - 1) // 32 * 31 + int(date - 1) % 32
        else:
            continue
        sold, due = times * midway / noise[n] * np.exp([log_ratio / 2, -log_ratio / 2])
        held = (sold - due) * (times < 2)
        items["kinds"][n, kind, [SOLD, EXPECTED, HELD]] = sold - held, due, held
