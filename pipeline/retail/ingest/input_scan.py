"""The `read` stage: one pass over the input, which settles its step and its as-of dates."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dlfm.retail import DAY
from dlfm.retail.spec import RECENT_DAYS
from pipeline.blocks.scan import earliest
from pipeline.databases import is_database
from pipeline.errors import InputError, LateSales
from pipeline.findings import Finding, counted
from pipeline.reading.times import POSSIBLE_DAYS
from pipeline.retail.ingest import attribute_values, dates, events, recognition
from pipeline.retail.ingest.as_of import AsOf, as_of_asked, last_date, latest_as_of
from pipeline.retail.ingest.attributes import AttributeSources, read_attribute_tables
from pipeline.retail.ingest.known import KnownInput
from pipeline.retail.ingest.likes import declared_likes, resolved
from pipeline.retail.ingest.public_holidays import public_holidays
from pipeline.retail.ingest.replacements import Replacements, declared_in
from pipeline.retail.ingest.scan import PlanScan, SalesScan, scan_plan, scan_sales
from pipeline.retail.timing import Timing
from pipeline.runner import Runner
from pipeline.settings import BackfillSettings, RetailSettings, RunSettings
from pipeline.storage import Folder, without_credentials

_ALL_DAYS = range(-(2**30), 2**30)


@dataclass(frozen=True)
class InputScan:
    """What one pass over the input found: its ids, steps and small tables, but no series."""

    timing: Timing
    as_of: AsOf
    sales: SalesScan  # in ticks
    plan: PlanScan  # in day numbers
    tables: dict[str, pd.DataFrame]  # of attributes, by owner
    events: pd.DataFrame
    replacements: Replacements  # tonight's and the remembered ones; the rows have the newest ids
    notes: list[str]
    warnings: list[str]
    likes: pd.DataFrame  # as from `declared_likes`

    @property
    def ticks(self) -> range:
        """From the first to the last tick that has sales rows in use."""
        ticks = self.sales.used.days.index
        return range(ticks[0], ticks[-1] + 1) if len(ticks) else range(0)

    def last_tick(self, as_of: int) -> int:
        """The last tick of sales that the run of one of the as-of steps takes in."""
        is_last = as_of == self.as_of.steps[-1]
        return self.as_of.last_tick if is_last else self.timing.last_tick(as_of)

    def first_ticks(self, known: KnownInput | None) -> dict[str, pd.Series]:
        """The first tick with a sales row of each store and of each item, by owner."""
        own = {"store": self.sales.used.stores, "item": self.sales.used.items}
        return {k: earliest(own[k], known.first_ticks[k]) for k in own} if known else own

    def unplanned_likes(self, first_ticks: pd.Series, tick: int) -> pd.Series:
        """The model of each `like` item that is new at a tick and in no plan, and so starts now."""
        models = resolved(self.likes, first_ticks.index[first_ticks <= tick])["like"]
        is_old = first_ticks.reindex(models.index) <= tick - self.timing.grain.steps(RECENT_DAYS)
        return models[~is_old & ~models.index.isin(self.plan.items)]

    def attribute_sources(self, known: KnownInput | None) -> AttributeSources:
        """Where attributes can be looked up: in tonight's input, and then in what is `known`."""
        sources = AttributeSources(self.tables, self.sales.attribute_values, {}, self.sales.columns)
        if known is None:
            return sources
        seen = attribute_values.combine(known.attribute_values, sources.attribute_values)
        return replace(sources, attribute_values=seen, remembered=known.attributes)


