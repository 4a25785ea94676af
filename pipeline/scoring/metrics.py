"""Every metric is a ratio of two sums over series, so the sums of different tasks add up."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dlfm import scores
from pipeline.schemas import SCORES, quantile_name
from pipeline.scoring import baselines
from pipeline.scoring.calibration import pit_below
from pipeline.scoring.demand import Outcomes
from pipeline.scoring.published import Forecasts, PublishedForecasts

AGAINST = "against"  # the user's own forecasts, among the baselines
Ratios = Iterator[tuple[str, np.ndarray, np.ndarray]]  # a name, numerators and denominators


@dataclass(frozen=True)
class MetricSums:
    """A numerator and a denominator for each level, horizon and metric."""

    sums: dict[tuple[str, int, str], np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "MetricSums") -> "MetricSums":
        shared = self.sums.keys() & other.sums.keys()
        return MetricSums(
            self.sums | other.sums | {k: self.sums[k] + other.sums[k] for k in shared}
        )

    def table(self) -> pa.Table:
        """The rows of `scores`. A ratio without a denominator has none."""
        values = {
            key: float(above if key[2].endswith("outcomes") else above / below)
            for key, (above, below) in sorted(self.sums.items())
            if below > 0
        }
        level, horizon, metric = ([key[i] for key in values] for i in range(3))
        return SCORES.build(level=level, horizon=horizon, metric=metric, value=[*values.values()])


@dataclass(frozen=True)
class _Scales:
    """What each series' losses are divided by, and what they are weighted by.

    Columns (n, 1), from the steps up to the as-of date. A series that never changed has 0.
    """

    absolute: np.ndarray
    squared: np.ndarray
    revenue: np.ndarray


def score_level(
    level: str,
    sold: Outcomes,
    by_step: PublishedForecasts,
    windows: PublishedForecasts | None,
    rivals: dict[str, Forecasts] | None = None,
) -> MetricSums:
    """Score some series, or some totals of one level, and the baselines on the same outcomes.

    A step or window whose outcome is NaN is left out.
    """
    y, scales = sold.units[:, sold.past :], _scales(sold)
    rivals, by_step = rivals or rivals_by_step(sold, by_step), by_step.times(sold.share())
    spans = [("", by_step.ends, False), ("overall_", by_step.ends[-1:], True)]
    metrics = _sum_metrics(level, spans, y, by_step, rivals, scales)
    if windows is None or not len(windows.ends):
        return metrics

    lengths = windows.ends
    sums = sold.in_windows[:, sold.past :].cumsum(axis=1)[:, lengths - 1]
    sums[(~np.isnan(y)).cumsum(axis=1)[:, lengths - 1] == 0] = np.nan  # closed throughout
    rivals = baselines.for_windows(
        sold.period, sold.in_windows[:, : sold.past], lengths, windows.levels
    )
    rivals = {name: own.times(sold.share(lengths)) for name, own in rivals.items()}
    if sold.against is not None:
        rivals[AGAINST] = _point(sold.against.cumsum(axis=1)[:, lengths - 1], windows.levels)
    windows = windows.times(sold.share(lengths))
    per_step = _Scales(scales.absolute * lengths, scales.squared * lengths**2, scales.revenue)
    return metrics + _sum_metrics(
        level, [("window_", lengths, False)], sums, windows, rivals, per_step
    )


def rivals_by_step(sold: Outcomes, by_step: PublishedForecasts) -> dict[str, Forecasts]:
    """The baselines' forecasts of each step by name, and the user's own if there are any."""
    past = sold.units[:, : sold.past]
    found = baselines.for_steps(sold.period, past, len(by_step.ends), by_step.levels)
    found = {name: own.times(sold.share()) for name, own in found.items()}
    return found | ({} if sold.against is None else {AGAINST: _point(sold.against, by_step.levels)})


def _point(values: np.ndarray, levels: np.ndarray) -> Forecasts:
    return Forecasts(values, values[..., None].repeat(len(levels), axis=-1))


def errors_of(sold: Outcomes, forecasts: Forecasts, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Each series' summed `error` and `absolute` error (n,)."""
    y = sold.units[:, sold.past :]
    errors = {"error": forecasts.mean - y, "absolute": abs(_median(forecasts, levels) - y)}
    return {name: np.nansum(values, axis=1) for name, values in errors.items()}


def _median(forecasts: Forecasts, levels: np.ndarray) -> np.ndarray:
    """The mean stands in if the median is not published."""
    return forecasts.quantiles[..., levels.tolist().index(0.5)] if 0.5 in levels else forecasts.mean


