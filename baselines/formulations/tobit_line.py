"""The estimate b max(0, RoCoF - a) in the corrective rule (Sarvarizadeh and others, Cases II and III).

With M the survivors' inertia, it is (b / M) max(0, p - a M).
"""

import numpy as np

from fcuc_bench.baselines.constraints.reserve import times_survivors
from fcuc_bench.baselines.formulations.corrective import hinged
from fcuc_bench.baselines.formulations.thresholds import Threshold, threshold_rule
from fcuc_bench.baselines.milp.expression import Expr
from fcuc_bench.baselines.problem import Formulation
from fcuc_bench.baselines.rule.hour import Hour
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.support.arrays import Floats


def line_tobit(line: RocofTobit) -> Formulation:
    a, b = line.a_hz_per_s, line.b_mw_s_per_hz

    def over_slope(hour: Hour, ufls_mw: Expr, most_mw: Floats) -> Expr:
        of_units = times_survivors(hour.model, hour.fleet, ufls_mw, most_mw, hour.system.inertia_mw_s_per_hz)
        return (of_units + hour.system.store_inertia_mw_s_per_hz * ufls_mw[most_mw > 0]) * (1 / b)

    def rule(hour: Hour) -> None:
        system = hour.system
        threshold = Threshold(
            credit_mw=a * system.inertia_mw_s_per_hz,
            offset_mw=np.full(len(hour.index), a * system.store_inertia_mw_s_per_hz),
            most_mw=b * max(system.limits.rocof_hz_per_s - a, 0.0),
            steepest=lambda least_mw: b * max(a, 1e-9) / least_mw.clip(1e-12),
            over_slope=over_slope,
        )
        threshold_rule(hour, threshold)

    return hinged(line, rule if a >= 0 else None)
