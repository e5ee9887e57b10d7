"""Learn a UFLS estimator with scikit-learn, and schedule with it."""

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LinearRegression

import fcuc_bench as fb

system = fb.load_system("la-palma")
unit_count = len(system.units)


def features(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a row for each dispatch and outage: the lost power, then a 1 for each unit that stays online."""
    survivors = (dispatch_mw[..., None, :] > 0) * (1 - np.eye(unit_count))
    return np.concatenate([dispatch_mw[..., None], survivors], axis=-1).reshape(-1, unit_count + 1)


# Simulate random dispatches, and fit a line to the outages that shed load.
rng = np.random.default_rng(0)
outputs_mw = rng.uniform(system.p_min_mw, system.p_max_mw, (5000, unit_count))
online = rng.random(outputs_mw.shape) < 0.55
samples_mw = outputs_mw * online
labels_mw = fb.unavoidable_ufls(system, samples_mw).ravel()
sheds = labels_mw > 0
model = LinearRegression().fit(features(samples_mw)[sheds], labels_mw[sheds])


def estimate(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the UFLS in MW of each unit's outage, in the shape of the dispatches."""
    predicted_mw = model.predict(features(dispatch_mw)).reshape(dispatch_mw.shape)
    return np.where(dispatch_mw > 0, predicted_mw.clip(0), 0.0)


day = fb.load_scenario("la-palma/day-200")
solution = fb.solve(day, "tobit", estimator=estimate)
result = fb.score(day, solution.schedule)
print(f"{solution.status}: estimated {solution.estimated_ufls_mw:.1f} MW, simulated {result.simulated_ufls_mw:.1f} MW")
