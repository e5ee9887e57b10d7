"""A seeded data set of labelled outages, for training and testing estimators."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench._util.files import write_atomically, write_document
from fcuc_bench._util.processes import usable_cores
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import FEATURES, outage_features
from fcuc_bench.estimation.sampling import SPLITS, Points, draw_points
from fcuc_bench.io.writing import csv_text, spreadsheet_text
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import initial_rocof, optimal_ufls, unavoidable_ufls, without_shedding
from fcuc_bench.physics.outages import relay_shed

DEFAULT_OUTAGES = 100_000
# Outages times columns. At this size the tables take about 1 GB.
MAX_CELLS = 130_000_000
LABELS = "nadir_hz", "optimal_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw"
_FORMAT = "fcuc-outages", 1
_DISPATCHES_A_TASK = 500
_ROWS_A_WRITE = 20_000


def outage_data(
    system: System, outages: int = DEFAULT_OUTAGES, *, seed: int = 0, progress: Progress = silent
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
    most = MAX_CELLS // (len(require_system(system).units) + 15)
    if not isinstance(outages, int | np.integer) or not 10 <= outages <= most:
        raise InputError(f"The number of outages is {outages!r}; for {system.name} it must be from 10 to {most:,}.")
    progress("Drawing dispatches", 0, outages)
    drawn = {
        name: draw_points(system, name, outages * len(split.residues) // 10, as_seed(seed))
        for name, split in SPLITS.items()
    }
    done, total, tables = 0, sum(int(np.count_nonzero(points.dispatch_mw)) for points in drawn.values()), {}
    # The kernels release the interpreter's lock, so threads use every core.
    with ThreadPoolExecutor(usable_cores()) as pool:
        try:
            for name, points in drawn.items():
                starts = range(0, len(points.demand_mw), _DISPATCHES_A_TASK)
                labels = []
                for part in pool.map(
                    lambda chunk: _labels(system, chunk),
                    [points.take(slice(k, k + _DISPATCHES_A_TASK)) for k in starts],
                ):
                    labels.append(part)
                    progress("Simulating outages", done := done + len(part), total)
                tables[name] = _table(system, points, np.concatenate(labels))
        finally:
            pool.shutdown(cancel_futures=True)
    return tables


def dispatch_columns(system: System) -> list[str]:
    return [f"output_{name}_mw" for name in system.unit_names]


def _labels(system: System, points: Points) -> Floats:
    """A row for each outage: RoCoF, the features, the labels, and whether it never recovers."""
    dispatch_mw, demand_mw, _ = points
    nadir_hz, never_recovers = without_shedding(system, dispatch_mw, demand_mw)
    relays_mw = relay_shed(system, dispatch_mw, demand_mw)
    ufls_mw = (kind(system, dispatch_mw, demand_mw) for kind in (optimal_ufls, unavoidable_ufls))
    labels = np.stack([nadir_hz, *ufls_mw, relays_mw, never_recovers], axis=-1)
    parts = [initial_rocof(system, dispatch_mw)[..., None], outage_features(system, dispatch_mw), labels]
    return np.asarray(np.concatenate(parts, axis=-1)[dispatch_mw > 0])


def _table(system: System, points: Points, labels: Floats) -> pd.DataFrame:
    row, lost = points.dispatch_mw.nonzero()
    columns = {
        "dispatch": row,
        "kind": pd.Categorical.from_codes(points.scheduled[row].astype(np.int8), pd.Index(["uniform", "scheduled"])),
        "lost": pd.Categorical.from_codes(lost, pd.Index(system.unit_names)),
        **{title: points.dispatch_mw[row, i] for i, title in enumerate(dispatch_columns(system))},
        "demand_mw": points.demand_mw[row],
        **dict(zip(("rocof_hz_per_s", *FEATURES, *LABELS), labels.T, strict=False)),
        "never_recovers": labels[:, -1] > 0,
    }
    return pd.DataFrame(columns, copy=False)


def check_free(folder: Path) -> None:
    """Names such as train.csv are common, so only those of an earlier data set are replaced."""
    for name in () if (folder / "outages.json").exists() else SPLITS:
        if (folder / f"{name}.csv").exists():
            raise InputError(f"{folder}: holds a {name}.csv that fcuc outages did not write. Choose another folder.")


def write_outages(folder: Path, system: System, tables: dict[str, pd.DataFrame], seed: int, progress: Progress) -> None:
    """A CSV file for each split, and `outages.json`, which describes them. Its `rows` is null until all are whole."""
    total, done = sum(map(len, tables.values())), 0

    def pieces(table: pd.DataFrame) -> Iterator[str]:
        nonlocal done
        yield csv_text(table.columns, [])
        for first in range(0, len(table), _ROWS_A_WRITE):
            part = table[first : first + _ROWS_A_WRITE].round(6)
            part["lost"] = part["lost"].cat.rename_categories(spreadsheet_text)
            yield part.to_csv(header=False, index=False, lineterminator="\n")
            progress("Writing", done := done + len(part), total)

    about = {"origin": "synthetic", "system": system.name, "system_hash": system.content_hash, "seed": seed}
    write_document(folder / "outages.json", *_FORMAT, {**about, "rows": None})
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", pieces(table))
    write_document(
        folder / "outages.json", *_FORMAT, {**about, "rows": {name: len(table) for name, table in tables.items()}}
    )
