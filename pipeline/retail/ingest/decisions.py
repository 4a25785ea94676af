"""The planner's two tables, the stock and the overrides, each staged by a task of its own."""

from dataclasses import dataclass, replace

import pandas as pd

from pipeline.blocks.layout import Layout
from pipeline.findings import Finding
from pipeline.retail.ingest.by_series import BySeries
from pipeline.retail.ingest.input_scan import InputScan
from pipeline.retail.ingest.overrides import stage_overrides
from pipeline.retail.ingest.stock import stage_stock
from pipeline.runner import Runner
from pipeline.settings import RetailSettings, RunSettings
from pipeline.storage import Folder


@dataclass(frozen=True)
class StagedDecisions:
    """The stock and the overrides, dealt out to the blocks. One that was not given is empty."""

    stock: BySeries
    overrides: BySeries

    @property
    def notes(self) -> list[str]:
        """How much of each table is in use."""
        return self.stock.notes + self.overrides.notes

    @property
    def warnings(self) -> list[str]:
        """What may be a mistake in them."""
        return self.stock.warnings + self.overrides.warnings


def stage_decisions(
    settings: RetailSettings,
    runner: Runner,
    scan: InputScan,
    layout: Layout,
    attributes: dict[str, pd.DataFrame],
    folder: Folder,
) -> StagedDecisions:
    """Read and check the tables that were given. A backfill has overrides, but no stock."""
    as_of, tasks = scan.as_of.steps, {}
    chain, period = (layout, scan.replacements), scan.timing.period
    if isinstance(settings, RunSettings) and settings.stock:
        tasks["stock"] = runner.submit(stage_stock, settings, *chain, scan.timing, as_of, folder)
    if settings.overrides:
        ahead = range(as_of[0] + 1, as_of[-1] + 1 + settings.horizon)
        tasks["overrides"] = runner.submit(
            stage_overrides, settings, *chain, period, ahead, folder, attributes
        )
    staged = dict(zip(tasks, runner.gather([*tasks.values()]), strict=True))
    if stock := staged.get("stock"):
        staged["stock"] = replace(stock, warnings=stock.warnings + _describe_late_count(scan))
    return StagedDecisions(staged.get("stock", BySeries()), staged.get("overrides", BySeries()))


def _describe_late_count(scan: InputScan) -> list[str]:
    """A warning if the sales go on beyond the step whose end the stock stands for.

    Stock that was counted tonight, in mid-step, would have to meet the step's sales again.
    """
    timing = scan.timing
    end = timing.last_tick(scan.as_of.steps[0])
    if not (days := scan.as_of.last_tick - end):
        return []
    date = timing.grain.date_of(end)
    what = (
        f"The stock is taken as it stood on {date}, when the last whole {timing.period.unit} "
        f"ended, though the sales go on for {days} more days"
    )
    return [Finding("stock-mid-step", what, days, date)]
