"""How a run counts time: the steps that it forecasts, and the ticks in which its sales come."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from dlfm.retail import DAY, Period


@dataclass(frozen=True)
class Timing:
    """The period of the models' steps, and that of the sales' rows, whose steps are *ticks*.

    A tick is a step, unless daily sales are summed to weeks or months; then it is a day. Cells are
    staged, hashed and saved by tick, and summed only on their way into the models. So a late day
    replaces that day alone, and the days of an unfinished step wait in the state for the rest.
    """

    period: Period = DAY
    is_summed: bool = False

    @property
    def grain(self) -> Period:
        """The period of the ticks."""
        return DAY if self.is_summed else self.period

    def first_tick(self, step: int) -> int:
        """The tick with which a step begins."""
        return int(self.period.first_day(step)) if self.is_summed else step

    def last_tick(self, step: int) -> int:
        """The tick with which a step ends."""
        return self.first_tick(step + 1) - 1

    def step_of(self, tick: int) -> int:
        """The step that holds a tick."""
        return int(self.period.steps_of(tick) if self.is_summed else tick)

    def days_after(self, step: int, horizon: int) -> range:
        """The day numbers of so many steps after a step."""
        return range(self.period.first_day(step + 1), self.period.last_day(step + horizon) + 1)

    def for_record(self) -> dict[str, Any]:
        """As JSON values, for the key `timing` of a state's manifest or a date's record."""
        return asdict(self)

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Timing":
        """The timing of a manifest or a record. One that names none is daily."""
        if "timing" not in record:
            return cls()
        return cls(Period(**record["timing"]["period"]), record["timing"]["is_summed"])
