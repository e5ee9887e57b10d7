"""The rewards and the numbers in `info`, for the single and the vector environments."""

from typing import Any

from fcuc_bench.envs import types as at
from fcuc_bench.support.arrays import Floats, Ints

_TOTALS = {
    "operation_cost_eur": at.OPERATION,
    "ufls_cost_eur": at.UFLS,
    "penalty_eur": at.PENALTY,
    "cost_ufls_mw": at.SHED,
    "cost_expected_mw": at.EXPECTED_SHED,
    "cost_violations": at.VIOLATED,
    "rebalanced_mw": at.REBALANCED,
}


def rewards_eur(totals: Floats, ufls_in_reward: bool) -> Floats:
    """Return each row's reward, from the `totals` of an outcome."""
    if ufls_in_reward:
        return totals[..., at.REWARD].copy()
    return -(totals[..., at.OPERATION] + totals[..., at.PENALTY])


def one_info(outcome: at.Outcome, hour: int) -> dict[str, Any]:
    """Of an outcome with one row, in plain numbers and fresh arrays. It is spelt out, as every step calls it."""
    (totals,) = outcome.totals.tolist()
    return {
        "hour": hour,
        "operation_cost_eur": totals[at.OPERATION],
        "ufls_cost_eur": totals[at.UFLS],
        "penalty_eur": totals[at.PENALTY],
        "cost": totals[at.SHED] + totals[at.VIOLATED],
        "cost_ufls_mw": totals[at.SHED],
        "cost_expected_mw": totals[at.EXPECTED_SHED],
        "cost_violations": totals[at.VIOLATED],
        "rebalanced_mw": totals[at.REBALANCED],
        "dispatch_mw": outcome.dispatch_mw.flatten(),
        "ufls_mw": outcome.ufls_mw.flatten(),
        "violation_amounts": outcome.violations[0].copy(),
    }


def batch_info(outcome: at.Outcome, hours: Ints) -> dict[str, Any]:
    return {
        "hour": hours,
        **{key: outcome.totals[:, column] for key, column in _TOTALS.items()},
        "cost": outcome.totals[:, at.SHED] + outcome.totals[:, at.VIOLATED],
        "dispatch_mw": outcome.dispatch_mw,
        "ufls_mw": outcome.ufls_mw,
        "violation_amounts": outcome.violations,
    }
