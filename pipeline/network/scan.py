"""Read the flows, each piece once, and stage the rows that will be used."""

import operator
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dlfm.network.model import DAY, HOUR
from pipeline.blocks.panel import hash_ids
from pipeline.blocks.scan import Inventory, decode, stage_rows
from pipeline.errors import InputError
from pipeline.limits import MAX_STEPS
from pipeline.network.ids import pair_ids
from pipeline.network.timeline import step_numbers
from pipeline.reading import FLOWS, Batch, Piece, ReadOptions, find_pieces, read_piece
from pipeline.reading.values import constant
from pipeline.runner import Runner
from pipeline.settings import NetworkSettings
from pipeline.storage import Folder

NETWORK = "network"  # the one "store" that every pair belongs to
_BY_STEP = {"rows": "sum", "digest": "sum", "utc_offset": "max"}


@dataclass(frozen=True)
class Scan:
    """A summary of some rows of flows, and where they are staged. Scans add up."""

    used: Inventory = field(default_factory=Inventory)  # its items are pairs, its days steps
    steps: pd.DataFrame | None = None  # of all rows, used or not: see _BY_STEP
    ends: tuple[tuple[int, str], ...] = ()  # the first and last times, and where they are
    zoned: dict[bool, str] = field(default_factory=dict)  # a row with a zone, and one without
    within_steps: bool = False  # some rows are timed more finely than the step
    counted: bool = False  # some rows have counts, and are not single trips
    assumed: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Scan") -> "Scan":
        ends = sorted(self.ends + other.ends)
        steps = [scan.steps for scan in (self, other) if scan.steps is not None]
        return Scan(
            self.used + other.used,
            pd.concat(steps).groupby(level=0).agg(_BY_STEP) if steps else None,
            (*ends[:1], *ends[-1:]),
            other.zoned | self.zoned,
            self.within_steps or other.within_steps,
            self.counted or other.counted,
            self.assumed + other.assumed,
        )


def scan_flows(
    settings: NetworkSettings, runner: Runner, folder: Folder, start: int | None
) -> Scan:
    """Read the flows on the workers, and stage the rows from step `start` on."""
    options = ReadOptions(**settings.for_reader())
    scans = (
        runner.submit(_scan_piece, piece, settings.step_seconds, folder, str(number), start)
        for number, piece in enumerate(find_pieces(settings.flows, FLOWS, options))
    )
    return runner.gather([runner.reduce(operator.add, scans)])[0]


def checksums(keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each count's term in its step's checksum, from the hashes of the pairs' ids.

    Their wrapping sum depends on each pair's count, and not on how it is split into rows. NaN, an
    unknown count, has a term of its own.
    """
    return keys * np.nan_to_num(counts, nan=2.0**40).astype(np.uint64)


def _scan_piece(piece: Piece, seconds: int, folder: Folder, name: str, start: int | None) -> Scan:
    scan = Scan(counted="count" in piece.format.columns)
    for number, batch in enumerate(read_piece(piece)):
        time, offset, count = (
            batch.rows[key].to_numpy() for key in ("time", "utc_offset", "count")
        )
        step = step_numbers(time, offset, seconds)
        pair = pair_ids(batch.rows["origin"], batch.rows["destination"])
        columns = [constant(NETWORK, len(step)), pair, step, count.astype(np.float32)]
        rows = pa.table(columns, ["store", "item", "day", "count"])
        digest = checksums(decode(rows["item"], hash_ids), count)
        by_row = pd.DataFrame({"rows": 1, "digest": digest, "utc_offset": offset}, step)
        used = rows if start is None else rows.filter(step >= start)
        scan += Scan(
            stage_rows(used, piece.file, folder, f"{name}-{number}"),
            by_row.groupby(level=0).agg(_BY_STEP),
            tuple(
                (int(time[row]), batch.where(int(row))) for row in (time.argmin(), time.argmax())
            ),
            _zoned(batch),
            bool((step == step_numbers(time - 1, offset, seconds)).any()),
            assumed=batch.notes,
        )
    return scan


def _zoned(batch: Batch) -> dict[bool, str]:
    zoned = batch.rows["zoned"].to_numpy()
    return {bool(zoned[row]): batch.where(int(row)) for row in (zoned.argmin(), zoned.argmax())}


def refuse_unusable(scan: Scan, settings: NetworkSettings, learned_until: int | None) -> None:
    """Refuse times that cannot be what was meant. `learned_until` is the state's last step."""
    if scan.steps is None:
        raise InputError(f"{settings.flows} has no rows. Check the export.")
    seconds, steps = settings.step_seconds, scan.steps.index.to_numpy(np.int64)
    if len(scan.zoned) > 1 and seconds <= HOUR:
        raise InputError(
            f"{scan.zoned[True]} has a time zone and {scan.zoned[False]} has none. "
            "Write all the times one way."
        )
    if len(steps) >= 10 and not scan.within_steps and (every := np.gcd.reduce(np.diff(steps))) > 1:
        raise InputError(
            f"{settings.flows} has a time every {every * seconds // 60:,} minutes, but --step is "
            f"{settings.step}. Give the step of the data, or a longer one."
        )
    _refuse_strays(scan, scan.steps["rows"], seconds, learned_until)
    first = steps[0] if learned_until is None else learned_until
    if steps[-1] - first > MAX_STEPS:
        raise InputError(
            f"The flows span {steps[-1] - first:,} steps; the limit in one run is {MAX_STEPS:,}. "
            "Give a longer --step, or the history a part at a time."
        )


def _refuse_strays(scan: Scan, rows: pd.Series, seconds: int, learned_until: int | None) -> None:
    """Refuse a time that is far from the rest.

    A mistyped year would add a long silence, and hide the real rows that follow it.
    """
    if learned_until is not None:
        typical = pd.Series([rows.sum()], [learned_until])
        rows = pd.concat([typical, rows[rows.index > learned_until]])
    gaps = np.diff(rows.index.to_numpy(np.int64)) * seconds / DAY
    if not len(gaps):
        return
    widest = int(gaps.argmax())
    before, after = rows.iloc[: widest + 1].sum(), rows.iloc[widest + 1 :].sum()
    if gaps[widest] > 366 or (gaps[widest] > 31 and 100 * min(before, after) < rows.sum()):
        _, where = scan.ends[-1 if after <= before else 0]
        raise InputError(
            f"{where}: this time is {gaps[widest]:,.0f} days or more from the other flows. "
            "Correct or remove the row; after a real pause, start again in a new --out."
        )
