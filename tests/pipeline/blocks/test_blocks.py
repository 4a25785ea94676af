"""The pieces that stages are made of, each against a plain derivation."""

from fractions import Fraction
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.blocks.layout import Axes, lay_out, take_census
from pipeline.blocks.panel import StagedPanel, digest, empty_panel, gather_cells, hash_ids
from pipeline.blocks.scan import IDS, stage_rows
from pipeline.blocks.shards import Shard, add_parts, roll_up
from pipeline.blocks.shuffle import parts_of, shuffle
from pipeline.blocks.sums import (
    PathSums,
    from_fixed_point,
    sample_bounds,
    summarise,
    to_fixed_point,
)
from pipeline.retail.tables.rows import window_paths
from pipeline.runner import InProcessRunner
from pipeline.settings import RunSettings
from pipeline.storage import Folder


def cells_by_way_of_blocks(rows, folder, block_size):
    runner, folder = InProcessRunner(), Folder(folder)
    batches = [rows[start : start + 700] for start in range(0, len(rows), 700)]
    tables = [pa.Table.from_pandas(batch, preserve_index=False) for batch in batches]
    found = reduce(add, (stage_rows(table, "f", folder, str(n)) for n, table in enumerate(tables)))
    axes = Axes.of(found.stores.index, found.items.index, block_size)
    members = take_census(runner, axes, [partial(b.spill.read, IDS) for b in found.batches])
    layout = lay_out(axes, members, block_size, block_size)
    shuffled, parts = shuffle(runner, layout, found.batches, folder / "shuffled"), []
    for block in layout.blocks:
        cells = gather_cells(block, parts_of(block, shuffled))
        store, item = block.series()
        assert len(store) == len(set(cells.series)) <= block_size
        key = {"store": block.stores[store[cells.series]], "item": block.items[item[cells.series]]}
        parts.append(
            pd.DataFrame(
                key | {"day": cells.day, "units": cells.values[0], "price": cells.values[1]}
            )
        )
    return pd.concat(parts).set_index(["store", "item", "day"]).sort_index()


@pytest.mark.parametrize(("stores", "items"), [(1, 300), (32, 3), (70, 40)])
def test_rows_reach_their_cells_the_same_for_any_order_and_block_size(tmp_path, stores, items):
    rng, size = np.random.default_rng(stores), 2000
    rows = pd.DataFrame(
        {
            "store": pd.Categorical(rng.integers(stores, size=size).astype(str)),
            "item": pd.Categorical(rng.integers(items, size=size).astype(str)),
            "day": rng.integers(-2, 2, size, np.int32),
            "units": rng.exponential(size=size).astype(np.float32),
            "price": rng.exponential(size=size).astype(np.float32),
        }
    )
    cells = cells_by_way_of_blocks(rows, tmp_path / "a", 4096)
    assert cells_by_way_of_blocks(rows[::-1], tmp_path / "b", 50).equals(cells)
    plain = rows.astype({"store": str, "item": str}).assign(price=rows["price"] * rows["units"])
    sums = plain.groupby(["store", "item", "day"]).sum()
    pd.testing.assert_frame_equal(
        cells, sums.assign(price=sums["price"] / sums["units"]), rtol=1e-5
    )


def test_blocks_of_a_very_sparse_chain_are_well_filled():
    axes = Axes.of(map(str, range(512)), map(str, range(20_000)), 4096)
    rng = np.random.default_rng(0)
    members = (1 << rng.integers(32, size=(16, 20_000))) * (rng.random((16, 20_000)) < 0.5)
    blocks = lay_out(axes, members.astype(np.uint32), 4096, 10**6).blocks
    sizes = [len(block.series()[0]) for block in blocks]
    assert sum(sizes) == np.count_nonzero(members)
    assert max(sizes) <= 4096
    assert len(blocks) == 16 * 3


@pytest.mark.parametrize(("first_day", "days"), [(90, 120), (131, 2), (163, 1), (199, 9), (300, 5)])
def test_any_days_can_be_read_from_a_staged_panel(tmp_path, first_day, days):
    whole = empty_panel(2, 400, 3)
    whole[:, 100:200] = np.random.default_rng(0).random((2, 100, 3))
    staged = StagedPanel.write(whole[:, 100:200], 100, Folder(tmp_path), "panel")
    part = empty_panel(2, days, 3)
    staged.overlay_on(part, first_day)
    np.testing.assert_array_equal(part, whole[:, first_day : first_day + days])


