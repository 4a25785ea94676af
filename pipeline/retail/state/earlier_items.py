"""A series' record of format 1 or 2, as today's.

Format 2 kept an item's weekdays as sums, its peaks in six slots, and its season by the week. The
weekdays and the peaks become the sums of their kinds. The season is played again as sales, which
also gives the regime and the trend. The DGLMs' levels move where their meaning has changed.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from dlfm.kernels.random import key_of
from dlfm.kernels.records import DISPERSION, EXTENDED_ROWS, LEARNED_ROWS
from dlfm.retail import Spec, has_rows
from dlfm.retail.blocks import ItemDGLM
from dlfm.retail.covariates import SCALING_STEPS, CovariateMemory
from dlfm.retail.effects import EXPECTED, HELD, SOLD, posterior
from dlfm.retail.item.design import item_design
from dlfm.retail.item.own_patterns import OWN_PATTERN, follow_items
from dlfm.retail.item.state import read_margins
from dlfm.retail.keys import KEYS, NO_KIND, first_kinds, key_numbers
from dlfm.retail.patterns import levels
from dlfm.retail.patterns.records import Observed
from dlfm.retail.spec import FACTORS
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
_HABIT_SUMS, _PEAK_SLOTS = 13, 6
_SQUARED_ERRORS, _EXPECTED_UNITS = 2, 3  # rows of `habit_sums`
# Rows of a peak. Its ratio is of extra units, and _MIDWAY lies between its units and those due.
_DATE, _EVENT, _LOG_RATIO, _SIZE_RATIO, _TIMES, _LAST_SEEN, _MIDWAY, _PEAK_ROWS = range(8)

_RECENT, _NOISE = (slice(row, row + 2) for row in (levels.RECENT, levels.NOISE))
_WEEK = slice(levels.WEEK, levels.PACES)
_SERIES_AT_ONCE = 1024  # each is played through some years of steps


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
            "habit_sums": (_HABIT_SUMS,),
            "habit_weekdays": (2, spec.bins.steps),
            "habit_peaks": (_PEAK_SLOTS, _PEAK_ROWS),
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
    have_sold = np.flatnonzero(items["sale_size"] > 0)
    for start in range(0, len(have_sold), _SERIES_AT_ONCE):
        rows = have_sold[start : start + _SERIES_AT_ONCE]
        some = items[rows]
        if version == 2 and spec.model.own_patterns:
            _carry_habits(spec, some, saved[rows], step, [events[row] for row in rows])
        else:
            _replay(spec, some, np.full((spec.bins.summed, len(rows)), np.nan), step)
        _carry_responses(spec, some)
        items[rows] = some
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


def _carry_responses(spec: Spec, items: np.ndarray) -> None:
    """The patterns start with what the DGLM knows of prices and covariates."""
    states = np.append(spec.extra.states["price"], spec.extra.states["covariates"])
    items["pricing"] = np.array(read_margins(spec.extra, items))[:, states].T


def _carry_habits(
    spec: Spec, items: np.ndarray, saved: np.ndarray, step: int, events: Sequence[Sequence[str]]
) -> None:
    if "weekday" in spec.item_keys:  # for longer steps the bins are the sales, noise and all
        noise = _carry_noise(items, saved["habit_sums"])
        _carry_weekdays(spec, items, saved["habit_weekdays"] / noise[:, None, None])
    share, log_size = saved["season_history"].transpose(1, 2, 0)
    size = np.exp(np.nan_to_num(log_size)) + (1 - _SEASON_FLOOR) * items["quantum"]
    was_out = _replay(spec, items, share * size, step) < 0.5
    level, noise = _ratio(items, _RECENT), np.maximum(_ratio(items, _NOISE), items["quantum"])
    if "weekday" in spec.item_keys:
        _forget_edges(items)
        _keep_extra_units(spec, items, level)
    is_seasonal = was_out[-spec.period.steps(365) :].mean(axis=0) > 0.2
    _take_out_silences(spec, items, was_out[-1] | is_seasonal, share.T)
    _fill_ordinary_years(spec, items, step, level / noise, events)
    _carry_peaks(spec, items, saved["habit_peaks"], noise, events)


def _ratio(items: np.ndarray, rows: slice) -> np.ndarray:
    above, below = items["running"][:, rows].T
    return np.asarray(above / np.maximum(below, 1e-20))


def _carry_noise(items: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Gives a sale's variance over its mean. Format 2 counted peaks in it, so it is capped."""
    size, quantum = items["sale_size"], items["quantum"]
    dispersion = np.maximum(items["extra_learned"][:, DISPERSION], 0)
    ordinary = quantum + np.maximum(size - items["daily_units"], 0) + dispersion * size
    expected = sums[:, _EXPECTED_UNITS] + quantum
    noise = np.clip(sums[:, _SQUARED_ERRORS] / expected, quantum, 2 * ordinary)
    items["running"][:, _NOISE] = np.column_stack([noise * expected, expected])
    return np.asarray(noise)


