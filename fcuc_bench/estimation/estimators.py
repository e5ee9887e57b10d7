"""Estimators of the form slope * max(0, lost power - threshold), where both depend on the survivors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.frequency import as_demand, as_dispatch, survivor_inertia
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System

NEVER_MW = 1e9


class Estimator(Protocol):
    """Anything that maps a dispatch in MW to the UFLS, in MW, of each unit's outage.

    It may take one dispatch (N,), a batch (batch, N), or either, and also `demand_mw`. A plain function of
    the same form is accepted as well.
    """

    def estimate(self, dispatch_mw: Floats, /) -> ArrayLike: ...


EstimatorLike = Estimator | Callable[..., ArrayLike]


@dataclass(frozen=True)
class HingeEstimator(ABC):
    system: System

    @abstractmethod
    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        """The threshold in MW and the slope of each outage, for commitments (batch, N)."""

    def estimate(self, dispatch_mw: ArrayLike, demand_mw: ArrayLike | None = None) -> Floats:
        """MW of UFLS for each unit's outage; (N,) or (batch, N). With no survivor it is all that is lost."""
        dispatch = as_dispatch(self.system, dispatch_mw)
        rows = np.atleast_2d(dispatch)
        demand = np.full(len(rows), np.inf) if demand_mw is None else as_demand(self.system, demand_mw, len(rows))
        threshold_mw, slope = self.hinges(rows > 0, demand)
        alone = np.count_nonzero(rows, axis=1, keepdims=True) == 1
        return np.where(alone, rows, slope * np.maximum(rows - threshold_mw, 0.0)).reshape(dispatch.shape)


@dataclass(frozen=True)
class RocofTobit(HingeEstimator):
    """The paper's line, b * max(0, RoCoF - a)."""

    a_hz_per_s: float
    b_mw_s_per_hz: float

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        inertia = survivor_inertia(self.system, online)
        return self.a_hz_per_s * inertia, self.b_mw_s_per_hz / np.where(inertia > 0, inertia, np.inf)


@dataclass(frozen=True)
class CertifiedTobit(HingeEstimator):
    """max(0, lost power - the survivors' credits - a credit for load damping), never above optimal UFLS."""

    credit_mw: tuple[float, ...]
    credit_per_demand: float
    most_demand_mw: float
    coverage: str
    assumptions: tuple[str, ...]

    def damping_credit_mw(self, demand_mw: Floats) -> Floats:
        """An unknown (infinite) demand is taken at the top of the certified range; above it, no estimate."""
        if not self.system.damping_pu:
            return np.zeros_like(demand_mw)
        demand_mw = np.where(np.isinf(demand_mw), self.most_demand_mw, demand_mw)
        return np.where(demand_mw > self.most_demand_mw, NEVER_MW, self.credit_per_demand * demand_mw)

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        own_mw = np.array(self.credit_mw) * online
        total_mw = own_mw.sum(axis=1) + self.damping_credit_mw(demand_mw)
        return total_mw[:, None] - own_mw, np.ones_like(own_mw)
