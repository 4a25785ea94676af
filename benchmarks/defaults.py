"""What each part of the model is worth, and how the defaults fare on a task that did not pick them.

    uv run benchmarks/defaults.py --data DIR --peers results.csv
    uv run benchmarks/defaults.py --data DIR --peers results.csv surprise=4 trend_odds=-2

A trial changes one of the model's `Parameters`, or switches a part off, and runs all the tasks.
Then each task in turn is left out: it is run with every change that helped the others.
"""

import argparse
import multiprocessing
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from backtests import TASKS, forecast_panel, measures, read_panel
from peers import PEERS

from dlfm.retail import Parameters
from pipeline.retail.backfill import backfill
from pipeline.runner import InProcessRunner
from pipeline.settings import BackfillSettings, load_settings

PARTS = ("memory", "own_patterns", "pooling", "correction")
# The runners-up of the defaults that were chosen on these tasks
CHOICES = (
    *("persistence=0.97", "reference_price_pace=0.01", "total_drift=0.003", "surprise=3.5"),
    *("last_year=0.8", "yearly_drift=0.1", "trend_odds=-3", "outage_rate=0.0004"),
)


class Trial(NamedTuple):
    """Some tasks, with some parameters changed, as `name=value`, or one of `PARTS` off."""

    data: Path
    tasks: list[str]
    changes: list[str]


class TrialSettings(BackfillSettings):
    """A backfill's settings, with other numbers for the model."""

    changes: tuple[str, ...] = ()

    @property
    def parameters(self) -> Parameters:
        """The defaults, but for the `changes`."""
        return changed_parameters(self.changes)


def changed_parameters(changes: tuple[str, ...]) -> Parameters:
    """Raises ValueError for a name that is no parameter's, or a value that is no number."""
    pairs = (change.split("=") for change in changes if change not in PARTS)
    return Parameters()._replace(**{name: float(value) for name, value in pairs})


def _backfill_here(
    changes: list[str], settings: dict[str, Any], as_of: pd.DatetimeIndex, every: int, out: Path
) -> None:
    given = {key: str(x) if isinstance(x, Path) else x for key, x in settings.items()}
    given |= {"from": f"{as_of[0]:%F}", "to": f"{as_of[-1]:%F}", "every": every, "out": str(out)}
    backfill(load_settings(TrialSettings, given | {"changes": changes}), InProcessRunner())


def run_trial(trial: Trial) -> pd.DataFrame:
    """The measures of each task."""
    switches, found = {"model": {part: part not in trial.changes for part in PARTS}}, {}
    for name in trial.tasks:
        panel, run = read_panel(trial.data, name), partial(_backfill_here, trial.changes)
        with tempfile.TemporaryDirectory() as folder:
            forecasts = forecast_panel(panel, switches, Path(folder) / "out", run)
        found[name] = measures(panel, forecasts)
    return pd.DataFrame(found).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("changes", nargs="*", default=CHOICES, metavar="NAME=VALUE")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--peers", type=Path, required=True, metavar="CSV")
    args = parser.parse_args()
    try:
        changed_parameters(args.changes)
    except ValueError as error:
        parser.error(str(error))
    data, names = args.data.resolve(), [*PARTS, *args.changes]
    with multiprocessing.get_context("spawn").Pool() as pool:
        trials = [Trial(data, list(TASKS), changes) for changes in [[], *([n] for n in names)]]
        default, *tried = pool.map(run_trial, trials, chunksize=1)
        change = 100 * np.log(pd.DataFrame([t["loss"] / default["loss"] for t in tried], names))
        print("== The change in loss, in percent, with a part off or a default changed")
        print(change.assign(mean=change.mean(axis=1)).round(2).to_string(), flush=True)

        helped = {
            task: change.drop(list(PARTS)).drop(columns=task).sum(axis=1) < 0 for task in TASKS
        }
        trials = [Trial(data, [task], list(own.index[own])) for task, own in helped.items()]
        left_out = pd.concat(pool.map(run_trial, trials, chunksize=1))

    best = pd.read_csv(args.peers, index_col="task")[list(PEERS)].min(axis=1)
    ratios = pd.DataFrame({"default": default["sample"], "left out": left_out["sample"]})
    ratios = ratios.div(best[ratios.index], axis=0)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    changed = {trial.tasks[0]: ", ".join(trial.changes) for trial in trials}
    print("\n== The loss over the best peer's, and the defaults that the other tasks changed")
    print(ratios.round(4).assign(changed=pd.Series(changed)).to_string(na_rep=""))


if __name__ == "__main__":
    main()
