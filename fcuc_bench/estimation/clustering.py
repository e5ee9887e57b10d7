"""Thin out operating points with k-means, choosing the count by the paper's 0.1 % rule."""

from dataclasses import dataclass

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin
from threadpoolctl import threadpool_limits

from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.progress import Progress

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
