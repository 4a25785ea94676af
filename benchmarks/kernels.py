"""Time the pipeline's own item updates and paths against PyBATS, on one core.

uv run benchmarks/kernels.py [--json]

Both get the same simulated sales and factors, and DCMMs with the same number of states. PyBATS
has no AR(1) state, so a regressor takes its place. Times are CPU time, the best of a few runs.
"""

import argparse
import json
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
from environments import PYBATS, run_rival

from dlfm import retail

DAYS, SERIES, HORIZON, SAMPLES = 365, 4096, 28, 1000
SERIES_AT_A_TIME, PYBATS_SERIES, REPEATS = 32, 8, 5
FIRST_DAY = 19_723  # 2024-01-01


def simulate_sales() -> retail.Sales:
    """One store, whose items sell from one unit a month to some dozens a day."""
    rng = np.random.default_rng(0)
    store = 0.2 * np.sin(2 * np.pi * np.arange(DAYS) / 7) + rng.normal(0, 0.08, DAYS)
    cut = -0.2 * (rng.random((DAYS // 7 + 1, SERIES)) < 0.1)[np.arange(DAYS) // 7]
    rate = np.exp(rng.normal(-0.3, 1.2, SERIES) + store[:, None] - 1.5 * cut)
    units = rng.poisson(rng.gamma(5, rate / 5)).astype(np.float32)
    price = (3 * np.exp(cut)).astype(np.float32)
    return retail.Sales(FIRST_DAY, units, price, np.empty((0, DAYS, SERIES), np.float32))


def best_time(work: Callable[[], Any]) -> float:
    work()  # compiles or loads the kernels
    times = []
    for _ in range(REPEATS):
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times)


def measure() -> dict[str, Any]:
    model, sales, groups = (
        retail.Spec(retail.RetailModel(correction=False)),
        simulate_sales(),
        ("all",),
    )
    first = np.zeros(SERIES, int)  # every series is in the first store and its first group
    span = DAYS + HORIZON + 14
    calendar = retail.Calendar(FIRST_DAY - 7, (), np.zeros((span, 0), bool), np.zeros(span, bool))
    new = retail.new_items(model, SERIES)
    tallies = retail.tally(model, new, sales, first, 1)
    totals = retail.StoreSales(None, groups, tallies, calendar)
    [(store, history)] = retail.update_stores(model, [totals], FIRST_DAY)
    sampling = retail.Sampling(SAMPLES)
    ahead = retail.StorePlan("store", store, groups, calendar)
    [factors] = retail.forecast_stores(model, [ahead], HORIZON, sampling)
    no_prices = np.full((HORIZON, SERIES), np.nan, np.float32)
    plan = retail.Plan(no_prices, np.empty((0, HORIZON, SERIES), np.float32), first > 0)
    keys = retail.series_keys(["store"], list(map(str, range(SERIES))), first, np.arange(SERIES))
    batches = np.arange(SERIES).reshape(-1, SERIES_AT_A_TIME)

    def update() -> np.ndarray:
        return retail.update_items(model, new, sales, [history], first, first)[0]

    def paths() -> None:
        forecast = retail.forecast_items(model, items, plan, [factors], first, first)
        for _ in retail.draw_paths(forecast, keys, batches):
            pass

    items, cells = update(), SERIES * HORIZON * SAMPLES
    ours = {"update": best_time(update) / sales.units.size, "paths": best_time(paths) / cells}

    states, source = items["extra_m"].shape[1], factors.source[0]
    request = {
        "units": sales.units[:, :PYBATS_SERIES],
        "x": np.log(sales.price[:, :PYBATS_SERIES] / 3),
        "b": history.b[..., 0],
        "B": history.B[..., 0],
        "b_ahead": factors.b[source],
        "joint_B": factors.B[source].swapaxes(1, 2),
        "states": states,
        "samples": SAMPLES,
        "repeats": REPEATS,
    }
    theirs = run_rival("pybats_speed.py", PYBATS, request)
    return {
        "update_speedup": theirs["update"] / ours["update"],
        "path_speedup": theirs["paths"] / ours["paths"],
        "update_ns": {"dlfm": 1e9 * ours["update"], "pybats": 1e9 * theirs["update"]},
        "path_ns": {"dlfm": 1e9 * ours["paths"], "pybats": 1e9 * theirs["paths"]},
        "states": states,
        "series": {"dlfm": SERIES, "pybats": PYBATS_SERIES},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", action="store_true", help="print only one JSON object")
    as_json, results = parser.parse_args().json, measure()
    if as_json:
        print(json.dumps(results))
        return
    print(f"Simulated sales; {results['states']} states in each half of the DCMM; one core.")
    print(f"{'nanoseconds':34}{'dlfm':>10}{'PyBATS':>10}{'ratio':>10}")
    for key, name in [("update", "update, per item-day"), ("path", "paths, per item-day-sample")]:
        ns, ratio = results[f"{key}_ns"], results[f"{key}_speedup"]
        print(f"{name:34}{ns['dlfm']:10.1f}{ns['pybats']:10,.0f}{ratio:9,.0f}×")


if __name__ == "__main__":
    main()
