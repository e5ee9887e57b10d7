"""From a scikit-learn fit to a leaderboard row: boosted trees as the estimator of `learned`.

python examples/learned_to_leaderboard.py [DAYS]    # 1 test day by default; 7 is every fourth
"""

import sys

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingRegressor

import fcuc_bench as fb
from fcuc_bench.estimation import outage_features

system, rng = fb.load_system("la-palma"), np.random.default_rng(0)

# Train on the sets of units that two cheap methods run on training days, each at many dispatches around theirs.
days = fb.load_suite("la-palma", "train")[::20]
plans_mw = np.vstack([np.asarray(fb.solve(day, m).schedule) for day in days for m in ("no-reserve", "standard")])
more = rng.random((40, *plans_mw.shape)) < 0.1
online = ((plans_mw > 0) | more).reshape(-1, len(system.units))
noise_mw = rng.normal(0, 0.3, online.shape) * (system.p_max_mw - system.p_min_mw)
samples_mw = (np.tile(plans_mw, (40, 1)) + noise_mw).clip(system.p_min_mw, system.p_max_mw) * online
model = HistGradientBoostingRegressor(max_iter=60, learning_rate=0.2, random_state=0)
model.fit(outage_features(system, samples_mw)[online], fb.optimal_ufls(system, samples_mw)[online])


def estimate(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    """From dispatches, (batch, N), to the UFLS of each unit's outage."""
    ufls_mw, running = np.zeros(dispatch_mw.shape), dispatch_mw > 0
    ufls_mw[running] = model.predict(outage_features(system, dispatch_mw)[running])
    return ufls_mw


def boosted(scenario: fb.Scenario) -> fb.Solution:
    return fb.solve(scenario, "learned", estimator=estimate)


tests = fb.load_suite("la-palma", "test")[::4][: int(sys.argv[1]) if sys.argv[1:] else 1]
run = fb.bench([boosted, "tobit", "no-reserve"], tests, track="trade-off", out="learned-run", jobs=2)
print(run.leaderboard[["method", "gap_pct", "gap_1x_pct", "gap_3x_pct", "gap_10x_pct", "solve_time_s"]].round(2))
