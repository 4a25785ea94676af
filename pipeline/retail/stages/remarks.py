"""The notes and warnings of one as-of date."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dlfm.retail import DAY
from dlfm.retail.item.exposure import SILENT
from pipeline.findings import Finding
from pipeline.retail.checks.delivery import check_delivery
from pipeline.retail.ingest import dates, events
from pipeline.retail.ingest.by_series import KEY, count_series
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.run_spec import RunSpec
from pipeline.retail.stages.stores import UpdatedStores
from pipeline.retail.stages.trading import silent_ticks, trading_days
from pipeline.retail.state.context import RunContext

_FEW_GAPS, _LATE_DAYS = 3, 14


def remarks(
    spec: RunSpec,
    staged: StagedInput,
    context: RunContext,
    stores: UpdatedStores,
    digests: pd.DataFrame,
) -> tuple[list[str], list[str]]:
    """The notes and the warnings on the input."""
    # A date without rows is told of on one night, and not for as long as it is looked back on.
    first = spec.timing.first_tick(spec.first_step + spec.told_steps)
    first = context.last_night.last_tick + 1 if context.last_night else first
    empty = _describe_missing_dates(spec, context, digests, first)
    delivery = check_delivery(spec.settings, staged, context)
    warnings = [*delivery, *staged.warnings, *context.warnings, *empty]
    return (
        staged.notes + context.notes + _describe_closures(spec, stores),
        warnings + _describe_silent_stores(spec, context, stores, digests),
    )


def _describe_missing_dates(
    spec: RunSpec, context: RunContext, digests: pd.DataFrame, first: int
) -> list[str]:
    """A warning, if the chain has no row on a tick from `first` on when it should have sold."""
    grain = spec.timing.grain
    closures = events.chain_closures(context.events, grain)
    empty = dates.empty_steps(grain, np.unique(digests["day"]), spec.last_tick, closures)
    if not (empty >= first).any():
        return []
    empty = np.intersect1d(empty, silent_ticks(spec, context, digests))
    # A shop that often shuts has had holidays, and has not lost its files. Only the latest may be.
    if np.count_nonzero(np.diff(empty) > grain.steps(7)) >= _FEW_GAPS:
        first = max(first, spec.last_tick + 1 - grain.steps(_LATE_DAYS))
    if not len(empty := empty[empty >= first]):
        return []
    latest = ", ".join(str(grain.date_of(step)) for step in empty[-3:])
    name = f"{grain.unit.title()}s"
    what = f"{name} with no sales rows in any store: {len(empty):,}; the latest: {latest}"
    return [Finding("dates-missing", what, len(empty), grain.date_of(empty[-1]))]


def describe_restarts(restarted: list[tuple[str, str]]) -> list[str]:
    """A warning, if any series' models broke down. Each is given by its store and item."""
    what = "series broke down numerically and have the status `restarted`"
    return _count("series-restarted", restarted, what)


def describe_rounding(rounded: list[tuple[str, str]]) -> list[str]:
    """A warning, if any counted series had stray fractions. Each is given by its store and item."""
    what = "series of whole units had fractions rounded"
    return _count("units-rounded", rounded, what)


def _count(code: str, series: list[tuple[str, str]], what: str) -> list[str]:
    return count_series(code, pd.DataFrame(series, columns=KEY), what) if series else []


def _describe_closures(spec: RunSpec, stores: UpdatedStores) -> list[str]:
    closed = stores.closed_steps
    since = spec.period.date_of(spec.first_noted)
    steps = f"store-{spec.period.unit}s"
    note = f"{closed:,} {steps} since {since} were taken as closed or not yet delivered"
    return [note] if closed else []


def _describe_silent_stores(
    spec: RunSpec, context: RunContext, stores: UpdatedStores, digests: pd.DataFrame
) -> list[str]:
    """A feed that has stopped, or is padded with zeros, ends in forecasts near 0."""
    as_of = spec.period.date_of(spec.as_of)
    is_silent = (pc.field("kind") == "no_data") & (pc.field("date") == as_of)
    silent = set(stores.alerts.filter(is_silent)["store"].to_pylist())
    if spec.timing.is_summed:
        ids, as_of = context.first_ticks["store"].index, DAY.date_of(spec.last_tick)
        seen = trading_days(spec, context, digests, ids).seen
        silent = set(ids[(seen[-1:] == SILENT).any(axis=0)])
    if not silent:
        return []
    what = (
        f"{len(silent):,} busy stores have no sales on {as_of}, such as {min(silent)!r} "
        "(over some weeks of that, a store is taken as closed down, and its forecasts fade)"
    )
    return [Finding("store-silent", what, len(silent), min(silent))]
