"""What a command can be told, by flags or a TOML file, and the checks on it."""

from pipeline.settings.decisions import ExplainSettings, ScenarioSettings
from pipeline.settings.effects import Affects
from pipeline.settings.loading import load_settings
from pipeline.settings.names import flag_name
from pipeline.settings.network import NetworkSettings
from pipeline.settings.retail import (
    WEEKDAYS,
    BackfillSettings,
    BacktestSettings,
    ExportSettings,
    InputSettings,
    ReportSettings,
    RetailSettings,
    RunSettings,
    ScoreSettings,
    StepSettings,
    level_keys,
)
from pipeline.settings.shared import ClusterSettings, Location, ReadingSettings, Settings
from pipeline.settings.upkeep import PruneSettings, RollbackSettings, StatusSettings

__all__ = [
    "WEEKDAYS",
    "Affects",
    "BackfillSettings",
    "BacktestSettings",
    "ClusterSettings",
    "ExplainSettings",
    "ExportSettings",
    "InputSettings",
    "Location",
    "NetworkSettings",
    "PruneSettings",
    "ReadingSettings",
    "ReportSettings",
    "RetailSettings",
    "RollbackSettings",
    "RunSettings",
    "ScenarioSettings",
    "ScoreSettings",
    "Settings",
    "StatusSettings",
    "StepSettings",
    "flag_name",
    "level_keys",
    "load_settings",
]
