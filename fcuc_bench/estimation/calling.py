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

# From dispatches (batch, N) and their demands to estimates (batch, N).
Batched = Callable[[Floats, Floats], Floats]

# More rows than any fleet has units, so that a mix-up of the two axes shows.
_PROBES = 128
_FROM_FEATURES = (
    " An estimator takes a dispatch. For a model of outage features, pass "
    "lambda mw: model.predict(outage_features(system, mw).reshape(-1, 4)).reshape(mw.shape)."
)
_BY_NAME = " Get a built-in one from load_estimator(system, NAME)."


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A `Batched` form of any estimator. What it learns by trying the function, it learns once."""

    system: System
    function: Callable[..., ArrayLike]

    def __call__(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        return (self._at_once if self.takes_batches else self._in_turn)(dispatch_mw, demand_mw)

    @cached_property
    def by_demand(self) -> bool:
        return "demand_mw" in inspect.signature(self.function).parameters

    @cached_property
    def takes_batches(self) -> bool:
        """Code for one dispatch often runs on a batch, and is wrong. So both ways are tried and compared."""
        try:
            together_mw = self._at_once(*self._probes)
        except Exception:
            return False
        try:
            apart_mw = self._in_turn(*self._probes)
        except Exception:
            return True
        return bool(np.allclose(together_mw, apart_mw, atol=1e-5, equal_nan=True))

    @cached_property
    def gives_flags(self) -> bool:
        rows = slice(2) if self.takes_batches else 0
        extra = {"demand_mw": self._probes[1][rows]} if self.by_demand else {}
        return bool(np.asarray(self.function(self._probes[0][rows].copy(), **extra)).dtype == np.bool_)

    @cached_property
    def symmetric(self) -> bool:
        """Whether, on a sample, equal units can trade places with no effect."""
        (dispatch_mw, demand_mw), order = self._probes, np.arange(len(self.system.units))
        for members in unit_classes(self.system):
            order[members] = np.roll(members, 1)
        plain_mw, traded_mw = self(dispatch_mw, demand_mw), self(dispatch_mw[:, order], demand_mw)
        online = dispatch_mw[:, order] > 0
        return bool(np.allclose(plain_mw[:, order][online], traded_mw[online], atol=1e-4, equal_nan=True))

    @cached_property
    def _probes(self) -> tuple[Floats, Floats]:
        dispatch_mw = random_dispatches(self.system, _PROBES, np.random.default_rng(0))
        return dispatch_mw, dispatch_mw.sum(axis=1)

    def _at_once(self, dispatch_mw: Floats, demand_mw: Any) -> Floats:
        extra = {"demand_mw": demand_mw} if self.by_demand else {}
        estimate_mw = np.asarray(self.function(dispatch_mw.copy(), **extra), dtype=np.float64)
        if estimate_mw.shape != dispatch_mw.shape:
            raise InputError(
                f"The model returned shape {estimate_mw.shape} for a dispatch of shape {dispatch_mw.shape}; "
                "it must return one value for each unit's outage."
            )
        return estimate_mw

    def _in_turn(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        return np.array([self._at_once(*row) for row in zip(dispatch_mw, demand_mw, strict=True)])


def wrapped(system: System, estimator: EstimatorLike) -> Wrapped:
    if isinstance(estimator, Wrapped):
        return estimator
    function: Callable[..., ArrayLike] = getattr(estimator, "estimate", estimator)  # type: ignore[arg-type]
    if not callable(function):
        advice = _FROM_FEATURES if hasattr(estimator, "predict") else _BY_NAME * isinstance(estimator, str)
        raise InputError(f"{estimator!r} is neither a function nor an object with an estimate method.{advice}")
    # scikit-learn's models say how many columns they were fitted on.
    columns = getattr(getattr(function, "__self__", None), "n_features_in_", None)
    if getattr(function, "__name__", "") == "predict" and columns is not None and columns < len(system.units):
        raise InputError(f"This model takes {columns} columns, and not a dispatch.{_FROM_FEATURES}")
    return Wrapped(system, function)


def at_first_level(model: Any, scenario: Scenario) -> tuple[Any, str]:
    """The model as it sees the day's idle batteries; and a note, if it cannot see that their room is unusual."""
    function = getattr(model, "estimate", model)
    if model is None or (scenario.idle_room_mw == battery_room_mw(scenario.system)).all():
        return model, ""
    with contextlib.suppress(TypeError, ValueError):
        if "level_mwh" in inspect.signature(function).parameters:
            return partial(function, level_mwh=scenario.first_level_mwh), ""
    return (
        model,
        "The model takes no level_mwh, so it cannot see that the batteries have another room than when half full.",
    )
