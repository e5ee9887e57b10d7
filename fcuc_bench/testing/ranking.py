"""Rank UFLS estimators on one system's test outages. An overshoot is an estimate above optimal UFLS."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.errors import InputError, describe_exception
from fcuc_bench.estimation.accuracy import compare_with_simulation
from fcuc_bench.estimation.calling import as_batched_estimator
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import draw_points
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import optimal_ufls, unavoidable_ufls
from fcuc_bench.testing.check import worst_overshoot

TEST_OUTAGES = 20_000
# An overshoot is counted as reserve that is not there, which is worse than UFLS that is missed.
OVERSHOOT_WEIGHT = 2.0
_SEARCH_EXAMPLES = 400


class Ranking(NamedTuple):
    """`leaderboard` has a row for each estimator, best first. The arrays have an entry for each test outage."""

    leaderboard: pd.DataFrame
    optimal_mw: Floats
    estimates_mw: dict[str, Floats]


def rank_estimators(
    system: System, estimators: Mapping[str, EstimatorLike], *, seed: int = 0, progress: Progress = ignore_progress
) -> Ranking:
    """Compare estimators on 20,000 test outages and as many with more wind, and search each for its worst case.

    Args:
        system: The island.
        estimators: Each `Estimator` by its name.
        seed: Decides the outages and the searches.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        A ranking. Its `leaderboard` is a DataFrame, best first by `loss`. `optimal_mw` has the truth of each test
        outage, and `estimates_mw` each estimator's answers.
    """
    if not isinstance(estimators, Mapping):
        raise InputError('Give the estimators by name, as in rank_estimators(system, {"mine": estimate}).')
    if not estimators:
        raise InputError("No estimator was given.")
    test = draw_points(require_system(system), "test", TEST_OUTAGES, as_seed(seed))
    shifted = draw_points(system, "shifted", TEST_OUTAGES, as_seed(seed))
    # Each online unit of a dispatch gives one outage.
    test_online = test.dispatch_mw > 0
    shifted_online = shifted.dispatch_mw > 0
    optimal_mw = optimal_ufls(system, test.dispatch_mw, test.demand_mw)[test_online]
    shifted_optimal_mw = optimal_ufls(system, shifted.dispatch_mw, shifted.demand_mw)[shifted_online]
    unavoidable_mw = unavoidable_ufls(system, test.dispatch_mw, test.demand_mw)[test_online]
    rows = []
    estimates_mw = {}
    for done, (name, estimator) in enumerate(estimators.items()):
        progress(f"Testing {name}", done, len(estimators))
        try:
            estimate = as_batched_estimator(system, estimator)
            estimates_mw[name] = estimate(test.dispatch_mw, test.demand_mw)[test_online].clip(0)
            shifted_estimate_mw = estimate(shifted.dispatch_mw, shifted.demand_mw)[shifted_online].clip(0)
            accuracy = compare_with_simulation(estimates_mw[name], optimal_mw, unavoidable_mw)
            within_limit, anywhere = (
                worst_overshoot(system, estimate, max_examples=_SEARCH_EXAMPLES, within_rocof_limit=limited, seed=seed)
                for limited in (True, False)
            )
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else describe_exception(error)
            raise InputError(f"The estimator '{name}' failed. {cause}") from error
        error_mw = estimates_mw[name] - optimal_mw
        overshoots_mw = error_mw[error_mw > 1e-9]
        within_limit_mw, anywhere_mw = (
            case.estimate_mw - case.optimal_mw if case else 0.0 for case in (within_limit, anywhere)
        )
        row = {
            "estimator": name,
            "loss": _loss(error_mw, optimal_mw),
            "mae_mw": np.abs(error_mw).mean(),
            "rmse_mw": np.sqrt((error_mw**2).mean()),
            "overshoot_share": len(overshoots_mw) / len(error_mw),
            "mean_overshoot_mw": overshoots_mw.sum() / max(len(overshoots_mw), 1),
            "worst_overshoot_mw": accuracy.worst_overshoot_mw,
            "captured_optimal": accuracy.captured_optimal,
            "captured_unavoidable": accuracy.captured_unavoidable,
            "shifted_loss": _loss(shifted_estimate_mw - shifted_optimal_mw, shifted_optimal_mw),
            "searched_overshoot_mw": within_limit_mw,
            "searched_anywhere_mw": np.maximum(within_limit_mw, anywhere_mw),
            "worst_case": str(within_limit or anywhere or ""),
            "outages": len(error_mw),
        }
        rows.append(row)
    progress("Tested", len(estimators), len(estimators))
    leaderboard = pd.DataFrame(rows).sort_values(["loss", "mae_mw"], kind="stable", ignore_index=True)
    return Ranking(leaderboard, optimal_mw, estimates_mw)


def _loss(error_mw: Floats, optimal_mw: Floats) -> float:
    """Return (missed MW + weighted overshoot) / total optimal UFLS, or NaN on a system that never sheds."""
    weighted_error_mw = np.maximum(-error_mw, OVERSHOOT_WEIGHT * error_mw).sum()
    return float(weighted_error_mw / optimal_mw.sum()) if optimal_mw.any() else np.nan
