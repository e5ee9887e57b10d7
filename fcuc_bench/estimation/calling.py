"""Call a user's estimator on batches, whether it was written for one dispatch or for many."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.arrays import Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import EstimatorLike, HingeEstimator
from fcuc_bench.estimation.operating_points import random_dispatches
from fcuc_bench.system import System

# From dispatches (batch, N) and their demands to estimates (batch, N).
Batched = Callable[[Floats, Floats], Floats]

# More rows than any fleet has units, so that a mix-up of the two axes shows.
_PROBES = 128


def takes_demand(estimator: EstimatorLike) -> bool:
    return "demand_mw" in inspect.signature(_function_of(estimator)).parameters


def batched(system: System, estimator: EstimatorLike) -> Batched:
    """Code for one dispatch often runs on a batch, and is wrong. So both ways are tried and compared."""
    function, by_demand = _function_of(estimator), takes_demand(estimator)

    def at_once(dispatch_mw: Floats, demand_mw: Any) -> Floats:
        extra = {"demand_mw": demand_mw} if by_demand else {}
        estimate_mw = np.asarray(function(dispatch_mw.copy(), **extra), dtype=np.float64)
        if estimate_mw.shape != dispatch_mw.shape:
            raise InputError(
                f"The estimator returned shape {estimate_mw.shape} for a dispatch of shape {dispatch_mw.shape}; "
                "it must return one value for each unit's outage."
            )
        return estimate_mw

    def in_turn(dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        return np.array([at_once(*row) for row in zip(dispatch_mw, demand_mw, strict=True)])

    if isinstance(estimator, HingeEstimator):
        return at_once
    probes_mw = random_dispatches(system, _PROBES, np.random.default_rng(0))
    try:
        together_mw = at_once(probes_mw, probes_mw.sum(axis=1))
    except Exception:
        return in_turn
    try:
        apart_mw = in_turn(probes_mw, probes_mw.sum(axis=1))
    except Exception:
        return at_once
    return at_once if np.allclose(together_mw, apart_mw, atol=1e-5, equal_nan=True) else in_turn


def _function_of(estimator: EstimatorLike) -> Callable[..., ArrayLike]:
    function: Callable[..., ArrayLike] = getattr(estimator, "estimate", estimator)  # type: ignore[arg-type]
    if not callable(function):
        raise InputError(f"{estimator!r} is neither a function nor an object with an estimate method.")
    return function
