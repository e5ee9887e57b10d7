"""Learn a UFLS estimator with scikit-learn, and schedule with it."""

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LinearRegression

import fcuc_bench as fb

system = fb.load_system("la-palma")
count = len(system.units)


def features(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row for each dispatch and outage: the lost power, then which units survive."""
    survivors = (dispatch_mw[..., None, :] > 0) * (1 - np.eye(count))
    return np.concatenate([dispatch_mw[..., None], survivors], axis=-1).reshape(-1, count + 1)


rng = np.random.default_rng(0)
samples_mw = rng.uniform(system.p_min_mw, system.p_max_mw, (5000, count)) * (rng.random((5000, count)) < 0.55)
labels_mw = fb.unavoidable_ufls(system, samples_mw).ravel()
model = LinearRegression().fit(features(samples_mw)[labels_mw > 0], labels_mw[labels_mw > 0])


def estimate(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    predicted_mw = model.predict(features(dispatch_mw)).reshape(dispatch_mw.shape)
    return np.where(dispatch_mw > 0, predicted_mw.clip(0), 0.0)


day = fb.load_scenario("la-palma/day-200")
solution = fb.solve(day, "tobit", estimator=estimate)
result = fb.score(day, solution.schedule)
print(f"{solution.status}: estimated {solution.estimated_ufls_mw:.1f} MW, simulated {result.simulated_ufls_mw:.1f} MW")
