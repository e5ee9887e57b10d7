"""Rank estimators on one system's test outages."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.errors import InputError, in_one_line
from fcuc_bench.estimation.accuracy import compare
from fcuc_bench.estimation.calling import wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import draw_points
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import optimal_ufls, unavoidable_ufls
from fcuc_bench.testing.check import worst_overshoot

TEST_OUTAGES = 20_000
# An overshoot is counted as reserve that is not there, which is worse than UFLS that is missed.
OVERSHOOT_WEIGHT = 2.0
_EXAMPLES = 400


class Ranking(NamedTuple):
    """`leaderboard` has a row for each estimator, best first. The arrays have an entry for each test outage."""

    leaderboard: pd.DataFrame
    optimal_mw: Floats
    estimates_mw: dict[str, Floats]


def rank_estimators(
    system: System, estimators: Mapping[str, EstimatorLike], *, seed: int = 0, progress: Progress = silent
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
    splits = [
        draw_points(require_system(system), name, TEST_OUTAGES, as_seed(seed))[:2] for name in ("test", "shifted")
    ]
    optimal_mw, shifted_mw = (optimal_ufls(system, *points)[points[0] > 0] for points in splits)
    unavoidable_mw, rows, estimates_mw = unavoidable_ufls(system, *splits[0])[splits[0][0] > 0], [], {}
    for done, (name, estimator) in enumerate(estimators.items()):
        progress(f"Testing {name}", done, len(estimators))
        try:
            model = wrapped(system, estimator)
            estimates_mw[name], on_shifted_mw = (model(*points)[points[0] > 0].clip(0) for points in splits)
            accuracy = compare(estimates_mw[name], optimal_mw, unavoidable_mw)
            within, anywhere = (
                worst_overshoot(system, model, max_examples=_EXAMPLES, within_rocof_limit=limited, seed=seed)
                for limited in (True, False)
            )
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else in_one_line(error)
            raise InputError(f"The estimator '{name}' failed. {cause}") from error
        error_mw = estimates_mw[name] - optimal_mw
        over_mw = error_mw[error_mw > 1e-9]
        found_mw = [0.0 if case is None else case.estimate_mw - case.optimal_mw for case in (within, anywhere)]
        row: dict[str, Any] = {"estimator": name, "loss": _loss(error_mw, optimal_mw)}
        row |= {"mae_mw": np.abs(error_mw).mean(), "rmse_mw": np.sqrt((error_mw**2).mean())}
        row |= {
            "overshoot_share": len(over_mw) / len(error_mw),
            "mean_overshoot_mw": over_mw.sum() / max(len(over_mw), 1),
        }
        row |= {"worst_overshoot_mw": accuracy.worst_overshoot_mw, "captured_optimal": accuracy.captured_optimal}
        row |= {
            "captured_unavoidable": accuracy.captured_unavoidable,
            "shifted_loss": _loss(on_shifted_mw - shifted_mw, shifted_mw),
        }
        row |= {"searched_overshoot_mw": found_mw[0], "searched_anywhere_mw": np.max(found_mw)}
        rows.append(row | {"worst_case": str(within or anywhere or ""), "outages": len(error_mw)})
    progress("Tested", len(estimators), len(estimators))
    return Ranking(
        pd.DataFrame(rows).sort_values(["loss", "mae_mw"], kind="stable", ignore_index=True), optimal_mw, estimates_mw
    )


def _loss(error_mw: Floats, optimal_mw: Floats) -> float:
    """Undefined on a system that never sheds."""
    lost_mw = np.maximum(-error_mw, OVERSHOOT_WEIGHT * error_mw).sum()
    return float(lost_mw / optimal_mw.sum()) if optimal_mw.any() else np.nan
