"""Call a user's estimator on batches, whether it was written for one dispatch or for many."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import random_dispatches
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import unit_classes
from fcuc_bench.physics.frequency import battery_room_mw

# A function from dispatches (batch, N) and their demands (batch,) to estimates (batch, N).
Batched = Callable[[Floats, Floats], Floats]

# This is more than any fleet has units, so that a mix-up of the two axes shows.
_SAMPLE_SIZE = 128
_FEATURES_ADVICE = (
    "An estimator takes a dispatch. For a model of outage features, pass "
    "lambda mw: model.predict(outage_features(system, mw).reshape(-1, 4)).reshape(mw.shape)."
)


@dataclass(frozen=True, eq=False)
class BatchedEstimator:
    """Any estimator as a `Batched` function. It finds out how to call `function` by trying it on a sample, once."""

    system: System
    function: Callable[..., ArrayLike]

    def __call__(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        call = self._call_once if self._takes_batches else self._call_row_by_row
        return call(dispatch_mw, demand_mw)

    @cached_property
    def takes_demand(self) -> bool:
        """True if the function takes `demand_mw`."""
        return "demand_mw" in inspect.signature(self.function).parameters

    @cached_property
    def is_classifier(self) -> bool:
        """True if the function returns booleans, as a classifier does."""
        dispatch_mw, demand_mw = self._sample
        rows = slice(2) if self._takes_batches else 0
        return bool(np.asarray(self._raw_result(dispatch_mw[rows], demand_mw[rows])).dtype == np.bool_)

    @cached_property
    def symmetric(self) -> bool:
        """True if, on the sample, identical units can trade places with no effect."""
        dispatch_mw, demand_mw = self._sample
        order = np.arange(len(self.system.units))
        for members in unit_classes(self.system):
            order[members] = np.roll(members, 1)
        expected_mw = self(dispatch_mw, demand_mw)[:, order]
        swapped_mw = self(dispatch_mw[:, order], demand_mw)
        online = dispatch_mw[:, order] > 0
        return bool(np.allclose(expected_mw[online], swapped_mw[online], atol=1e-4, equal_nan=True))

    @cached_property
    def _takes_batches(self) -> bool:
        """True if a call on a batch is right. Code for one dispatch often runs on one too, but gives other values."""
        try:
            batch_mw = self._call_once(*self._sample)
        except Exception:
            return False
        try:
            row_by_row_mw = self._call_row_by_row(*self._sample)
        except Exception:
            return True
        return bool(np.allclose(batch_mw, row_by_row_mw, atol=1e-5, equal_nan=True))

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        dispatch_mw = random_dispatches(self.system, _SAMPLE_SIZE, np.random.default_rng(0))
        return dispatch_mw, dispatch_mw.sum(axis=1)

    def _raw_result(self, dispatch_mw: Floats, demand_mw: Any) -> ArrayLike:
        keywords = {"demand_mw": demand_mw} if self.takes_demand else {}
        return self.function(dispatch_mw.copy(), **keywords)

    def _call_once(self, dispatch_mw: Floats, demand_mw: Any) -> Floats:
        estimate_mw = np.asarray(self._raw_result(dispatch_mw, demand_mw), dtype=np.float64)
        if estimate_mw.shape != dispatch_mw.shape:
            raise InputError(
                f"The model returned shape {estimate_mw.shape} for a dispatch of shape {dispatch_mw.shape}; "
                "it must return one value for each unit's outage."
            )
        return estimate_mw

    def _call_row_by_row(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        return np.array([self._call_once(*row) for row in zip(dispatch_mw, demand_mw, strict=True)])


def as_batched_estimator(system: System, estimator: EstimatorLike) -> BatchedEstimator:
    """Return the batched form of a function, or of an object with `estimate`. Anything else is an `InputError`."""
    if isinstance(estimator, BatchedEstimator):
        return estimator
    function: Callable[..., ArrayLike] = getattr(estimator, "estimate", estimator)  # type: ignore[arg-type]
    if not callable(function):
        message = f"{estimator!r} is neither a function nor an object with an estimate method."
        if hasattr(estimator, "predict"):
            message += f" {_FEATURES_ADVICE}"
        elif isinstance(estimator, str):
            message += " Get a built-in one from load_estimator(system, NAME)."
        raise InputError(message)
    # scikit-learn's models say how many columns they were fitted on.
    columns = getattr(getattr(function, "__self__", None), "n_features_in_", None)
    if getattr(function, "__name__", "") == "predict" and columns is not None and columns < len(system.units):
        raise InputError(f"This model takes {columns} columns, and not a dispatch. {_FEATURES_ADVICE}")
    return BatchedEstimator(system, function)


def bind_battery_levels(model: Any, scenario: Scenario) -> tuple[Any, str]:
    """Return the model with the day's first battery levels bound to it, and a note that is empty if all is well.

    A model is left alone if the batteries have the same room at those levels as when half full, which it assumes.
    """
    if model is None or (scenario.idle_room_mw == battery_room_mw(scenario.system)).all():
        return model, ""
    function = getattr(model, "estimate", model)
    with contextlib.suppress(TypeError, ValueError):
        if "level_mwh" in inspect.signature(function).parameters:
            return partial(function, level_mwh=scenario.first_level_mwh), ""
    note = "The model takes no level_mwh, so it cannot see that the batteries have another room than when half full."
    return model, note
