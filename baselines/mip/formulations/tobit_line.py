"""The paper's estimate, b max(0, RoCoF - a), in the corrective rule (Sarvarizadeh and others, Cases II and III)."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.formulations.thresholds import SummedThreshold, Threshold
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, times_survivors
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.support.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class LineTobit(SummedThreshold):
    """With M the survivors' inertia, the estimate is (b / M) max(0, p - a M)."""

    estimator: RocofTobit

    @property
    def compact(self) -> bool:
        return self.estimator.a_hz_per_s >= 0

    @property
    def threshold(self) -> Threshold:
        system, line = self.scenario.system, self.estimator
        most_mw = line.b_mw_s_per_hz * max(system.limits.rocof_hz_per_s - line.a_hz_per_s, 0.0)
        offset_mw = np.full(self.scenario.hours, line.a_hz_per_s * system.store_inertia_mw_s_per_hz)
        return Threshold(line.a_hz_per_s * system.inertia_mw_s_per_hz, offset_mw, most_mw)

    def steepest(self, least_threshold_mw: Floats) -> Floats:
        line = self.estimator
        return np.asarray(line.b_mw_s_per_hz * max(line.a_hz_per_s, 1e-9) / least_threshold_mw.clip(1e-12))

    def over_slope(self, model: Model, fleet: Fleet, ufls_mw: Expr, most_mw: Floats) -> Expr:
        system = self.scenario.system
        of_units = times_survivors(model, fleet, ufls_mw, most_mw, system.inertia_mw_s_per_hz)
        return (of_units + system.store_inertia_mw_s_per_hz * ufls_mw[most_mw > 0]) * (1 / self.estimator.b_mw_s_per_hz)
