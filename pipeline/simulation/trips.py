"""A simulated network of trips."""

from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa

from pipeline.simulation.files import numbered, write_columns


def simulate_trips(
    path: object,
    nodes: int = 6,
    days: int = 14,
    seed: int = 0,
    *,
    step: timedelta = timedelta(hours=1),
    start: datetime = datetime(2025, 6, 2),
) -> str:
    """Write `origin`, `destination`, `time` and `count` as one Parquet file, without the zeros.

    Counts are Poisson. A pair's mean is the product of its nodes' sizes, its own affinity and a
    daily cycle with two peaks, times shocks that all flows from or into one node share.
    """
    rng = np.random.default_rng(seed)
    times = np.datetime64(start, "s") + np.arange(timedelta(days) // step) * np.timedelta64(step)
    hour = (times - times.astype("datetime64[D]")) / np.timedelta64(1, "h")
    cycle = 0.15 + np.exp(-(((hour - 8.5) / 2) ** 2)) + np.exp(-(((hour - 17.5) / 2.5) ** 2))
    cycle *= np.where(np.is_busday(times.astype("datetime64[D]")), 1, 0.7)
    size = rng.lognormal(0, 0.5, nodes)
    pairs = 8 * np.outer(size, size) * rng.lognormal(0, 0.4, (nodes, nodes)) * (1 - np.eye(nodes))
    leaving, arriving = rng.lognormal(0, 0.15, (2, len(times), nodes))
    mean = cycle[:, None, None] * pairs * leaving[:, :, None] * arriving[:, None, :]
    counts = rng.poisson(mean * (step / timedelta(hours=1)))
    time, origin, destination = counts.nonzero()
    names = pa.array(numbered("N", nodes))
    write_columns(
        str(path),
        origin=names.take(origin),
        destination=names.take(destination),
        time=times[time],
        count=counts[time, origin, destination],
    )
    return str(path)
