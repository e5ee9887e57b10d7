"""Keep what a fit made: its labelled data, its models and its two plots."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fcuc_bench._util.files import write_atomically
from fcuc_bench.estimation.library import Model, keep_model, write_model
from fcuc_bench.estimation.pipeline import Fit
from fcuc_bench.io import plots
from fcuc_bench.io.writing import csv_text


def save_fit(folder: Path, result: Fit, safe: Mapping[str, Model]) -> None:
    """The models also go to the data folder, where `load_estimator` finds them."""
    outages = result.outages.round(6)
    write_atomically(folder / "outages.csv", csv_text(outages.columns, outages.itertuples(index=False)))
    for name, model in (("refit", result.estimator), *safe.items()):
        notes = {"step_mw": result.step_mw, "seed": result.seed} if name == "refit" else {}
        write_model(folder / f"{name}.json", model, **notes)
        keep_model(name, model, **notes)
    with plots.style():
        plots.save(clustering_figure(result), folder / "clustering-error")
        plots.save(tobit_figure(result), folder / "rocof-against-ufls")


def clustering_figure(result: Fit) -> Figure:
    figure, errors = plots.new_figure(6, 3.6), result.clusters.errors_mw2
    axes = figure.subplots()
    axes.plot(list(errors), list(errors.values()), "o-", color=plots.BLUE, markersize=3)
    axes.axvline(result.clusters.count, color=plots.VERMILION, linestyle="--", label=f"Chosen: {result.clusters.count}")
    axes.set(xlabel="Clusters", ylabel="Clustering error (MW²)", ylim=(0, None))
    axes.legend()
    return figure


def tobit_figure(result: Fit) -> Figure:
    figure, outages, line = plots.new_figure(6, 3.8), result.outages, result.estimator
    axes, rocof = figure.subplots(), np.linspace(0, line.system.limits.rocof_hz_per_s, 251)
    points = outages["rocof_hz_per_s"], outages["optimal_ufls_mw"]
    axes.scatter(*points, s=6, color=plots.SKY, linewidths=0, label=f"{len(outages):,} simulated outages")
    for name, fitted, colour, dashes in (
        ("Refit", line, plots.BLACK, "-"),
        ("Published", line.system.published_tobit, plots.VERMILION, "--"),
    ):
        if fitted:
            a, b = fitted.a_hz_per_s, fitted.b_mw_s_per_hz
            axes.plot(rocof, b * (rocof - a).clip(0), dashes, color=colour, label=f"{name}: a = {a:.3f}, b = {b:.3f}")
    axes.set(xlabel="Initial RoCoF (Hz/s)", ylabel="Optimal UFLS (MW)")
    axes.legend(loc="upper left", markerscale=2)
    return figure
