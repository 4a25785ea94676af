"""What each part of the model is worth, and how the defaults fare on a task that did not pick them.

    uv run benchmarks/defaults.py --data DIR --peers results.csv

A trial changes one line of `dlfm/retail/spec.py`, in its own process, and runs all the tasks.
Then each task in turn is left out: it is run with every change that helped the others.
"""

import argparse
import importlib.abc
import importlib.util
import multiprocessing
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from backtests import TASKS, forecast_panel, measures, read_panel
from peers import PEERS

_SPEC = "dlfm.retail.spec"
_SPEC_FILE = Path(__file__).parents[1] / "dlfm" / "retail" / "spec.py"

PARTS = ("memory", "own_patterns", "pooling", "correction")
# The defaults that were chosen on these tasks: the text in `spec.py`, and the runner-up.
CHOICES = {
    "level drifts more": ("(0.4 if is_own else 1)", "1"),
    "short term fades sooner": (
        "persistence=0.98, variance=0.45",
        "persistence=0.96, variance=0.3",
    ),
    "smaller growth": ("slope = 0.008**2", "slope = 0.005**2"),
    "loadings alike": ("(0.02, 0.15, 0.03, 0.08)", "(0.02, 0.06, 0.06, 0.05)"),
    "usual price moves sooner": ("REFERENCE_PRICE_PACE = 0.004", "REFERENCE_PRICE_PACE = 0.01"),
    "totals drift more": (
        "0.0015 * times * self.period.length**1.2",
        "0.005 * times * self.period.length**0.7",
    ),
    "smaller events": ("{0: 6.0, -1: 1.2, 1: 1.2}", "{0: 2.5, -1: 0.7, 1: 0.7}"),
    "stores lean more": ("STORES_DIFFER_BY = (0.06, 0.3)", "STORES_DIFFER_BY = (0.03, 0.2)"),
    "one year trusted more": ("(0.95, 0.55, 0.1)", "(0.95, 0.8, 0.3)"),
    "more counts as drift": ("DRIFT_SIZE = 0.1", "DRIFT_SIZE = 0.18"),
}


class Trial(NamedTuple):
    """Some tasks, with some of `CHOICES` changed or one of `PARTS` switched off."""

    data: Path
    tasks: list[str]
    changes: list[str]


class _EditedSpec(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes Python import `spec.py` with some text replaced."""

    def __init__(self, edits: list[tuple[str, str]]) -> None:
        self.source = _SPEC_FILE.read_text()
        for old, new in edits:
            if self.source.count(old) != 1:
                raise ValueError(f"spec.py does not have exactly one {old!r}")
            self.source = self.source.replace(old, new)

    def find_spec(self, name: str, *_: Any) -> Any:
        return importlib.util.spec_from_loader(name, self) if name == _SPEC else None

    def exec_module(self, module: Any) -> None:
        exec(compile(self.source, _SPEC_FILE, "exec"), vars(module))


def _backfill_here(
    settings: dict[str, Any], as_of: pd.DatetimeIndex, every: int, out: Path
) -> None:
    from pipeline.retail.backfill import backfill
    from pipeline.runner import InProcessRunner
    from pipeline.settings import BackfillSettings, load_settings

    given = {key: str(x) if isinstance(x, Path) else x for key, x in settings.items()}
    given |= {"from": f"{as_of[0]:%F}", "to": f"{as_of[-1]:%F}", "every": every, "out": str(out)}
    backfill(load_settings(BackfillSettings, given), InProcessRunner())


def run_trial(trial: Trial) -> pd.DataFrame:
    """The measures of each task. It must be the first to import dlfm in its process."""
    sys.meta_path.insert(0, _EditedSpec([CHOICES[c] for c in trial.changes if c in CHOICES]))
    changes = {"model": {part: part not in trial.changes for part in PARTS}}
    found = {}
    for name in trial.tasks:
        panel = read_panel(trial.data, name)
        with tempfile.TemporaryDirectory() as folder:
            forecasts = forecast_panel(panel, changes, Path(folder) / "out", _backfill_here)
        found[name] = measures(panel, forecasts)
    return pd.DataFrame(found).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--peers", type=Path, required=True, metavar="CSV")
    args = parser.parse_args()
    data, names = args.data.resolve(), [*PARTS, *CHOICES]
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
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
