"""The paper's pipeline: operating points, clusters, simulated labels and the censored fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError
from fcuc_bench.estimation import operating_points as points
from fcuc_bench.estimation.clustering import Clusters, cluster
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.estimation.tobit import TobitRegressor
from fcuc_bench.frequency import initial_rocof, optimal_ufls, unavoidable_ufls
from fcuc_bench.kernels.forecast import seed_word
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.progress import Progress, silent
from fcuc_bench.system import System, require_system

CHEAP_SHARE = 0.1
_MAX_CELLS = 16_000_000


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


def fit(system: System, *, step_mw: float | None = None, seed: int = 0, progress: Progress = silent) -> Fit:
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
    rng = np.random.default_rng(seed_word(seed))
    step_mw = points.default_step_mw(system) if step_mw is None else step_mw
    progress("Operating points", 0, 1)
    levels, most = points.output_levels(system, step_mw), _MAX_CELLS // len(system.units)
    candidates = points.grid_points(system, levels, most, rng)
    feasible = candidates[points.feasible(system, candidates)]
    if not len(feasible):
        raise InputError(
            f"{system.name}: no operating point on a {step_mw:g} MW grid meets the RoCoF limit and N-1 "
            f"reserve between {points.LOWEST_LOAD:.0%} and all of {system.scale_mw:g} MW. "
            "Check peak_demand_mw and the limit, or take a smaller step."
        )
    cheap = points.cheapest(system, feasible, CHEAP_SHARE)
    clusters = cluster(cheap, rng, progress)
    progress("Labelling outages", 0, 1)
    outages = label_outages(system, clusters.points_mw)
    estimator = fit_line(system, outages["rocof_hz_per_s"].to_numpy(), outages["optimal_ufls_mw"].to_numpy())
    progress("Fitted", 1, 1)
    size = points.grid_size(levels)
    return Fit(estimator, outages, clusters, step_mw, seed, size, size > most, len(feasible), len(cheap))


def label_outages(system: System, points_mw: Floats) -> pd.DataFrame:
    """Every online unit's outage at every point, with demand equal to generation."""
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
    """Where no outage sheds, the line is flat at zero."""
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
