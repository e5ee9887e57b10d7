"""Make and write a seeded data set of simulated outages, for training and testing estimators."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench._util.files import write_atomically, write_document
from fcuc_bench._util.processes import usable_cores
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import FEATURES, outage_features
from fcuc_bench.estimation.sampling import SPLITS, Points, draw_points
from fcuc_bench.io.writing import csv_text, escape_formula
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import initial_rocof, nadirs_without_shedding, optimal_ufls, unavoidable_ufls
from fcuc_bench.physics.outages import relay_shed

_NUMBER_COLUMNS = "rocof_hz_per_s", *FEATURES, "nadir_hz", "optimal_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw"
# The limit on outages times columns. At this size the tables take about 1 GB.
_MAX_CELLS = 130_000_000
_FORMAT = "fcuc-outages", 1
_DISPATCHES_PER_TASK = 500
_ROWS_PER_WRITE = 20_000


def outage_data(
    system: System, outages: int = 100_000, *, seed: int = 0, progress: Progress = ignore_progress
) -> dict[str, pd.DataFrame]:
    """Synthetic outages with simulated labels, to train and test an estimator on.

    Args:
        system: The island.
        outages: About how many, over all splits.
        seed: Decides the dispatches. No two splits share one, whatever the seeds and sizes.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        The DataFrames `train`, `validation`, `test` and `shifted`, with 70, 10, 10 and 10 % of the outages, a row each.
        `shifted` has more wind. The columns are those of the files of `fcuc outages`.
    """
    limit = _MAX_CELLS // (len(require_system(system).units) + 15)
    if not isinstance(outages, int | np.integer) or not 10 <= outages <= limit:
        raise InputError(f"The number of outages is {outages!r}; for {system.name} it must be from 10 to {limit:,}.")
    progress("Drawing dispatches", 0, outages)
    points_by_split = {
        name: draw_points(system, name, outages * len(split.residues) // 10, as_seed(seed))
        for name, split in SPLITS.items()
    }
    total = sum(int(np.count_nonzero(points.dispatch_mw)) for points in points_by_split.values())
    done = 0
    tables = {}
    # The kernels release the interpreter's lock, so threads use every core.
    pool = ThreadPoolExecutor(usable_cores())
    try:
        for name, points in points_by_split.items():
            starts = range(0, len(points.demand_mw), _DISPATCHES_PER_TASK)
            chunks = [points.take(slice(start, start + _DISPATCHES_PER_TASK)) for start in starts]
            results = []
            for result in pool.map(partial(_simulate_outages, system), chunks):
                results.append(result)
                done += len(result)
                progress("Simulating outages", done, total)
            tables[name] = _make_table(system, points, np.concatenate(results))
    finally:
        pool.shutdown(cancel_futures=True)
    return tables


def _simulate_outages(system: System, points: Points) -> Floats:
    """Return a row for each online unit's outage: `_NUMBER_COLUMNS`, and then 1 if frequency never recovers."""
    dispatch_mw, demand_mw, _ = points
    nadir_hz, never_recovers = nadirs_without_shedding(system, dispatch_mw, demand_mw)
    columns = [
        initial_rocof(system, dispatch_mw),
        outage_features(system, dispatch_mw),
        nadir_hz,
        optimal_ufls(system, dispatch_mw, demand_mw),
        unavoidable_ufls(system, dispatch_mw, demand_mw),
        relay_shed(system, dispatch_mw, demand_mw),
        never_recovers,
    ]
    return np.asarray(np.dstack(columns)[dispatch_mw > 0])


def _make_table(system: System, points: Points, results: Floats) -> pd.DataFrame:
    """Return a row for each outage, with its dispatch beside its results from `_simulate_outages`."""
    row, lost = points.dispatch_mw.nonzero()
    columns = {
        "dispatch": row,
        "kind": pd.Categorical.from_codes(points.scheduled[row].astype(np.int8), pd.Index(["uniform", "scheduled"])),
        "lost": pd.Categorical.from_codes(lost, pd.Index(system.unit_names)),
        **{f"output_{name}_mw": points.dispatch_mw[row, i] for i, name in enumerate(system.unit_names)},
        "demand_mw": points.demand_mw[row],
        **dict(zip(_NUMBER_COLUMNS, results.T, strict=False)),
        "never_recovers": results[:, -1] > 0,
    }
    return pd.DataFrame(columns, copy=False)


def check_no_foreign_tables(folder: Path) -> None:
    """Raise an `InputError` if the folder holds a file such as train.csv that is not from an earlier data set."""
    if (folder / "outages.json").exists():
        return
    for name in SPLITS:
        if (folder / f"{name}.csv").exists():
            raise InputError(f"{folder}: holds a {name}.csv that fcuc outages did not write. Choose another folder.")


def write_outages(folder: Path, system: System, tables: dict[str, pd.DataFrame], seed: int, progress: Progress) -> None:
    """Write a CSV file for each split, and `outages.json`, whose `rows` is null until all of them are whole."""
    row_counts = {name: len(table) for name, table in tables.items()}
    done = 0

    def csv_pieces(table: pd.DataFrame) -> Iterator[str]:
        nonlocal done
        yield csv_text(table.columns, [])
        for start in range(0, len(table), _ROWS_PER_WRITE):
            part = table[start : start + _ROWS_PER_WRITE].round(6)
            part["lost"] = part["lost"].cat.rename_categories(escape_formula)
            yield part.to_csv(header=False, index=False, lineterminator="\n")
            done += len(part)
            progress("Writing", done, sum(row_counts.values()))

    description = {"origin": "synthetic", "system": system.name, "system_hash": system.content_hash, "seed": seed}
    write_document(folder / "outages.json", *_FORMAT, {**description, "rows": None})
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", csv_pieces(table))
    write_document(folder / "outages.json", *_FORMAT, {**description, "rows": row_counts})