def scan_input(
    settings: RetailSettings,
    runner: Runner,
    folder: Folder,
    known: KnownInput | None,
    published: Timing | None,
) -> InputScan:
    """Read every table, and stage the rows of the sales and the plan in `folder`.

    The step is that of the `known` input, or of the `published` forecasts, or else of the sales.
    """
    assumed: Counter[str] = Counter()
    tables = read_attribute_tables(settings, assumed)
    given_events = events.read_events(settings, assumed)
    public_holidays(settings.country, 0, 0)  # an unknown country fails before the long read
    # Published forecasts are scored with the replacements of their own date.
    remembered = known.replacements if known else Replacements()
    replacements = remembered if published else declared_in(tables.get("item"), remembered)
    text = known.text_values if known else None
    last = last_date(settings)
    read = range(_ALL_DAYS.start, DAY.step_of(last) + 1) if last else _ALL_DAYS
    asked = _days_to_ask_for(settings, known)
    sales = scan_sales(settings, runner, folder / "sales", read, replacements, text, asked)

    if known:
        _require_stores(settings, sales, known)

    seen = sales.dates.rows.index.to_numpy(np.int64)
    timing, earlier = _check_dates(settings, sales, known, published)
    settings = settings.for_step(timing.period.unit, timing.period.week_start)
    if timing.period.week_start:  # which moves the days of a week such as 2025-W27
        given_events = events.read_events(settings, Counter())
    days = seen if timing.grain == DAY else recognition.whole_steps(timing.period, seen)
    ticks = np.union1d(timing.grain.steps_of(days), earlier)
    all_events = events.with_remembered(given_events, known.events) if known else given_events
    closed = events.chain_closures(all_events, timing.grain)
    as_of = as_of_asked(settings, timing) or latest_as_of(
        timing, ticks, closed, known.last_tick if known else int(ticks[0])
    )
    _require_sales(settings, timing, as_of, ticks, closed, known)

    # Which rows are wanted could not be known before their step was, so a few cases read twice.
    wanted = days[timing.grain.steps_of(days) <= as_of.last_tick]
    if not np.array_equal(wanted, sales.used.days.index):
        read = range(wanted[0], wanted[-1] + 1) if len(wanted) else range(0)
        sales = scan_sales(
            settings, runner, folder / "wanted-sales", read, replacements, text, asked
        )
    if known and as_of.last_tick < known.last_tick and not len(wanted):
        raise needs_history(as_of.last_tick, known)

    period, steps = timing.period, as_of.steps
    end = steps[-1] + settings.horizon
    ahead = range(period.first_day(steps[0] + 1), period.last_day(end) + 1)
    plan = scan_plan(settings, runner, folder / "plan", ahead, replacements, sales.text_values)
    notes, warnings = counted(assumed + sales.assumed + plan.assumed)
    for date in map(DAY.date_of, np.setdiff1d(seen, days)):
        what = f"The rows of {date} were taken for part of a {period.unit}, and not used"
        warnings.append(Finding("step-partial", what, example=date))
    warnings += _describe_strange_forerunners(replacements, sales, known)
    notes += _describe_timing(timing, as_of)
    if asked and is_database(settings.sales):
        since = DAY.date_of(asked.start)
        notes.append(
            f"The database was asked for the sales from {since} on; --refit reads them all"
        )
    later = sales.dates.rows[np.setdiff1d(days, wanted)].sum()
    notes += [f"{later:,} rows after the as-of date were not used"] if later else []
    sales = sales.in_ticks(timing.grain)
    sold = sales.used.items.index.union(known.first_ticks["item"].index if known else [])
    forecasts = isinstance(settings, RunSettings | BackfillSettings)
    likes = declared_likes(
        tables.get("item") if forecasts else None, pd.Index(replacements.newest(sold)), replacements
    )
    return InputScan(
        timing, as_of, sales, plan, tables, given_events, replacements, notes, warnings, likes
    )


def _days_to_ask_for(settings: RetailSettings, known: KnownInput | None) -> range | None:
    """The days that a night needs of a table with the whole history: those that it learns again."""
    if not known or (isinstance(settings, RunSettings) and settings.add):
        return None
    grain, last = known.timing.grain, last_date(settings)
    if last and grain.step_of(last) < known.last_tick:
        return None
    stop = grain.last_day(grain.step_of(last)) + 1 if last else POSSIBLE_DAYS.stop
    return range(int(grain.first_day(known.first_open_tick)), int(stop))


def needs_history(tick: int, known: KnownInput) -> InputError:
    """The refusal of an as-of date before the state's, when the sales are only recent ones."""
    date_of = known.timing.grain.date_of
    return InputError(
        f"--as-of {date_of(tick)} is before the saved state's date, {date_of(known.last_tick)}, "
        "so it needs the whole history in --sales. Give that, or leave out --as-of."
    )


