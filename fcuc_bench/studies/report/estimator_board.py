"""The leaderboard of estimators: its entrants by name, its files and its plot."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fcuc_bench._util.files import write_atomically
from fcuc_bench.benchmark.method import USERS_CODE_HINT, load_object
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.estimation.calling import as_batched_estimator
from fcuc_bench.estimation.estimators import EstimatorLike, analytical_estimator
from fcuc_bench.estimation.library import ESTIMATORS, load_estimator
from fcuc_bench.io import plots
from fcuc_bench.io.writing import csv_text, escape_markdown, markdown_table
from fcuc_bench.model import System
from fcuc_bench.testing.ranking import Ranking

_FORMAT_VERSION = 1
MAX_ESTIMATORS = 40
_CONTROLS: dict[str, EstimatorLike] = {"always-zero": np.zeros_like, "shed-everything": lambda dispatch_mw: dispatch_mw}
BUILT_IN = *ESTIMATORS, "analytical", *_CONTROLS
# For each title: the leaderboard's column, and the format of its numbers.
COLUMNS = {
    "Loss": ("loss", ".3f"),
    "Shifted loss": ("shifted_loss", ".3f"),
    "Error MW": ("mae_mw", ".3f"),
    "UFLS captured": ("captured_optimal", ".1%"),
    "Outages over": ("overshoot_share", ".1%"),
    "Mean over, MW": ("mean_overshoot_mw", ".2f"),
    "Worst over, MW": ("worst_overshoot_mw", ".2f"),
    "Searched, MW": ("searched_overshoot_mw", ".2f"),
}


def named_estimators(system: System, specs: Sequence[str]) -> dict[str, EstimatorLike]:
    """Return estimators by name. Each of `specs` is a built-in name or `module:function`, after an optional `NAME=`."""
    if len(specs) > MAX_ESTIMATORS:
        raise InputError(f"There are {len(specs)} estimators, and the limit is {MAX_ESTIMATORS}.")
    found: dict[str, EstimatorLike] = {}
    for spec in specs:
        name, _, source = spec.rpartition("=")
        name = name or source
        if name in found or (name in BUILT_IN and name != source):
            raise InputError(f"The name '{name}' is taken. Rename one estimator, as in NAME=module:function.")
        found[name] = _load_named(system, source)
    return found


def _load_named(system: System, source: str) -> Any:
    """Return a built-in estimator or control by its name, or import the user's `module:function`."""
    if source in ESTIMATORS:
        return load_estimator(system, source)
    if source == "analytical":
        return analytical_estimator(system)
    if source in _CONTROLS:
        return _CONTROLS[source]
    if ":" not in source:
        raise unknown_name_error("estimator", source, BUILT_IN, USERS_CODE_HINT)
    estimator, project = load_object(source, "estimator")
    return project.wrap_function(as_batched_estimator(system, estimator).function) if project.folders else estimator


def leaderboard_cells(leaderboard: pd.DataFrame) -> list[list[str]]:
    """Return the leaderboard's rows as text: the estimator's name, and then `COLUMNS`."""
    return [
        [row["estimator"], *("-" if pd.isna(row[key]) else format(row[key], style) for key, style in COLUMNS.values())]
        for _, row in leaderboard.iterrows()
    ]


def board_title(system: System, ranking: Ranking) -> str:
    return f"{system.name}: estimators on {len(ranking.optimal_mw):,} synthetic test outages"


def write_board(folder: Path, system: System, ranking: Ranking) -> None:
    """Write the leaderboard as CSV and Markdown, and its plot, to `folder`."""
    table = ranking.leaderboard.assign(system=system.name, format_version=_FORMAT_VERSION)
    plain = table.astype(object).where(table.notna(), None)
    write_atomically(folder / "leaderboard.csv", csv_text(plain.columns, plain.itertuples(index=False)))
    heading = f"**{escape_markdown(board_title(system, ranking))}**\n\n"
    page = heading + markdown_table(["Estimator", *COLUMNS], leaderboard_cells(table))
    write_atomically(folder / "leaderboard.md", page)
    with plots.style():
        plots.save(_draw_estimates(system, ranking), folder / "estimators")


def _draw_estimates(system: System, ranking: Ranking) -> Figure:
    """Draw a panel for each estimator, best first, of its estimates against the simulated UFLS."""
    columns = min(len(ranking.leaderboard), 4)
    rows = math.ceil(len(ranking.leaderboard) / columns)
    figure = plots.new_figure(max(2.8 * columns, 5.6), 2.7 * rows + 0.9)
    optimal_mw = ranking.optimal_mw
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    top_mw = 1.05 * max(optimal_mw.max(), 0.1)
    for axes, (_, row) in zip(panels, ranking.leaderboard.iterrows(), strict=False):
        estimate_mw = ranking.estimates_mw[row["estimator"]]
        over = estimate_mw > optimal_mw + 1e-9
        for chosen, colour, label in ((~over, plots.BLUE, "Safe outage"), (over, plots.VERMILION, "Overshoot")):
            axes.scatter(optimal_mw[chosen], estimate_mw[chosen], 3, colour, linewidths=0, label=label, rasterized=True)
        axes.axline((0, 0), slope=1, color=plots.BLACK, linewidth=0.6, label="Estimate = truth")
        axes.set(xlabel="Optimal UFLS (MW)", ylabel="Estimate (MW)", xlim=(-0.02 * top_mw, top_mw))
        axes.set_ylim(-0.02 * top_mw, max(top_mw, 1.05 * estimate_mw[np.isfinite(estimate_mw)].max(initial=0)))
        axes.set_title(textwrap.fill(f"{row['estimator']}: loss {row['loss']:.2f}", 30))
    for axes in panels[len(ranking.leaderboard) :]:
        axes.remove()
    figure.suptitle(board_title(system, ranking), fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=3)
    return figure
