"""The run spec: what every task of one as-of date is told."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np

from dlfm.retail import Period, Sampling, Spec
from pipeline.retail.ingest.text_covariates import TextValues
from pipeline.retail.timing import Timing
from pipeline.settings import RetailSettings, RunSettings
from pipeline.storage import Folder

# What tonight's cells do to the saved ones that they meet. "skip" is for those added before.
Merge = Literal["replace", "add", "skip"]

_spec = lru_cache(maxsize=8)(Spec)  # so that its state vectors are compiled once


@dataclass(frozen=True)
class RunSpec:
    """The settings, steps and folders of one as-of date. It is small, and goes with every task.

    The models are updated from `first_step` to `as_of`, and saved on the way:

        first_step ... checkpoint_step | the look-back ... as_of | the horizon
    """

    settings: RetailSettings
    timing: Timing
    text_values: TextValues  # that the sales have shown by the last tick
    first_step: int
    checkpoint_step: int  # the models are saved after this step, which may be first_step - 1
    as_of: int
    last_tick: int  # of the sales, which may reach into the unfinished step after `as_of`
    folder: Folder  # where the tables are written before they are published
    state_folder: Folder | None = None  # None to save nothing
    saved_steps: int = 0  # that the saved blocks have cells of, from first_step on
    saved_ticks: int = 0  # the same in ticks, with those of a step that was unfinished
    told_steps: int = 0  # from first_step on, that an earlier date has warned of
    keeps_saved_cells: bool = False  # whether those cells stand where tonight's sales have no row
    merge: Merge = "replace"
    has_tables: bool = True  # a night of a replay needs none
    keeps_models: bool = False  # whether they stay in staging, so that paths can be drawn again
    adds_takings: bool = False  # whether the blocks also add up units and revenue, path by path

    @property
    def period(self) -> Period:
        """The period of the steps."""
        return self.timing.period

    @property
    def models_folder(self) -> Folder:
        """Where what the models hand each other waits until the date is forecast."""
        return self.folder / "models"

    @property
    def keeps_latest(self) -> bool:
        """Whether the state gets the models at the as-of date too, as a night's does."""
        return self.state_folder is not None and isinstance(self.settings, RunSettings)

    @property
    def latest_folder(self) -> Folder:
        """Where the series' updated models are forecast from."""
        return self.state_folder if self.state_folder and self.keeps_latest else self.models_folder

    @property
    def first_noted(self) -> int:
        """The step from which notes count: in a backfill, the one after the date before."""
        is_night = isinstance(self.settings, RunSettings)
        return self.first_step + (0 if is_night else self.told_steps)

    @property
    def first_tick(self) -> int:
        """The tick with which `first_step` begins."""
        return self.timing.first_tick(self.first_step)

    @property
    def model(self) -> Spec:
        """The model that is fitted."""
        covariates = self.text_values.model_names(self.settings.covariates)
        return _spec(self.settings.retail_model, self.period, covariates, self.settings.parameters)

    @property
    def is_text(self) -> tuple[bool, ...]:
        """Whether each covariate of the cells is text."""
        return self.text_values.is_text(self.settings.covariates)

    @property
    def spans(self) -> list[range]:
        """The steps to learn: up to the checkpoint if it is saved, and up to the as-of date."""
        cut = [self.checkpoint_step + 1] if self.state_folder else []
        return [range(*ends) for ends in pairwise([self.first_step, *cut, self.as_of + 1])]

    @property
    def sampling(self) -> Sampling:
        """How the paths are drawn."""
        return Sampling(self.settings.samples, self.settings.seed, self.settings.copula)

    @property
    def steps_ahead(self) -> range:
        """The steps to forecast."""
        return range(self.as_of + 1, self.as_of + 1 + self.settings.horizon)

    @property
    def steps_in_view(self) -> range:
        """The steps to learn, and those to forecast."""
        return range(self.first_step, self.steps_ahead.stop)

    @property
    def ahead(self) -> np.ndarray:
        """The steps to forecast, as an array (H,)."""
        return np.array(self.steps_ahead)

    @property
    def days_ahead(self) -> range:
        """The day numbers that those steps hold."""
        return self.timing.days_after(self.as_of, self.settings.horizon)
