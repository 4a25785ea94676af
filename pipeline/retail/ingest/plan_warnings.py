"""Warnings on a plan that ends too soon, or that names what the sales have never had."""

import pandas as pd

from dlfm.retail import DAY
from pipeline.findings import Finding
from pipeline.retail.ingest.input_scan import InputScan
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.settings import RetailSettings

_SILENT = "covariates are off, or at their usual values"


def describe_plan(settings: RetailSettings, scan: InputScan, as_of: int) -> list[str]:
    """Warnings on steps ahead whose prices or covariates had to be assumed."""
    period = scan.timing.period
    if not settings.plan:
        names = ", ".join(settings.covariates)
        every = "on every day" if period == DAY else f"in every {period.unit}"
        what = (
            f"There is no --plan, so {names} will be off, or at their usual values, {every} ahead"
        )
        return [Finding("plan-short", what, settings.horizon)] if names else []
    date_of, last_step = period.date_of, as_of + settings.horizon
    days = scan.timing.days_after(as_of, settings.horizon)
    steps = [period.steps_of(day) for day in days if scan.plan.digests[day]]
    # A plan may list only the changes, so one that goes on past the horizon covers it.
    if (span := scan.plan.span) and span[0] < days.stop <= span[1]:
        return []
    if not steps:
        what = f"The plan has no rows within the horizon: last prices hold, and {_SILENT}"
        return [Finding("plan-short", what, settings.horizon)]
    if steps[-1] < last_step:
        what = (
            f"The plan ends on {date_of(steps[-1])}, and the horizon on {date_of(last_step)}: "
            f"in between its last prices hold, even a promotion's, and {_SILENT}"
        )
        return [Finding("plan-short", what, last_step - steps[-1], date_of(steps[-1] + 1))]
    return []


def describe_unseen_values(planned: TextValues, sold: TextValues) -> list[str]:
    """A warning on planned values of text covariates whose effect cannot have been learned."""
    if not (unseen := planned.not_in(sold)):
        return []
    what = (
        f"{len(unseen):,} values in the plan are not in the sales and have no effect, "
        f"such as {unseen[0]!r}"
    )
    return [Finding("value-unseen", what, len(unseen), unseen[0])]


def describe_strangers(
    events: pd.DataFrame, in_use: dict[str, pd.Index], first_ticks: dict[str, pd.Series]
) -> list[str]:
    """Warnings on ids without sales, which are either new or written differently."""
    named = [
        ("store", "plan", in_use["store"]),
        ("item", "plan", in_use["item"]),
        ("store", "events", pd.Index(events["store"])),
    ]
    return [
        Finding(
            "ids-unsold",
            f"{len(strangers):,} {owner}s in the {table} have no sales, such as {strangers[0]!r}",
            len(strangers),
            strangers[0],
        )
        for owner, table, ids in named
        if len(strangers := ids.difference(first_ticks[owner].index).difference([EVERY_STORE]))
    ]
