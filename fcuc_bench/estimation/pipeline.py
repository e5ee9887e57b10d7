"""The paper's pipeline: operating points, clusters, simulated labels and the censored fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin
from threadpoolctl import threadpool_limits

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling as points
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.estimation.tobit import TobitRegressor
from fcuc_bench.model import System, require_system
from fcuc_bench.model.forecast import seed_word
from fcuc_bench.physics.frequency import initial_rocof, optimal_ufls, unavoidable_ufls

# Thin out operating points with k-means, choosing the count by the paper's 0.1 % rule.

LEAST_GAIN = 0.001
MAX_CLUSTERS = 1000
_MAX_POINTS = 12_000
_GROWTH = 1.4


@dataclass(frozen=True, eq=False)
class Clusters:
    points_mw: Floats
    count: int
    errors_mw2: dict[int, float]


def cluster(points_mw: Floats, rng: np.random.Generator, progress: Progress) -> Clusters:
    """Stop where one more cluster would cut the error by less than 0.1 %, and return real points.

    Neighbouring counts differ by less than k-means' own noise, so counts grow by a factor and the gain
    is averaged over the clusters added.
    """
    sample = points_mw[rng.permutation(len(points_mw))[:_MAX_POINTS]]
    most = min(MAX_CLUSTERS, len(sample))
    counts = sorted({min(round(_GROWTH**power), most) for power in range(22)})
    errors: dict[int, float] = {}
    centres, chosen = sample[:1], 1
    for done, count in enumerate(counts):
        progress("Clustering", done, len(counts))
        # Threads would sum in another order on each machine.
        with threadpool_limits(1):
            model = KMeans(count, n_init=1, max_iter=50, random_state=rng.integers(2**31)).fit(sample)
        errors[count] = float(model.inertia_) * len(points_mw) / len(sample)
        if count > 1 and errors[count] > errors[chosen] * (1 - LEAST_GAIN) ** (count - chosen):
            break
        centres, chosen = model.cluster_centers_, count
    return Clusters(points_mw[np.unique(pairwise_distances_argmin(centres, points_mw))], chosen, errors)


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