def _require_stores(settings: RetailSettings, sales: SalesScan, known: KnownInput) -> None:
    """Refuse sales without a store column, if the state has stores.

    Rows without a store would become a store of their own, which sells all of it again.
    """
    stores = known.first_ticks["store"].index
    if "store" not in sales.columns and len(sales.used.stores.index.difference(stores)):
        raise InputError(
            f"{without_credentials(settings.sales)} has no store column, but the saved state is of "
            f"{len(stores):,} stores, such as {stores[0]!r}. Export the column, or give its name "
            "with --column store=YOUR_COLUMN."
        )


def _describe_strange_forerunners(
    replacements: Replacements, sales: SalesScan, known: KnownInput | None
) -> list[str]:
    """A warning, on the night when they are first named, on replaced items that never sold."""
    strangers = replacements.heirs.keys() - sales.replaced
    if known:
        strangers -= {*known.replacements.heirs, *known.first_ticks["item"].index}
    if not strangers:
        return []
    what = f"{len(strangers):,} items in `replaces` have no sales, such as {min(strangers)!r}"
    return [Finding("ids-unsold", what, len(strangers), min(strangers))]


def _check_dates(
    settings: RetailSettings, sales: SalesScan, known: KnownInput | None, published: Timing | None
) -> tuple[Timing, np.ndarray]:
    """The timing, and the ticks in which the state has rows, once the dates prove plausible."""
    location, seen = without_credentials(settings.sales), sales.dates.rows
    earlier = known.digests.groupby("day")["cells"].sum() if known else seen[:0]
    if not len(seen) and not len(earlier):
        if settings.where:
            raise InputError(f"{location} has no rows that meet --where. Check its values.")
        raise LateSales(f"{location} has no rows. Check the path and the export.")
    days, ticks = seen.index.to_numpy(np.int64), earlier.index.to_numpy(np.int64)
    learned = known.timing.grain.days_of(ticks) if known else ticks
    dates.refuse_strays(sales.dates, earlier.set_axis(learned), last_date(settings) is None)
    if known:
        return recognition.keep_timing(settings, known.timing, days, learned, location), ticks
    if published:
        # Forecasts by the week may be held against sales by the day.
        if published.period != DAY and len(
            recognition.misfits(published.period, days, settings.step)
        ):
            published = replace(published, is_summed=True)
        return recognition.keep_timing(settings, published, days, learned, location), ticks
    return recognition.find_timing(settings, days, location), ticks


def _require_sales(
    settings: RetailSettings,
    timing: Timing,
    as_of: AsOf,
    ticks: np.ndarray,
    closed: np.ndarray,
    known: KnownInput | None,
) -> None:
    """Refuse as-of dates that the sales do not reach, or by which they hold no whole step."""
    strictly = isinstance(settings, RunSettings) and settings.require_as_of_sales
    first = timing.last_tick(as_of.steps[0]) if len(as_of.steps) > 1 else as_of.last_tick
    for tick in (first, as_of.last_tick):
        if strictly or not known or tick != known.last_tick:
            dates.require_arrival(timing.grain, tick, ticks, closed, strictly)
    if timing.first_tick(as_of.steps[0]) < ticks[0]:
        raise InputError(
            f"The sales from {timing.grain.date_of(ticks[0])} to {timing.grain.date_of(first)} "
            f"hold no whole {timing.period.unit}. Give more of them, or forecast with --step day."
        )


def _describe_timing(timing: Timing, as_of: AsOf) -> list[str]:
    period, steps = timing.period, recognition.describe(timing.period)
    if period == DAY:
        return []
    if not timing.is_summed:
        return [
            f"Each row is one {period.unit}: the steps are {steps}. If the rows are single days, "
            "give --step day"
        ]
    waiting = as_of.last_tick - timing.last_tick(as_of.steps[-1])
    unfinished = f"The last {waiting} days are not learned until their {period.unit} is over"
    return [f"The days are summed to {steps}"] + [unfinished] * bool(waiting)
