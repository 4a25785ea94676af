"""The figures of docs/network.md and docs/monitoring.md: network flows, and retail alerts.

    uv run python benchmarks/network.py DATA [metro] [paper] [simulated] [m5] [--picture FILE]

DATA holds metro/flows.parquet (BMRCL, compiled by Vonter; ODbL) and m5/ (Walmart and the
University of Nicosia). Each command is first run on a little data, so no time includes compiling.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

from dlfm import network
from dlfm.kernels.conjugate import solve_gamma
from pipeline.simulation import simulate_chain, simulate_trips

HOUR = 3600
OPENING, HOLIDAY = pd.Timestamp("2025-08-11"), pd.Timestamp("2025-08-15")


def dlfm(*arguments: object) -> float:
    """Run a command, and give its seconds."""
    command = [str(Path(sys.executable).with_name("dlfm")), *map(str, arguments), "--direct"]
    started = time.perf_counter()
    subprocess.run([*command, "--workers", "2"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def update(
    counts: np.ndarray, origin: np.ndarray, destination: np.ndarray, steps: network.Steps
) -> network.FlowForecast:
    """All three scales, and the decoupled pairs, from scratch."""
    model, nodes = network.NetworkModel(), max(origin.max(), destination.max()) + 1
    totals = np.zeros((len(steps), 2 * nodes))
    np.add.at(totals.T, 2 * origin + network.OUT, counts.T)
    np.add.at(totals.T, 2 * destination + network.IN, counts.T)
    whole = network.new_whole(model, steps.seconds)
    _, traffic, _ = network.update_whole(model, whole, steps, counts.sum(axis=1))
    node_models = network.new_nodes(model, steps.seconds, nodes)
    _, factors, _ = network.update_nodes(model, node_models, steps, totals, traffic)
    pairs = network.new_pairs(model, steps.seconds, len(origin))
    return network.update_pairs(model, pairs, steps, counts, origin, destination, factors)[1]


def as_arrays(
    flows: pd.DataFrame, seconds: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, network.Steps]:
    step = flows["time"].to_numpy("datetime64[s]").astype(int) // seconds
    numbers = np.arange(step.min(), step.max() + 1)
    wide = flows.assign(step=step).pivot(index="step", columns=["destination", "origin"])["count"]
    wide = wide.sort_index(axis=1).reindex(numbers).fillna(0)
    ends = [wide.columns.get_level_values(end) for end in ("origin", "destination")]
    nodes = ends[0].union(ends[1]).unique()
    steps = network.Steps(seconds, numbers[0], numbers * seconds)
    return wide.to_numpy(float), nodes.get_indexer(ends[0]), nodes.get_indexer(ends[1]), steps


def metro(data: Path, work: Path, picture: Path | None) -> None:
    path, out = data / "metro" / "flows.parquet", work / "metro"
    little = simulate_trips(work / "little.parquet", 3, 2)
    dlfm("network", "--flows", little, "--step", "1h", "--out", work / "little")
    seconds = dlfm("network", "--flows", path, "--step", "1h", "--out", out)
    forecasts, totals, scores, alerts = (
        pd.read_parquet(out / f"flow_{name}")
        for name in ("forecasts", "totals", "scores", "alerts")
    )
    print(f"metro: {len(forecasts):,} pair-hours in {seconds:.0f} s")

    gain = scores["log_density_joint"] - scores["log_density_decoupled"]
    by_day = gain.groupby(scores["time"].dt.date).sum()
    print(f"  log Bayes factor {gain.sum():+,.0f}; the worst day {by_day.min():+,.0f}")
    for name, table in (("node totals", totals), ("flows", forecasts)):
        inside = table["count"].between(table["q025"], table["q975"])
        late = table[table["time"] >= OPENING]
        error = (late["mean"] - late["count"]).abs().sum() / late["count"].sum()
        print(
            f"  {name}: {inside.mean():.1%} inside the 95% interval, "
            f"{inside[table['mean'] >= 10].mean():.1%} where 10 or more were expected; from the "
            f"11th, error {error:.1%} and bias {late['mean'].sum() / late['count'].sum() - 1:+.1%}"
        )
    metro_alerts(totals, alerts)
    integration_error(pd.read_parquet(path))
    if picture:
        draw(totals, alerts, picture)


def metro_alerts(totals: pd.DataFrame, alerts: pd.DataFrame) -> None:
    day = alerts["time"].dt.floor("D")
    trips = totals.pivot_table("count", "node", totals["time"].dt.floor("D"), "sum").fillna(0)
    opened = set(trips.index[trips[OPENING] > 10 * trips.loc[:, :"2025-08-10"].max(axis=1)])
    rising = alerts[(day == OPENING) & alerts["kind"].isin(["new", "shift_up", "spike"])]
    found = opened & set(rising["node"])
    print(f"  {len(found)} of the {len(opened)} stations that open have an alert that day")
    of_nodes = alerts["node"].notna().groupby(day).sum().reindex(trips.columns, fill_value=0)
    print(
        f"  node alerts: {of_nodes[HOLIDAY]} on the holiday, {of_nodes[OPENING]} on the 11th, "
        f"{of_nodes.median():.0f} on the median day; by day {of_nodes.tolist()}"
    )
    print(f"  the holiday has {(day[alerts['rank'] <= 20] == HOLIDAY).sum()} of the top 20 alerts")


def integration_error(flows: pd.DataFrame, rows: int = 40) -> None:
    """Some joint densities, beside sums over a fine grid with scipy's gamma quantiles."""
    counts, origin, destination, steps = as_arrays(flows, HOUR)
    forecast = update(counts, origin, destination, steps)
    densities, errors = network.log_densities(forecast, counts), []
    x = np.linspace(-12, 12, 601)
    tail, log_width = stats.norm.cdf(-abs(x)), np.log(x[1] - x[0])
    for t, column in np.random.default_rng(0).choice(np.argwhere(densities.flows), rows):
        node = densities.nodes[column]
        into = forecast.live[t] & (destination == node)
        f, q = (moment[t, into] for moment in forecast.joint)
        shared = forecast.factors.factor.ahead.variance[t, 2 * node + network.IN]
        alpha, beta = solve_gamma(f, q)[..., None]
        rate = np.where(x < 0, special.gammaincinv(alpha, tail), special.gammainccinv(alpha, tail))
        fits, total = stats.poisson.logpmf(counts[t, into, None], rate / beta), stats.norm.logpdf(x)
        correlations = forecast.loadings[t, network.IN, into] * np.sqrt(shared / q)
        for fit, r in zip(fits, correlations, strict=True):
            given_z = (
                -((x - r * x[:, None]) ** 2 / (1 - r * r) + np.log(2 * np.pi * (1 - r * r))) / 2
            )
            total += special.logsumexp(fit + given_z, axis=1) + log_width
        errors.append(densities.joint[t, column] - special.logsumexp(total) - log_width)
    print(
        f"  error of a joint log density, on {rows} rows: mean {np.mean(errors):+.1g}, "
        f"rms {np.sqrt(np.mean(np.square(errors))):.1g}, worst {np.abs(errors).max():.1g}"
    )


