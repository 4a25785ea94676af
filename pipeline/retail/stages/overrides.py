"""A block's overrides, and its forecast once they are applied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dlfm import decisions, retail
from dlfm.kernels.random import derive, key_of
from dlfm.retail.item.likeness import with_means
from dlfm.retail.item.outages import if_in_stock
from pipeline.blocks.saved import SavedFile
from pipeline.blocks.spill import Spill
from pipeline.blocks.sums import from_fixed_point, summarise, to_fixed_point
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.dealt_rows import read_dealt
from pipeline.retail.state.latest import MARK
from pipeline.retail.tables.ids import SeriesIds
from pipeline.schemas import OVERRIDES

_SAMPLES_AT_ONCE = 2**19  # few enough to stay in the processor's cache
_SURELY_SHUT = 0.1  # the chance of being open below which no delivery is sent


def save_overrides(spec: RunSpec, series: SeriesIds, part: Spill | None) -> SavedFile | None:
    """Keep the rows that were dealt to a block beside its latest models."""
    if part is None:
        return None
    rows = pa.Table.from_pandas(read_dealt(series, part), preserve_index=False)
    name = f"overrides-{series.block.name}{MARK}.parquet"
    return SavedFile.write(spec.latest_folder, name, rows.replace_schema_metadata())


@dataclass(frozen=True)
class Overrides:
    """The overrides of N series over the H steps ahead. All arrays are (N, H)."""

    factor: np.ndarray  # NaN where there is none, like the units
    units: np.ndarray
    reason: np.ndarray

    @classmethod
    def read(cls, spec: RunSpec, series: int, saved: SavedFile | None) -> "Overrides":
        """Those that `save_overrides` kept of a block."""
        shape = series, len(spec.ahead)
        found = cls(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, None, object))
        ranks = saved.read().to_pandas().groupby("rank") if saved else ()
        for _, rows in ranks:  # the winners come last
            first, last = (rows[end].to_numpy()[:, None] for end in ("first", "last"))
            row, step = np.nonzero((first <= spec.ahead) & (spec.ahead <= last))
            cells = rows["series"].to_numpy()[row], step
            found.factor[cells] = rows["factor"].to_numpy()[row]
            found.units[cells] = rows["units"].to_numpy()[row]
            found.reason[cells] = rows["reason"].to_numpy(object, na_value=None)[row]
        return found

    def of(self, rows: np.ndarray) -> "Overrides":
        """Those of some of the series."""
        return Overrides(self.factor[rows], self.units[rows], self.reason[rows])

    def means(
        self, model: retail.ItemForecast, exposure: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means before and after, rounded so that they add up exactly, and the factors.

        Units give way to a closure. Where the model has 0, their factor is taken as 1.
        """
        before = from_fixed_point(to_fixed_point(model.mean * exposure))
        factor, units = np.nan_to_num(self.factor, nan=1), self.units
        is_set = ~np.isnan(units) & (model.is_open.T * exposure > 0)
        after = from_fixed_point(to_fixed_point(np.where(is_set, units, before * factor)))
        return before, after, np.divide(after, before, out=factor, where=is_set & (before > 0))


class OverriddenForecast:
    """The model's forecast of a block times its exposure and overrides: all that is published."""

    def __init__(
        self,
        spec: RunSpec,
        series: SeriesIds,
        model: retail.ItemForecast,
        exposure: np.ndarray,
        overrides: Overrides,
    ) -> None:
        self.model_mean, self.mean, self._published = overrides.means(model, exposure)  # (N, H)
        self.quantum = model.quantum  # (N,)
        self.is_open = model.is_open.T * exposure > _SURELY_SHUT  # (N, H): it may be
        self._spec, self._series, self._unmoved = spec, series, model
        self._exposure, self._overrides = exposure, overrides
        self._factor = exposure * self._published
        if (in_units := (overrides.units > 0) & (self.mean > 0)).any():
            model = with_means(model, np.where(in_units, self.mean, np.nan).T)
            np.divide(self.mean, model.mean, out=self._factor, where=in_units)
        self._model, block, levels = model, series.block, spec.settings.quantiles
        self._keys = retail.series_keys([*block.stores], [*block.items], series.store, series.item)
        self._own = decisions.Margins(model.sd, model.p_zero, model.quantiles(levels))
        self._scaled: list[tuple[np.ndarray, decisions.Margins]] = []

    def overrides_table(self) -> pa.Table:
        """The rows of `overrides`."""
        given = self._overrides
        series, step = cells = np.nonzero(~np.isnan(np.fmax(given.factor, given.units)))
        return OVERRIDES.build(
            **self._series.ids(series),
            date=self._spec.period.days_of(self._spec.ahead[step]),
            factor=self._published[cells],
            reason=pa.array(given.reason[cells], pa.string()),
            units=pa.array(given.units[cells], from_pandas=True),
        )

    def if_in_stock(self, rows: np.ndarray) -> "OverriddenForecast":
        """The forecast of some of the series, given that they are on the shelf."""
        ids = SeriesIds(self._series.block, self._series.store[rows], self._series.item[rows])
        model, own = if_in_stock(self._unmoved, rows, self._spec.as_of), self._overrides.of(rows)
        return OverriddenForecast(self._spec, ids, model, self._exposure[rows], own)

    def in_order(self, samples: int | None = None) -> list[np.ndarray]:
        """Batches of so many samples. Neighbours share their factors' draws, which stay cached."""
        size, series = self._series_with(samples or _SAMPLES_AT_ONCE), len(self._series)
        return np.split(np.arange(series), range(size, series, size))

    def by_item(self) -> list[np.ndarray]:
        """Batches of about the usual size, none of which parts an item's series."""
        by_item = np.argsort(self._series.item, kind="stable")
        item = self._series.item[by_item]
        starts = np.unique(np.searchsorted(item, item[:: self._series_with(_SAMPLES_AT_ONCE)]))
        return [np.sort(rows) for rows in np.split(by_item, starts[1:])]

    def _series_with(self, samples: int) -> int:
        return max(1, samples // (self._spec.settings.horizon * self._spec.settings.samples))

    def draw(self, batches: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The paths (n, H, S) of each batch of series in turn, as from `retail.draw_paths`."""
        drawn = retail.draw_paths(self._model, self._keys, batches)
        for rows, paths in zip(batches, drawn, strict=True):
            if (is_scaled := (self._factor[rows] != 1).any(axis=1)).any():
                paths[is_scaled] = self._scale(rows[is_scaled], paths[is_scaled])
            yield paths

    def margins(self) -> decisions.Margins:
        """The sd, chance of no sale and quantiles of every series, once all have been drawn."""
        margins = decisions.Margins(*map(np.array, self._own)) if self._scaled else self._own
        for rows, scaled in self._scaled:
            for whole, part in zip(margins, scaled, strict=True):
                whole[rows] = part
        return margins

    def _scale(self, rows: np.ndarray, paths: np.ndarray) -> np.ndarray:
        settings, factor, quantum = self._spec.settings, self._factor[rows], self.quantum[rows]
        own_keys = self._keys[rows, 0]  # not its item's, which every store shares
        keys = derive(own_keys, key_of(settings.seed, self._spec.as_of))
        rounding = decisions.scale_paths(paths, factor, quantum, keys)
        own = decisions.Margins(*(values[rows] for values in self._own))
        _, sampled = summarise(paths, settings.quantiles)
        self._scaled.append(
            (rows, decisions.scale_margins(own, factor, quantum, rounding, sampled))
        )
        return paths