def test_a_digest_notices_values_that_change_places_but_not_how_they_are_stored():
    def of(panel, items="ab"):
        panel, keys = np.array(panel, np.float32)[:, None], hash_ids(np.array([*items]))
        return digest(panel, np.zeros(len(items), int), 1, keys).tolist()

    original = of([[1, 0], [2, np.nan]])
    assert of([[-0.0, 1, -1], [-np.nan, 2, np.nan]], "bac") == original
    assert of([[0, 1], [np.nan, 2]]) != original
    assert of([[2, 0], [1, np.nan]]) != original


@pytest.mark.parametrize("scale", [0.05, 3, 300, 1e5, 1e10])
@pytest.mark.parametrize("size", [2, 7, 200])
def test_sample_statistics_are_numpys(scale, size):
    samples = np.floor(np.random.default_rng(size).exponential(scale, (5, 3, size)))
    levels = [0.001, 0.025, 0.25, 0.5, 0.835, 0.999]
    sd, quantiles = summarise(samples, levels)
    np.testing.assert_allclose(sd, samples.std(axis=2, ddof=1), rtol=1e-10)
    expected = np.quantile(samples, levels, axis=2, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles, np.moveaxis(expected, 0, 2))


def added_by_way_of_tables(batches, numbers, paths, has_fractions):
    """The one shard of the totals that `numbers` name, from a part for each batch of rows."""
    parts = []
    for rows in batches:
        sums = PathSums(len(rows), *paths.shape[1:])
        sums.add(np.arange(len(rows)), paths[rows], sample_bounds(paths[rows], has_fractions[rows]))
        keys, mean = numbers[rows, None].astype(str), np.ones((len(rows), paths.shape[1]), complex)
        parts += [part.to_table() for _, part in roll_up(numbers[rows], keys, mean, sums)]
    horizon, samples = paths.shape[1:]
    return add_parts((Shard.of_table(part, horizon) for part in parts), horizon, samples, horizon)


def test_sums_stay_exact_beyond_float32_and_through_storage():
    paths = np.random.default_rng(0).integers(2**23, 2**24, (600, 2, 5))
    batches, numbers = np.split(np.arange(600), [1, 300]), np.resize([7, 3], 600)
    shard = added_by_way_of_tables(batches, numbers, paths.astype("f4"), np.zeros(600, bool))
    assert shard.keys.tolist() == [["7"], ["3"]]
    np.testing.assert_array_equal(shard.paths, [paths[::2].sum(0), paths[1::2].sum(0)])
    assert shard.mean.tolist() == [[300, 300]] * 2


@pytest.mark.parametrize("quantum", [0.5, 2.0**-20])
def test_fractions_are_summed_and_summarised_exactly_in_any_order(quantum):
    rng = np.random.default_rng(0)
    quanta = np.resize([1, quantum], 40)[:, None, None]
    counts = rng.integers(0, 2**12, (40, 2, 9))
    paths, batches = (counts * quanta).astype(np.float32), np.array_split(rng.permutation(40), 25)
    exact = (counts * (quanta / quantum).astype(int)).sum(axis=0) * quantum
    [total] = added_by_way_of_tables(batches, np.zeros(40, int), paths, quanta.ravel() < 1).paths
    np.testing.assert_array_equal(total, exact)
    sd, median = summarise(total, [0.5])
    np.testing.assert_allclose(sd, exact.std(axis=1, ddof=1))
    np.testing.assert_array_equal(median[:, 0], np.median(exact, axis=1))


def test_means_add_up_exactly_at_any_size():
    means = np.random.default_rng(0).lognormal(10, 8, 2000).clip(max=1e11)
    exact = Fraction(sum(round(Fraction(mean) * 2**24) for mean in means), 2**24)
    for order in (means, np.sort(means)):
        assert from_fixed_point(to_fixed_point(order).sum()) == float(exact)


@pytest.mark.parametrize(("largest", "quantum"), [(9, 1), (2**23, 1), (2**23, 2.0**-20)])
def test_windows_are_exact_where_float32_would_round(largest, quantum):
    counts = np.random.default_rng(0).integers(0, largest, (3, 7, 45))
    settings = RunSettings(sales="x", out="y", horizon=7, windows=(2, 5)).for_step("day")
    sums, most = window_paths(settings, np.float32(quantum * counts), quantum)
    np.testing.assert_array_equal(
        sums, quantum * counts.cumsum(axis=1)[:, np.array(settings.window_lengths) - 1]
    )
    np.testing.assert_array_equal(most, quantum * counts.max(axis=(1, 2)))