def draw(totals: pd.DataFrame, alerts: pd.DataFrame, picture: Path) -> None:
    import matplotlib.dates as dates
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    inflows = alerts.query("direction == 'in'").sort_values("rank")
    on_holiday, new = inflows["time"].dt.floor("D") == HOLIDAY, inflows["kind"] == "new"
    nodes = inflows[on_holiday]["node"].iloc[0], inflows[new]["node"].iloc[0]
    for axes, node in zip(figure.subplots(2, sharex=True), nodes, strict=True):
        rows, found = (
            table[table["node"] == node].query("direction == 'in' and time >= '2025-08-10'")
            for table in (totals.sort_values("time"), alerts)
        )
        band = rows["time"], rows["q025"], rows["q975"]
        axes.fill_between(*band, color="#bcd4ea", linewidth=0, label="95% one-step interval")
        axes.plot(rows["time"], rows["count"], color="#222222", linewidth=0.8, label="trips")
        axes.plot(found["time"], found["observed"], "o", color="#d1495b", ms=4, label="alert")
        axes.set_ylim(0, 1.5 * rows["count"].max())
        axes.set_title(f"Trips an hour into {node}", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_formatter(dates.DateFormatter("%a %d"))
    figure.legend(
        *axes.get_legend_handles_labels(), ncols=3, frameon=False, loc="outside lower center"
    )
    figure.savefig(picture, dpi=100)


def paper(work: Path) -> None:
    """The paper's case, on simulated counts: 11 flows into one node, 284 steps of 5 minutes."""
    path = simulate_trips(work / "paper.parquet", 12, 1, step=timedelta(minutes=5))
    counts, origin, destination, steps = as_arrays(pd.read_parquet(path), 300)
    counts, origin, destination, steps = (
        counts[:284, :11],
        origin[:11],
        destination[:11],
        steps[:284],
    )
    keys, times = network.node_keys([str(node) for node in range(12)], 0), []
    for _ in range(6):
        started = time.process_time()
        forecast = update(counts, origin, destination, steps)
        updated = time.process_time()
        network.sample_totals(forecast, steps, keys, 1000)
        times.append((updated - started, time.process_time() - updated))
    updating, sampling = np.median(times[1:], axis=0)
    print(f"paper's case: update {updating:.3f} s (1.2 s), 1,000 samples {sampling:.3f} s (7.8 s)")


def alert_rate(name: str, out: Path, *inputs: object, last_day: pd.Timestamp, weeks: int) -> None:
    """Each as-of date reports on its last week, so weekly ones see each day once."""
    first_day = last_day - pd.Timedelta(weeks=weeks - 1)
    dates = "--from", first_day.date(), "--to", last_day.date(), "--every", 7
    dlfm("backfill", *inputs, *dates, "--horizon", 1, "--samples", 10, "--out", out)
    alerts, days = pd.read_parquet(out / "alerts"), 7 * len(pd.read_parquet(out / "series"))
    kinds = (1000 * alerts.dropna(subset="item")["kind"].value_counts() / days).round(2)
    print(
        f"{name}: {1000 * alerts['item'].count() / days:.2f} item alerts per 1,000 of {days:,} "
        f"series-days {kinds.to_dict()}; {alerts['item'].isna().sum()} on stores and groups"
    )


def simulated(work: Path) -> None:
    chain = simulate_chain(work / "chain", stores=10, items=400, days=420)
    last_day, model = pd.Timestamp(chain.last_day), ("--items", chain.items, "--group", "dept")
    inputs = *model, "--plan", chain.plan, "--events", chain.events, "--covariate", "promo"
    sales = "--sales", chain.sales
    alert_rate("simulated sales", work / "calm", *sales, *inputs, last_day=last_day, weeks=12)

    rows = pd.read_parquet(chain.sales)
    age = (last_day - pd.to_datetime(rows["date"])).dt.days
    rate = rows[age.between(7, 62)].groupby(["store", "item"])["units"].mean()
    stopping = rate[rate.between(9, 11)].index
    rows.loc[(age < 7) & rows.set_index(["store", "item"]).index.isin(stopping), "units"] = 0
    rows.to_parquet(work / "stops.parquet")
    dlfm(
        "run", "--sales", work / "stops.parquet", *inputs, "--samples", 10, "--out", work / "stops"
    )
    alerts = pd.read_parquet(work / "stops" / "alerts").query("kind == 'stopped'")
    flagged = pd.to_datetime(alerts.groupby(["store", "item"])["date"].min().reindex(stopping))
    days = 7 - (last_day - flagged).dt.days
    print(
        f"  {(days <= 3).sum()} of {len(stopping)} sellers of 9 to 11 a day are flagged within 3 "
        f"days of stopping; by day {days.value_counts(dropna=False).sort_index().to_dict()}"
    )


def m5(data: Path, work: Path) -> None:
    names = ("sales", "plan", "items", "stores", "events")
    inputs = [part for name in names for part in (f"--{name}", data / "m5" / f"{name}.parquet")]
    last_day = pd.Timestamp("2016-04-24")
    alert_rate("M5", work / "m5", *inputs, "--group", "dept", last_day=last_day, weeks=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["metro", "paper", "simulated", "m5"])
    parser.add_argument("--picture", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        parts = {
            "metro": lambda: metro(given.data, work, given.picture),
            "paper": lambda: paper(work),
            "simulated": lambda: simulated(work),
            "m5": lambda: m5(given.data, work),
        }
        for part in given.parts:
            parts[part]()


if __name__ == "__main__":
    main()