def _carry_weekdays(spec: Spec, items: np.ndarray, sums: np.ndarray) -> None:
    """From what sold and was due (N, 2, 7), in units of the noise."""
    sold, due = sums.swapaxes(0, 1)
    week = items["kinds"][:, first_kinds(spec.item_keys)["weekday"] :][:, :7]
    scale = ((sold + 0.5) / (due + 0.5)).mean(axis=1, keepdims=True)
    week[..., SOLD], week[..., EXPECTED] = sold, scale * due
    [key] = key_numbers(["weekday"], spec.parameters.series_share)
    effect, _ = posterior(spec.parameters, key, week.transpose(1, 2, 0), np.zeros(due.T.shape))
    items["running"][:, _WEEK] = np.exp(effect.T)


def _weekday_factors(items: np.ndarray) -> np.ndarray:
    """Those of each series (7, N), with a mean of 1."""
    factors = items["running"][:, _WEEK].T
    return np.asarray(factors / factors.mean(axis=0))


def _replay(spec: Spec, items: np.ndarray, by_bin: np.ndarray, step: int) -> np.ndarray:
    """Follow sales that are each bin's mean, and end with the series' last sale and silence.

    Gives the chance (T, N) that each was on sale.
    """
    per_bin = spec.bins.steps
    steps = np.arange(((step + 1) // per_bin - len(by_bin)) * per_bin, step + 1)
    units = np.full((len(steps), len(items)), np.nan, np.float32)
    units[: len(by_bin) * per_bin] = by_bin.repeat(per_bin, axis=0)
    since_sale = steps[:, None] - np.maximum(items["last_sale"], steps[0])
    faded = (1 - spec.period.pace(spec.parameters.usual_pace)) ** items["idle_days"]
    usual = np.clip(items["daily_units"] / np.maximum(faded, 1e-30), 1e-3, items["sale_size"])
    is_idle = step - steps[:, None] < items["idle_days"]
    cases = [(since_sale > 0) & is_idle, (since_sale > 0) & (units > 0), since_sale == 0]
    units = np.select(cases, [0, np.nan, np.where(units > 0, units, usual)], units)
    units *= _weekday_factors(items)[spec.period.weekday(steps)]

    # Such even sales say nothing of the noise or of any kind, so those are held as they are.
    kinds, spread, running = (items[name].copy() for name in ("kinds", "spread", "running"))
    items["running"][:, _NOISE] *= 1e4
    ones, no_prices = np.ones_like(units), np.zeros((1 + len(spec.covariates), *units.shape))
    sales = Observed(units, ones[:0], ones * items["quantum"], ones, ones, no_prices)
    _, on_sale = follow_items(spec, items, int(steps[0]), sales, NO_KIND * ones)
    items["kinds"], items["spread"] = kinds, spread
    items["running"][:, _WEEK] = running[:, _WEEK]
    had_noise = running[:, levels.NOISE] > 0
    items["running"][had_noise, _NOISE] = running[had_noise, _NOISE]
    return on_sale


def _forget_edges(items: np.ndarray) -> None:
    """A week at the edge of an outage was partly in it, so its mean is not that while on sale."""
    log_sales, on_sale = items["bins"].swapaxes(0, 1)
    is_out = np.pad(on_sale < 0.5, [(0, 0), (1, 1)])
    log_sales[is_out[:, :-2] | is_out[:, 1:-1] | is_out[:, 2:]] = np.nan


def _keep_extra_units(spec: Spec, items: np.ndarray, level: np.ndarray) -> None:
    """A weekday's effect went into the extra units whole, and is now shared with the sales' number.

    So their level makes up the difference, on the days on which the series sells.
    """
    factors = _weekday_factors(items)
    given: dict[str, float | np.ndarray] = dict.fromkeys((*OWN_PATTERN, "drift", "variance"), 0.0)
    given |= {"own weekday": np.log(factors), "expected": level}
    given |= {"size": items["sale_size"], "quantum": items["quantum"]}
    regressors = {
        name: np.full((1, *factors.shape), own, np.float32) for name, own in given.items()
    }
    b, B = np.zeros((7, len(FACTORS), 1)), np.zeros((7, len(FACTORS), len(FACTORS), 1))
    [now] = item_design(spec.extra, regressors, np.zeros(len(items)), b, B).own
    lost = np.average(np.log(factors) - now, axis=0, weights=factors)
    items["extra_m"][:, spec.extra.states.first("level")] += lost


def _take_out_silences(spec: Spec, items: np.ndarray, which: np.ndarray, share: np.ndarray) -> None:
    """The chance of a sale had fallen with each silence, and is now that while on sale.

    `share` (N, bins) is that of the steps with a sale.
    """
    states, m = spec.sale.states, items["sale_m"]
    level, short_term = states.first("level"), states.first("short term")
    bins = min(share.shape[1], items["bins"].shape[2])
    share = (share[:, -bins:] + 0 * items["bins"][:, 0, -bins:])[which]
    chance = (np.nansum(share, axis=1) + 0.1) / (np.isfinite(share).sum(axis=1) + 0.2)
    m[which, level], m[which, short_term] = np.maximum(m[which, level], logit(chance)), 0.0


def _fill_ordinary_years(
    spec: Spec, items: np.ndarray, step: int, rate: np.ndarray, events: Sequence[Sequence[str]]
) -> None:
    """A date or an event without a peak sold as expected, once a year, at the `rate` (N,).

    Without that, the few series with a peak would be all that their group knows of it.
    """
    years = (step + 1 - items["first_sale"]) // spec.period.steps(365)
    starts, seen = first_kinds(spec.item_keys), {"event": [*map(len, events)], "date": [np.inf]}
    for name in seen.keys() & starts.keys():
        key = KEYS[name]
        sums = rate * (1 - key.discount**years) / (1 - key.discount)
        sums = sums[:, None] * (np.arange(key.kinds) < np.array(seen[name])[:, None])
        items["kinds"][:, starts[name] : starts[name] + key.kinds, :HELD] = sums[..., None]


def _carry_peaks(
    spec: Spec,
    items: np.ndarray,
    slots: np.ndarray,
    noise: np.ndarray,
    events: Sequence[Sequence[str]],
) -> None:
    """A peak is put down to its event if it has one, and else to its date."""
    series, slot = np.nonzero(slots[..., [_DATE, _EVENT]].any(axis=-1))
    peaks, starts = slots[series, slot].T, first_kinds(spec.item_keys)
    month, day = np.divmod(peaks[_DATE].astype(int) - 1, 32)
    kinds = np.where(peaks[_DATE] > 0, starts.get("date", 0) + 31 * month + day, NO_KIND)
    for i in np.flatnonzero(peaks[_EVENT]):
        codes = [1 + key_of(name) % 2**24 for name in events[series[i]][: KEYS["event"].kinds]]
        if peaks[_EVENT, i] in codes:
            kinds[i] = starts["event"] + codes.index(peaks[_EVENT, i])
    half = _of_all_units(peaks[_LOG_RATIO], peaks[_MIDWAY] / items["quantum"][series]) / 2
    sold, due = peaks[_TIMES] * peaks[_MIDWAY] / noise[series] * np.exp([half, -half])
    held = (sold - due) * (peaks[_TIMES] < 2)  # it has yet to come again
    for row, sums in ((SOLD, sold - held), (EXPECTED, due), (HELD, held)):
        items["kinds"][series[kinds >= 0], kinds[kinds >= 0], row] = sums[kinds >= 0]


def _of_all_units(of_extra: np.ndarray, midway: np.ndarray) -> np.ndarray:
    """The log ratio of two Poisson means around `midway`, from that of their extra units."""
    ratio = of_extra.copy()
    for _ in range(8):
        means = midway * np.exp([ratio / 2, -ratio / 2])
        high, low = np.log(means / -np.expm1(-means) - 1 + 1e-9)
        ratio += of_extra - (high - low)
    return ratio
