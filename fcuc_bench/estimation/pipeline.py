"""The paper's pipeline for learning the line UFLS = b max(0, RoCoF - a), and the files that `fcuc fit` writes.

It takes the cheap, feasible operating points (dispatches) of a grid, thins them out with k-means, simulates every
outage at those that are left, and fits a Tobit regression to them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin
from threadpoolctl import threadpool_limits

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.estimation.library import Model, save_model, write_model
from fcuc_bench.estimation.tobit import TobitRegressor
from fcuc_bench.io.writing import csv_text
from fcuc_bench.model import System, require_system
from fcuc_bench.model.forecast import as_kernel_seed
from fcuc_bench.physics.frequency import initial_rocof, optimal_ufls, unavoidable_ufls

# Matplotlib is slow to import, and a fit alone does not need it.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The limit on the grid's points times the units.
_MAX_CELLS = 16_000_000
_CHEAP_SHARE = 0.1
_MAX_CLUSTERED_POINTS = 12_000
_MAX_CLUSTERS = 1000
_COUNT_GROWTH = 1.4
_MIN_GAIN_PER_CLUSTER = 0.001


@dataclass(frozen=True, eq=False)
class Clusters:
    """The operating points nearest to the centres, the chosen count of clusters, and the error at each count tried."""

    points_mw: Floats
    count: int
    errors_mw2: dict[int, float]


@dataclass(frozen=True, eq=False)
class Fit:
    """What the paper's pipeline made.

    Attributes:
        estimator: The fitted line, a `RocofTobit`.
        outages: A DataFrame of the labelled outages that it was fitted to.
        clusters: Their dispatches `points_mw`, the `count` of clusters, and the error at each count, `errors_mw2`.
        step_mw: The step of the grid of outputs.
        seed: That of the random draws.
        grid_size: How many points the whole grid has.
        sampled: Whether only a sample of them was taken.
        feasible_points: How many kept the RoCoF limit and static reserve.
        cheap_points: How many of those were kept as cheap.
    """

    estimator: RocofTobit
    outages: pd.DataFrame
    clusters: Clusters
    step_mw: float
    seed: int
    grid_size: int
    sampled: bool
    feasible_points: int
    cheap_points: int


def fit(system: System, *, step_mw: float | None = None, seed: int = 0, progress: Progress = ignore_progress) -> Fit:
    """Learn the line b max(0, RoCoF - a) for an island, as the paper does.

    Args:
        system: The island.
        step_mw: The step of the grid of outputs. By default, a twentieth of the mean unit.
        seed: The same seed gives the same fit.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        A `Fit`.
    """
    require_system(system)
    rng = np.random.default_rng(as_kernel_seed(seed))
    step_mw = sampling.default_step_mw(system) if step_mw is None else step_mw
    progress("Operating points", 0, 1)
    levels_mw = sampling.output_levels(system, step_mw)
    max_points = _MAX_CELLS // len(system.units)
    candidates_mw = sampling.grid_points(system, levels_mw, max_points, rng)
    feasible_mw = candidates_mw[sampling.is_feasible_point(system, candidates_mw)]
    if not len(feasible_mw):
        raise InputError(
            f"{system.name}: no operating point on a {step_mw:g} MW grid meets the RoCoF limit and N-1 "
            f"reserve between {sampling.LOWEST_LOAD:.0%} and all of {system.scale_mw:g} MW. "
            "Check peak_demand_mw and the limit, or take a smaller step."
        )
    cheap_mw = sampling.cheapest_points(system, feasible_mw, _CHEAP_SHARE)
    clusters = _cluster(cheap_mw, rng, progress)
    progress("Labelling outages", 0, 1)
    outages = _label_outages(system, clusters.points_mw)
    estimator = fit_line(system, outages["rocof_hz_per_s"].to_numpy(), outages["optimal_ufls_mw"].to_numpy())
    progress("Fitted", 1, 1)
    grid_size = sampling.grid_size(levels_mw)
    is_sampled = grid_size > max_points
    return Fit(estimator, outages, clusters, step_mw, seed, grid_size, is_sampled, len(feasible_mw), len(cheap_mw))


def _cluster(points_mw: Floats, rng: np.random.Generator, progress: Progress) -> Clusters:
    """Run k-means with ever more clusters, until one more cuts the error by less than 0.1 %, as the paper does.

    Neighbouring counts differ by less than k-means' own noise, so the count grows by a factor and the gain is averaged.
    """
    sample_mw = points_mw[rng.permutation(len(points_mw))[:_MAX_CLUSTERED_POINTS]]
    counts = sorted({min(round(_COUNT_GROWTH**power), _MAX_CLUSTERS, len(sample_mw)) for power in range(22)})
    errors_mw2: dict[int, float] = {}
    centres_mw = sample_mw[:1]
    chosen_count = 1
    for done, count in enumerate(counts):
        progress("Clustering", done, len(counts))
        # Threads would sum in another order on each machine.
        with threadpool_limits(1):
            model = KMeans(count, n_init=1, max_iter=50, random_state=rng.integers(2**31)).fit(sample_mw)
        errors_mw2[count] = float(model.inertia_) * len(points_mw) / len(sample_mw)
        if errors_mw2[count] > errors_mw2[chosen_count] * (1 - _MIN_GAIN_PER_CLUSTER) ** (count - chosen_count):
            break
        centres_mw = model.cluster_centers_
        chosen_count = count
    return Clusters(points_mw[np.unique(pairwise_distances_argmin(centres_mw, points_mw))], chosen_count, errors_mw2)


def _label_outages(system: System, points_mw: Floats) -> pd.DataFrame:
    """Simulate every online unit's outage at every point, with demand equal to generation, and return a row each."""
    demand_mw = points_mw.sum(axis=1)
    point, lost = points_mw.nonzero()
    labels = {
        "lost": np.array(system.unit_names)[lost],
        "lost_mw": points_mw[point, lost],
        "rocof_hz_per_s": initial_rocof(system, points_mw)[point, lost],
        "optimal_ufls_mw": optimal_ufls(system, points_mw, demand_mw)[point, lost],
        "unavoidable_ufls_mw": unavoidable_ufls(system, points_mw, demand_mw)[point, lost],
    }
    return pd.concat([pd.DataFrame(points_mw[point], columns=system.unit_names), pd.DataFrame(labels)], axis=1)


