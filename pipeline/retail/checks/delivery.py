"""What the driver can tell without any rows: ids, the plan's reach and the length of history."""

import re
import unicodedata

import pandas as pd

from dlfm.retail import DAY
from pipeline.findings import Finding
from pipeline.reading.values import TOTAL
from pipeline.retail.ingest.input_scan import InputScan
from pipeline.retail.ingest.recognition import other_period
from pipeline.retail.ingest.scan import EVERY_STORE
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.state.context import RunContext
from pipeline.settings import RetailSettings

_SHORT_DAYS, _SHORT_STEPS = 7, 3  # less history than either shows no pattern at all
_TILL_LINES = 0.1  # the share of rows that are a cell's second or later


def check_delivery(
    settings: RetailSettings, staged: StagedInput, context: RunContext
) -> list[Finding]:
    """The findings on tonight's ids, plan and history."""
    scan = staged.scan
    found = _short_history(context) + _dropped_plan(scan, context)
    if not (settings.step or context.last_night):
        found += _doubtful_step(staged)
    elif settings.step in ("week", "month") and not context.last_night:
        found += _other_period(scan)
    for owner, delivered in scan.first_ticks(None).items():
        known = context.last_night.ids[owner] if context.last_night else delivered.index[:0]
        in_use = context.in_use[owner]
        found += _respelled(owner, in_use, known, context.first_ticks[owner])
        found += _named_like_sums(owner, delivered.index.difference(known))
        if context.keeps_saved_cells:
            found += _replaced(owner, delivered.index, known)
    return found


def plain_spelling(name: str) -> str:
    """An id without what exports change: case, width, accents, spacing, a number's zeros."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    if not letters.isascii():
        letters = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", letters)
    letters = "".join(letters.split())
    number = re.fullmatch(r"0*(\d+)(\.0+)?", letters)
    return number[1] if number else letters


def _respelled(owner: str, ids: pd.Index, known: pd.Index, first_ticks: pd.Series) -> list[Finding]:
    """A warning on new ids that are twins of an older one. Known pairs were told of before."""
    if not len(ids.difference(known)) or len({*map(plain_spelling, ids.tolist())}) == len(ids):
        return []
    table = pd.DataFrame({"id": ids, "is_new": ~ids.isin(known)})
    table["since"] = first_ticks.reindex(ids).to_numpy()
    table = table.sort_values(["is_new", "since", "id"])
    table["oldest"] = table["id"].groupby(table["id"].map(plain_spelling)).transform("first")
    twins = table[table["is_new"] & (table["id"] != table["oldest"])]
    if not len(twins):
        return []
    new, old = twins.iloc[0][["id", "oldest"]]
    what = f"{len(twins):,} {owner}s are spelled almost like another, such as {new!r} for {old!r}"
    if not (new + old).isascii():  # the two may look the same
        what += f" ({new!a} for {old!a})"
    return [Finding("ids-respelled", what, len(twins), new)]


def _named_like_sums(owner: str, new: pd.Index) -> list[Finding]:
    """A warning on new ids such as `Total`. The reader keeps them: a product may be so named."""
    if not (names := list(filter(re.compile(TOTAL).search, new))):
        return []
    what = f"{len(names):,} {owner}s in the sales are named like a total, such as {names[0]!r}"
    return [Finding("ids-total", what, len(names), names[0])]


def _replaced(owner: str, delivered: pd.Index, known: pd.Index) -> list[Finding]:
    """A warning if most ids are new and most known ones absent, as after a renumbering."""
    new, absent = delivered.difference(known), known.difference(delivered)
    if 2 * len(new) <= len(delivered) or 2 * len(absent) <= len(known):
        return []
    what = (
        f"{len(new):,} of the {len(delivered):,} {owner}s in the sales are new, such as "
        f"{new[0]!r}, and most known ones have no rows, such as {absent[0]!r}"
    )
    return [Finding("ids-replaced", what, len(new), new[0])]


def _short_history(context: RunContext) -> list[Finding]:
    period, first = context.timing.period, context.timing.step_of(context.first_tick)
    steps = context.as_of - first + 1
    if steps >= max(period.steps(_SHORT_DAYS), _SHORT_STEPS):
        return []
    what = f"There is only {steps} {period.unit}{'s' * (steps != 1)} of history"
    since = period.date_of(first)
    return [Finding("history-short", f"{what}, from {since}, to forecast from", steps, since)]


def _doubtful_step(staged: StagedInput) -> list[Finding]:
    """A warning if rows that were taken as weeks or months may be single days.

    A stall that opens on one day a week has weekly dates too, but its rows are till lines.
    """
    grain, counts = staged.scan.timing.grain, staged.sales.counts
    if grain == DAY or counts["extra"] <= _TILL_LINES * counts["rows"]:
        return []
    what = (
        f"The dates are a {grain.unit} apart, so each was taken as a whole {grain.unit}; but "
        f"{counts['extra']:,} rows share their date and series with another, as till lines do"
    )
    return [Finding("step-assumed", what, counts["extra"])]


def _other_period(scan: InputScan) -> list[Finding]:
    """A warning if --step forces rows of another length into weeks or months."""
    if not (spacing := other_period(scan.sales.dates.rows.index.to_numpy())):
        return []
    what = f"Each row seems to be {spacing}, but was put whole into one {scan.timing.period.unit}"
    return [Finding("step-assumed", what, remedy="if so, export the sales by day or by week")]


def _dropped_plan(scan: InputScan, context: RunContext) -> list[Finding]:
    """A warning on stores that last night's plan had rows ahead for, and tonight's has not."""
    today = context.timing.period.last_day(context.as_of)
    before = context.last_night.plan_ends if context.last_night else {}
    dropped = sorted(s for s, end in before.items() if end > today and s not in scan.plan.ends)
    if not dropped:
        return []
    store, until = dropped[0], DAY.date_of(before[dropped[0]])
    if store == EVERY_STORE:
        what = (
            f"Last night's plan had rows for every store up to {until}, and tonight they are gone"
        )
        return [Finding("plan-dropped", what, len(context.in_use["store"]), until)]
    what = (
        f"{len(dropped):,} stores were in last night's plan and are not in tonight's, such as "
        f"{store!r}, which was planned up to {until}"
    )
    return [Finding("plan-dropped", what, len(dropped), store)]
