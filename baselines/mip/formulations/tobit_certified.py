"""The certified estimate, max(0, lost power - the survivors' credits), in the corrective rule."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.mip.formulations.thresholds import SummedThreshold, Threshold
from fcuc_bench.estimation.estimators import CertifiedTobit


@dataclass(frozen=True, eq=False, kw_only=True)
class CreditedTobit(SummedThreshold):
    estimator: CertifiedTobit

    @property
    def threshold(self) -> Threshold:
        offset_mw = self.estimator.damping_credit_mw(self.scenario.demand_mw) + self.estimator.store_credit_mw
        return Threshold(np.array(self.estimator.credit_mw), offset_mw, float(self.scenario.system.p_max_mw.max()))