def score_each(sold: Outcomes, by_step: PublishedForecasts) -> dict[str, np.ndarray]:
    """Each series' own metrics (n,) over all its outcomes. One that is not defined is NaN."""
    losses = _losses(sold.units[:, sold.past :], by_step, by_step.levels)
    cells = {name: loss.sum(axis=1, keepdims=True) for name, loss in losses.items()}
    ratios = {
        name: np.divide(above, below, np.full(above.shape, np.nan), where=below > 0)
        for name, above, below in _ratios(cells, _scales(sold))
    }
    found = dict(sorted(ratios.items())) | {k: cells[k] for k in ("outcomes", "units", "error")}
    return {name: values.ravel() for name, values in found.items()}


def _scales(sold: Outcomes) -> _Scales:
    past = sold.units[:, : sold.past]
    change = past[:, 1:] - baselines.carried_forward(past)[:, :-1]
    absolute, squared = (baselines.mean_of_known(c)[:, None] for c in (abs(change), change**2))
    return _Scales(absolute, squared, sold.revenue[:, None])


def _sum_metrics(
    level: str,
    spans: list[tuple[str, np.ndarray, bool]],
    y: np.ndarray,
    ours: PublishedForecasts,
    rivals: dict[str, Forecasts],
    scales: _Scales,
) -> MetricSums:
    """The sums behind every metric, for our forecasts and the `rivals`, over some spans.

    A span has a prefix, horizons, and whether it takes all the periods together.
    """
    sums: dict[tuple[str, int, str], np.ndarray] = {}
    for suffix, forecasts in {"": ours, **{f"_{name}": f for name, f in rivals.items()}}.items():
        losses = _losses(y, forecasts, ours.levels)
        if forecasts is ours:
            losses |= _calibration(y, ours)
        for prefix, horizons, is_pooled in spans:
            cells = {k: v.sum(axis=1, keepdims=True) if is_pooled else v for k, v in losses.items()}
            for name, above, below in _ratios(cells, scales):
                pairs = np.column_stack([above.sum(axis=0), below.sum(axis=0)])
                if name != "outcomes" or forecasts is ours:
                    keys = ((level, int(h), prefix + name + suffix) for h in horizons)
                    sums.update(zip(keys, pairs, strict=True))
    return MetricSums(sums)


def _losses(y: np.ndarray, forecasts: Forecasts, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Each loss by name, as an array (n, P) that is 0 where there is no outcome."""
    mean, quantiles, median = forecasts.mean, forecasts.quantiles, _median(forecasts, levels)
    losses = {
        "outcomes": np.ones_like(y),
        "units": y,
        "error": mean - y,
        "absolute": abs(median - y),
        "squared_error": scores.mse(y, mean, axis=()),
        "pinball": scores.pinball(y[..., None], quantiles, levels, axis=-1),
        "zape": scores.zape(y, median, axis=()),
    }
    for name, low, high in _intervals(levels):
        losses[name] = scores.coverage(y, quantiles[..., low], quantiles[..., high], axis=())
    return {name: np.where(np.isnan(y), 0, loss) for name, loss in losses.items()}


def _calibration(y: np.ndarray, forecasts: PublishedForecasts) -> dict[str, np.ndarray]:
    below = pit_below(y, forecasts)
    shares = {f"pit_{quantile_name(u)}": below[..., i] for i, u in enumerate(forecasts.levels)}
    for name, low, high in _intervals(forecasts.levels):
        shares[f"pit_{name}"] = below[..., high] - below[..., low]
    return shares


def _intervals(levels: np.ndarray) -> Iterator[tuple[str, int, int]]:
    """The central intervals: a name such as `coverage_95`, and the positions of their ends."""
    for low, high in np.argwhere(np.triu(abs(levels[:, None] + levels - 1) < 1e-12, 1)):
        yield f"coverage_{100 * (levels[high] - levels[low]):.10g}", low, high


def _ratios(cells: dict[str, np.ndarray], scales: _Scales) -> Ratios:
    """Each metric's numerators and denominators, from losses summed for each horizon."""
    count = cells["outcomes"]
    is_scaled = (count > 0) & (scales.absolute > 0)

    def scaled(loss: str, scale: np.ndarray) -> np.ndarray:
        return np.divide(cells[loss], count * scale, np.zeros(count.shape), where=is_scaled)

    for name, loss in {
        "pinball": scaled("pinball", scales.absolute),
        "rmsse": np.sqrt(scaled("squared_error", scales.squared)),
    }.items():
        yield name, loss, is_scaled
        yield f"weighted_{name}", loss * scales.revenue, is_scaled * scales.revenue
    yield "bias", cells["error"], cells["units"]
    yield "wape", cells["absolute"], cells["units"]
    for name in cells.keys() - {"units", "error", "absolute", "squared_error", "pinball"}:
        yield name, cells[name], count
