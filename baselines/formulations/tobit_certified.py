"""Our certified estimate, max(0, lost power - the survivors' credits), in the corrective rule."""

import numpy as np

from fcuc_bench.baselines.formulations.corrective import hinged
from fcuc_bench.baselines.formulations.thresholds import Threshold, threshold_rule
from fcuc_bench.baselines.problem import Formulation
from fcuc_bench.baselines.rule.hour import Hour
from fcuc_bench.estimation.estimators import CertifiedTobit


def certified_tobit(estimator: CertifiedTobit) -> Formulation:
    def rule(hour: Hour) -> None:
        offset_mw = estimator.damping_credit_mw(hour.demand_mw) + estimator.store_credit_mw
        threshold_rule(hour, Threshold(np.array(estimator.credit_mw), offset_mw, float(hour.system.p_max_mw.max())))

    return hinged(estimator, rule)
