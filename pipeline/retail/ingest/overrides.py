"""Read and check `--overrides`: for which series and steps a planner scales the forecast."""

import numpy as np
import pandas as pd

from dlfm.retail import DAY, Period
from pipeline.blocks.layout import Layout
from pipeline.errors import InputError
from pipeline.limits import MAX_FACTOR
from pipeline.reading import OVERRIDES
from pipeline.retail.ingest import by_series
from pipeline.retail.ingest.by_series import KEY, BySeries, count_series, first_of, name_series
from pipeline.retail.ingest.replacements import Replacements
from pipeline.settings import RetailSettings
from pipeline.storage import Folder, without_credentials


def stage_overrides(
    settings: RetailSettings,
    layout: Layout,
    replacements: Replacements,
    period: Period,
    ahead: range,
    folder: Folder,
) -> BySeries:
    """Deal out the overrides that bear on the steps `ahead`.

    Each block gets rows of `series`, `first` and `last` step, `factor`, `reason` and `rank`.
    Where rows overlap, the higher rank wins: an heir's over its forerunner's, then a store's own.
    """
    assert settings.overrides
    rows, warnings = by_series.read_frame(settings.overrides, OVERRIDES, settings)
    file = without_credentials(settings.overrides)
    _refuse_senseless(rows, file)
    digest = by_series.digest_of(rows)

    last_day = rows["to"].fillna(period.last_day(ahead[-1]))
    rows = rows.assign(
        first=np.maximum(period.steps_of(rows["from"].to_numpy(np.int64)), ahead[0]),
        last=np.minimum(period.steps_of(last_day.to_numpy(np.int64)), ahead[-1]),
    )
    current = rows[rows["first"] <= rows["last"]]
    if len(twice := _overlapping(current)):
        row = first_of(twice)
        raise InputError(
            f"{file}: two overrides of {name_series(row)} overlap on "
            f"{period.date_of(row['first'])}. Give each {period.unit} one factor: end the earlier "
            "one with `to`, or join them."
        )

    notes = [f"{len(current):,} of {len(rows):,} overrides fall within the horizon"]
    # Delisting the old id is what a replacement means, and must not delist the heir.
    if (is_retiring := current["item"].isin(replacements.heirs) & (current["factor"] == 0)).any():
        notes.append(
            f"{is_retiring.sum():,} overrides delist an item that has been replaced, such as "
            f"{current['item'][is_retiring].min()!r}, and do not apply to its heir"
        )
    current = replacements.rename_frame(current[~is_retiring])

    series = by_series.list_series(layout, current["item"])
    matched, unknown = by_series.match(current, series, OVERRIDES)
    ranked = matched.assign(rank=matched["is_own"] - 2 * matched["age"])
    parts = by_series.deal(ranked.drop(columns=["from", "to"]), folder, "overrides")
    lasts = (rows["to"].fillna(np.inf) > period.last_day(ahead[0])).any()
    warnings += unknown + _describe_doubts(matched)
    return BySeries(parts, digest, notes, warnings, ("overrides",) * bool(lasts))


def _describe_doubts(rows: pd.DataFrame) -> list[str]:
    overlap = "have an override for their store that overlaps, and replaces, one for all stores"
    inherited = "take over an override of the item that they replace"
    return [
        *count_series("overrides-overlap", _overlapping(rows, "age"), f"series {overlap}"),
        *count_series("overrides-inherited", rows[rows["age"] > 0], f"series {inherited}"),
    ]


def _refuse_senseless(rows: pd.DataFrame, file: str) -> None:
    problems = {
        f"needs a factor from 0 to {MAX_FACTOR:,}, such as 1.2 for a fifth more": (
            ~rows["factor"].between(0, MAX_FACTOR)
        ),
        "ends before it begins. Check its `from` and `to`": rows["to"] < rows["from"],
    }
    for problem, has_it in problems.items():
        if has_it.any():
            row = first_of(rows[has_it])
            since = DAY.date_of(row["from"])
            raise InputError(f"{file}: the override of {name_series(row)} from {since} {problem}.")


def _overlapping(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """The rows that begin before the previous one of their store, item and `keys` has ended."""
    rows = rows.sort_values([*KEY, "first"])
    return rows[rows["first"] <= rows.groupby([*KEY, *keys])["last"].shift()]