def fit_line(system: System, rocof_hz_per_s: Floats, ufls_mw: Floats) -> RocofTobit:
    """Return the Tobit regression of UFLS on RoCoF. If no outage sheds, the line is flat at zero."""
    if not ufls_mw.any():
        return RocofTobit(system, system.limits.rocof_hz_per_s, 0.0)
    model = TobitRegressor().fit(rocof_hz_per_s[:, None], ufls_mw)
    slope = float(model.coef_[0])
    if slope <= 0:
        raise InputError(
            f"{system.name}: simulated UFLS does not rise with RoCoF (slope {slope:.3g}), so the paper's "
            "line does not describe this system. Use the certified estimator."
        )
    return RocofTobit(system, -model.intercept_ / slope, slope)


def save_fit(folder: Path, result: Fit, certified_models: Mapping[str, Model]) -> None:
    """Write the labelled outages, the models and two plots. The models also go where `load_estimator` finds them."""
    from fcuc_bench.io import plots

    outages = result.outages.round(6)
    write_atomically(folder / "outages.csv", csv_text(outages.columns, outages.itertuples(index=False)))
    for name, model in (("refit", result.estimator), *certified_models.items()):
        notes = {"step_mw": result.step_mw, "seed": result.seed} if name == "refit" else {}
        write_model(folder / f"{name}.json", model, **notes)
        save_model(name, model, **notes)
    with plots.style():
        plots.save(clustering_figure(result), folder / "clustering-error")
        plots.save(tobit_figure(result), folder / "rocof-against-ufls")


def clustering_figure(result: Fit) -> "Figure":
    """Plot the clustering error against the count of clusters."""
    from fcuc_bench.io import plots

    clusters = result.clusters
    figure = plots.new_figure(6, 3.6)
    axes = figure.subplots()
    axes.plot(list(clusters.errors_mw2), list(clusters.errors_mw2.values()), "o-", color=plots.BLUE, markersize=3)
    axes.axvline(clusters.count, color=plots.VERMILION, linestyle="--", label=f"Chosen: {clusters.count}")
    axes.set(xlabel="Clusters", ylabel="Clustering error (MW²)", ylim=(0, None))
    axes.legend()
    return figure


def tobit_figure(result: Fit) -> "Figure":
    """Plot the outages' UFLS against their RoCoF, with the fitted line and any published one."""
    from fcuc_bench.io import plots

    system = result.estimator.system
    figure = plots.new_figure(6, 3.8)
    axes = figure.subplots()
    points = result.outages["rocof_hz_per_s"], result.outages["optimal_ufls_mw"]
    axes.scatter(*points, s=6, color=plots.SKY, linewidths=0, label=f"{len(result.outages):,} simulated outages")
    rocof = np.linspace(0, system.limits.rocof_hz_per_s, 251)
    for name, line, colour, dashes in (
        ("Refit", result.estimator, plots.BLACK, "-"),
        ("Published", system.published_tobit, plots.VERMILION, "--"),
    ):
        if line:
            label = f"{name}: a = {line.a_hz_per_s:.3f}, b = {line.b_mw_s_per_hz:.3f}"
            axes.plot(rocof, line.b_mw_s_per_hz * (rocof - line.a_hz_per_s).clip(0), dashes, color=colour, label=label)
    axes.set(xlabel="Initial RoCoF (Hz/s)", ylabel="Optimal UFLS (MW)")
    axes.legend(loc="upper left", markerscale=2)
    return figure
