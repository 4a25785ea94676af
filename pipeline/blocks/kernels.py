"""The compiled loops of the stages: one pass each over rows, cells or samples."""

import numpy as np

from dlfm.kernels.jit import inlined, kernel
from dlfm.kernels.lanes import WIDTH, any_lane, at_least, at_most, convert, every_lane, floor
from dlfm.kernels.memory import load, store

_TOO_LARGE = 2**30  # for a sample to be held as int32


@kernel
def mark_members(members: np.ndarray, store: np.ndarray, item: np.ndarray, width: int) -> None:
    """Set each row's bit in `members` (store bands, items): band s, bit b is store s·width + b."""
    for row in range(len(store)):
        members[store[row] // width, item[row]] |= np.uint32(1 << (store[row] % width))


@inlined
def _scramble(x: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def add_digests(
    digests: np.ndarray, owner: np.ndarray, keys: np.ndarray, values: np.ndarray, skip: float
) -> None:
    """Add each cell of `values` (M, T, N) to `digests` (owners, T, 2): its hash, and 1.

    Cells whose first layer is `skip` are left out. Sums wrap, so their order does not matter.
    """
    layers, days, series = values.shape
    mixed = np.empty(series, np.uint64)
    for day in range(days):
        for n in range(series):
            mixed[n] = keys[n]
        for layer in range(layers):
            row = values[layer, day]
            for n in range(series):  # with nothing else in it, this loop vectorises
                value = row[n] + np.float32(0)  # -0 is 0; all NaNs are one
                bits = np.float32(value).view(np.uint32) if value == value else np.uint32(1)
                mixed[n] = _scramble(mixed[n] + np.uint64(bits))
        total = count = np.uint64(0)
        for n in range(series):
            counts = np.uint64(values[0, day, n] != skip)
            total, count = total + counts * mixed[n], count + counts
            if n + 1 == series or owner[n + 1] != owner[n]:
                digests[owner[n], day, 0] += total
                digests[owner[n], day, 1] += count
                total = count = np.uint64(0)


@kernel
def add_rows(sums: np.ndarray, target: np.ndarray, rows: np.ndarray) -> None:
    """Add each of `rows` (R, K) to the row of `sums` (totals, K) that `target` (R,) names."""
    for r in range(len(rows)):
        into, row = sums[target[r]], rows[r]
        for i in range(len(row)):
            into[i] += row[i]


@kernel
def sum_windows(paths: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Paths (n, H, S) summed in their own type over their first steps, for ascending lengths.

    Gives the sums (n, W, S) and, from the same pass, the largest sample of each lane (n, WIDTH).
    """
    rows, steps, samples = paths.shape
    sums = np.empty((rows, len(lengths), samples), paths.dtype)
    running, largest = np.empty(samples + WIDTH, paths.dtype), np.empty((rows, WIDTH), paths.dtype)
    for n in range(rows):
        running[:], most, window = 0, load(paths, (n, 0, 0)), 0
        for step in range(steps):
            for first in range(0, samples, WIDTH):
                units = load(paths, (n, step, first))
                store(running, (first,), load(running, (first,)) + units)
                most = at_least(most, units)
            if window < len(lengths) and lengths[window] == step + 1:
                for first in range(0, samples, WIDTH):
                    store(sums, (n, window, first), load(running, (first,)))
                window += 1
        store(largest, (n, 0), most)
    return sums, largest


@kernel
def sort_by_number(numbers: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place in a stable sort by `numbers` below `size`, and where each number ends."""
    ends = np.zeros(size, np.int64)
    for number in numbers:
        ends[number] += 1
    ends, places = ends.cumsum() - ends, np.empty(len(numbers), np.uint32)
    for row, number in enumerate(numbers):
        places[row] = ends[number]
        ends[number] += 1
    return places, ends


@kernel
def scatter(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values, each at its place."""
    placed = np.empty_like(values)
    for row in range(len(places)):
        placed[places[row]] = values[row]
    return placed


@kernel
def summarise_by_counting(samples: np.ndarray, ranks: np.ndarray, out: np.ndarray) -> None:
    """Write each row's sd, and then its order statistics at ascending `ranks`, into `out`.

    `samples` (R, S) are whole numbers, and `out` is (R, 1 + ranks). A histogram is several times
    faster than a sort. Rows too spread out for one, or with
    fractions, get a NaN sd.
    """
    size = samples.shape[1]
    whole = np.empty(size, np.int32)
    # Four histograms take turns, or a run of equal samples would queue for one counter.
    counts = np.zeros((4 * size, 4), np.int32)
    for r in range(len(samples)):
        is_odd = every_lane(False)
        for first in range(0, size, WIDTH):
            some = load(samples, (r, first))
            is_odd |= (some != floor(some)) | (some >= _TOO_LARGE)
            store(whole, (first,), convert(at_most(some, _TOO_LARGE), np.int32))
        low, high = np.int32(_TOO_LARGE), np.int32(0)
        for s in range(size):
            low, high = min(low, whole[s]), max(high, whole[s])
        if any_lane(is_odd) or high - low >= len(counts):
            out[r, 0] = np.nan
            continue
        for s in range(size):
            counts[np.uint32(whole[s] - low), np.uint32(s & 3)] += 1
        seen, total, squares, found = 0, 0, 0, 0
        for step in range(high - low + 1):
            count = 0
            for turn in range(4):
                count += counts[step, turn]
                counts[step, turn] = 0
            seen, total, squares = seen + count, total + count * step, squares + count * step**2
            while found < len(ranks) and ranks[found] <= seen:
                found += 1
                out[r, found] = low + step
        out[r, 0] = np.sqrt(max(squares - total * (total / size), 0.0) / (size - 1))
