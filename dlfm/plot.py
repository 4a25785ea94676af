"""Plots, which need matplotlib: the `plot` extra. Each draws on `ax` or a new figure."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dlfm import scores
from dlfm.models.checks import check_choice
from dlfm.models.fit import Fit
from dlfm.models.forecast import Forecast
from dlfm.models.margins import Margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficients", "correlation", "fan", "lpdr", "pit"]


def fan(
    forecast: Margins,
    observed: pd.Series | pd.DataFrame | None = None,
    *,
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the median with its 50%, 80% and 95% intervals. Of many series, name one."""
    if not isinstance(forecast, Margins):
        raise ValueError("forecast must be a fit's forecast(…) or its one_step")
    quantiles = forecast.quantile([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
    if quantiles.columns.nlevels > 1:
        check_choice("series", series, forecast.mean.columns)
        quantiles = pd.DataFrame({at: quantiles[at][series] for at in quantiles.columns.unique(0)})
    ax, steps, values = _axes(ax), _times(quantiles.index), quantiles.to_numpy().T
    for i, share in enumerate(["95%", "80%", "50%"]):
        shade = 0.15 * (i + 1)
        ax.fill_between(steps, values[i], values[-1 - i], fc="C0", alpha=shade, label=share)
    ax.plot(steps, values[3], color="C0", label="median")
    if observed is not None:
        points = _one_series(observed, series, quantiles.index)
        ax.plot(_times(points.index), points.to_numpy(), "k.", markersize=4, label="observed")
    ax.legend(frameon=False, ncols=5, loc="lower left", bbox_to_anchor=(0, 1))
    return _tidy_dates(ax, steps)


def coefficients(
    fit: Fit,
    states: str | Sequence[str] | None = None,
    *,
    series: Hashable = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the filtered means of all states or the named ones over time, with bands of 2 sd."""
    table = fit.trajectories()
    if "series" in table.index.names:
        labels = table.index.get_level_values("series")
        check_choice("series", series, labels.unique())
        table = table[labels.isin([series])].droplevel("series")
    ax, known = _axes(ax), list(table.index.unique("state"))
    shown: list[float] = []
    for state in [states] if isinstance(states, str) else states or known:
        check_choice("states", state, known)
        path = table.xs(state, level="state")
        steps, mean, sd = _times(path.index), path["mean"], path["sd"]
        settled = slice(len(steps) // 10, None)  # a vague prior's band would flatten the rest
        (line,) = ax.plot(steps, mean, label=state)
        low, high = (mean - 2 * sd).to_numpy(), (mean + 2 * sd).to_numpy()
        ax.fill_between(steps, low, high, fc=line.get_color(), alpha=0.15)
        shown += [mean.min(), mean.max(), low[settled].min(), high[settled].max()]
    margin = 0.05 * np.ptp(shown) or 1
    ax.set(ylabel="filtered mean ± 2 sd", ylim=(min(shown) - margin, max(shown) + margin))
    ax.legend(frameon=False, fontsize="small")
    return _tidy_dates(ax, steps)


def correlation(forecast: Forecast, part: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the copula's correlation matrix as a heat map. For a mixture, name a `part`."""
    matrix, ax = forecast.correlation(part), _axes(ax)
    image = ax.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    ticks = range(0, len(matrix), 1 + len(matrix) // 15)
    levels = [matrix.index.get_level_values(i).astype(str) for i in range(matrix.index.nlevels)]
    labels = [" ".join(level[tick] for level in levels) for tick in ticks]
    ax.set_xticks(ticks, labels, rotation=90)
    ax.set_yticks(ticks, labels)
    return ax


def pit(values: ArrayLike, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw ordered PIT values against uniform quantiles (section 4.3 of the paper).

    Calibrated forecasts follow the diagonal. `values` may have any shape, and NaN is left out.
    """
    ordered = np.sort(np.asarray(values, float), axis=None)
    ordered, ax = ordered[~np.isnan(ordered)], _axes(ax)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    ax.plot((np.arange(len(ordered)) + 0.5) / len(ordered), ordered, label=label)
    ax.set(xlabel="uniform quantile", ylabel="ordered PIT")
    if label:
        ax.legend(frameon=False)
    return ax


def lpdr(log_density_a: ArrayLike, log_density_b: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the cumulative log predictive density ratio (section 5.3 of the paper).

    It rises while a forecasts better than b. A step at which either is NaN adds nothing.
    """
    ratio, ax = scores.lpdr(log_density_a, log_density_b), _axes(ax)
    steps = _times(pd.DataFrame(log_density_a).index)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(steps, ratio)
    ax.set_ylabel("cumulative LPDR")
    return _tidy_dates(ax, steps)


def _one_series(observed: pd.Series | pd.DataFrame, series: Hashable, steps: pd.Index) -> pd.Series:
    if isinstance(observed, pd.DataFrame):
        check_choice("series", series, observed.columns)
        observed = observed[series]
    points = pd.Series(observed)
    if isinstance(points.index, pd.RangeIndex) and not isinstance(steps, pd.RangeIndex):
        raise ValueError("observed must be indexed by dates, as the forecast is")
    return points


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError:
        raise ModuleNotFoundError("plots need matplotlib: install dlfm's `plot` extra") from None
    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]


def _times(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _tidy_dates(ax: "Axes", steps: pd.Index) -> "Axes":
    from matplotlib.dates import ConciseDateFormatter

    if isinstance(steps, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), steps.tz))
    return ax
