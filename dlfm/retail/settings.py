"""What a user can set of the model."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class RetailModel:
    """The switches of the default model, which `spec.py` describes. Changing one needs a refit."""

    sale_discount: float = 0.996
    """Discount of the level of an item's chance of selling."""
    units_discount: float = 0.99
    """Discount of the level of an item's extra units; `own_patterns` takes 0.99 to 0.996."""
    short_term: bool = True
    """Give items and aggregates an AR(1) state beside their level."""
    learn_dispersion: bool = True
    """Learn each item's extra-Poisson variance."""
    shock: bool = True
    """Share each aggregate's own daily noise with its items, as a factor."""
    correlate_groups: bool = True
    """Correlate the factors' paths across groups and stores."""
    monitor: bool = True
    """Watch for outliers and shifts, adapt to them, and raise alerts."""
    memory: bool = True
    """Learn the aggregates' seasons, dates and pay cycles, and the stores' yearly closures."""
    own_patterns: bool = True
    """Learn each item's own weekdays, peaks, season, trend, outages, pace and bulk orders."""
    pooling: bool = True
    """Let stores lean on the chain, and series on their group and on their item elsewhere."""
    correction: bool = True
    """Correct the forecasts by what the chain's own past errors say."""
    monthly_harmonics: int = 3
    """Day-of-month harmonics in each aggregate."""
    yearly_harmonics: int = 3
    """Day-of-year harmonics in each aggregate."""

    def __post_init__(self) -> None:
        for name in ("sale_discount", "units_discount"):
            if not 0.8 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0.8 to 1, not {getattr(self, name)}")
        for name in ("monthly_harmonics", "yearly_harmonics"):
            if not 0 <= getattr(self, name) <= 12:
                raise ValueError(f"{name} must be from 0 to 12, not {getattr(self, name)}")


@dataclass(frozen=True)
class Sampling:
    """How paths are drawn."""

    samples: int = 1000
    seed: int = 0
    copula: Literal["normal", "t"] = "normal"
