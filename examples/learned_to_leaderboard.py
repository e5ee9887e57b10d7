"""From a scikit-learn fit to a leaderboard row: boosted trees as the estimator of `learned`.

python examples/learned_to_leaderboard.py [DAYS]    # 1 test day by default; 7 is every fourth
"""

import sys

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingRegressor

import fcuc_bench as fb
from fcuc_bench.estimation import outage_features

SAMPLES_PER_HOUR = 40

system = fb.load_system("la-palma")
rng = np.random.default_rng(0)

# Start from the hourly dispatches of two quick methods on training days.
days = fb.load_suite("la-palma", "train")[::20]
solutions = [fb.solve(day, method) for day in days for method in ("no-reserve", "standard")]
plans_mw = np.vstack([np.asarray(solution.schedule) for solution in solutions])

# Sample around each of them: now and then start another unit, and add noise to the outputs.
also_online = rng.random((SAMPLES_PER_HOUR, *plans_mw.shape)) < 0.1
online = ((plans_mw > 0) | also_online).reshape(-1, len(system.units))
noise_mw = rng.normal(0, 0.3, online.shape) * (system.p_max_mw - system.p_min_mw)
samples_mw = (np.tile(plans_mw, (SAMPLES_PER_HOUR, 1)) + noise_mw).clip(system.p_min_mw, system.p_max_mw) * online

# Learn the simulated UFLS of each online unit's outage.
model = HistGradientBoostingRegressor(max_iter=60, learning_rate=0.2, random_state=0)
model.fit(outage_features(system, samples_mw)[online], fb.optimal_ufls(system, samples_mw)[online])


def estimate(dispatch_mw: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the UFLS in MW of each unit's outage. Both arrays are (dispatches, units)."""
    ufls_mw = np.zeros(dispatch_mw.shape)
    running = dispatch_mw > 0
    ufls_mw[running] = model.predict(outage_features(system, dispatch_mw)[running])
    return ufls_mw


def boosted(scenario: fb.Scenario) -> fb.Solution:
    """Schedule a day with the trees as the estimate of UFLS."""
    return fb.solve(scenario, "learned", estimator=estimate)


day_count = int(sys.argv[1]) if len(sys.argv) > 1 else 1
test_days = fb.load_suite("la-palma", "test")[::4][:day_count]
run = fb.bench([boosted, "tobit", "no-reserve"], test_days, track="trade-off", out="learned-run", jobs=2)
print(run.leaderboard[["method", "gap_pct", "gap_1x_pct", "gap_3x_pct", "gap_10x_pct", "solve_time_s"]].round(2))
