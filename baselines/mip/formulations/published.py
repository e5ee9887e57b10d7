"""What the authors' other formulations share: their published coefficients, and the features as expressions.

The figures are from github.com/Miadsrv/FrequencyConstrainedUC at ceded00 (IIT, Comillas), and were fitted to the
authors' own simulator of La Palma. A row is the weights of (1, H, K, p, R); see `outage_features`.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.output import Fleet
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.features import outage_features, over_survivors, unit_shares
from fcuc_bench.scenarios.systems import load_system
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

Row = tuple[float, float, float, float, float]

# By the allowed drop in Hz. Frequency stays within it where the row is not negative.
NADIR_ROWS: dict[float, Row] = {
    2.0: (-0.09626927, -0.26247358, 0.06393515, -7.29668904, 1.02462604),
    2.1: (-0.09191428, -0.21688404, 0.05546979, -6.38922506, 1.00816742),
    2.2: (-0.10962151, -0.23476179, 0.05669813, -6.08290413, 1.0296312),
    2.3: (-0.11243555, -0.23318268, 0.05465937, -5.6795615, 1.10199865),
    2.4: (-1.44664794, -0.24919179, 0.05812038, -5.63710384, 1.15780389),
    2.5: (-2.3277676, -0.34759675, 0.0669719, -5.33628921, 1.26857062),
    2.6: (-2.95403123, -0.35680933, 0.0676894, -5.15784091, 1.3487068),
    2.7: (-2.46151347, -0.38630606, 0.06921278, -5.1811914, 1.61108176),
    2.8: (-2.72904767, -0.40840966, 0.06817966, -4.74264797, 1.72647821),
    2.9: (-2.0623524, -0.41219794, 0.06580827, -4.67333309, 2.00825938),
    3.0: (-1.97598845, -0.456884, 0.06643285, -4.33310143, 2.20196743),
    3.1: (-1.35732672, -0.48787124, 0.06737791, -4.49305877, 2.64221023),
    3.2: (-0.01823947, -0.51462321, 0.06750551, -4.79446214, 3.17206649),
    3.3: (0.00068905, -0.5684104, 0.07126977, -4.91391179, 3.5711342),
    3.4: (1.236353, -0.68281566, 0.08152437, -5.94906082, 4.78202908),
    3.5: (1.78257655, -0.76970702, 0.08930268, -6.51773368, 5.51897807),
}
# Two splits, and the UFLS in MW between them and beyond both. Up to the first split there is none.
TREE_SPLITS: tuple[Row, Row] = (
    (0.34105642, 0.07195032, -0.04314308, 8.90363545, -0.10818889),
    (0.74227943, 0.05564296, -0.0563435, 6.49898422, -0.08096212),
)
TREE_LEAVES: tuple[Row, Row] = (
    (0.04660828, 0.01853444, -0.00005163, 0.10373685, -0.04928583),
    (0.30637118, 0.0310096, -0.00258244, 0.85428141, -0.16353837),
)


def is_la_palma(system: System) -> bool:
    return system.dynamics_hash == load_system("la-palma").dynamics_hash


def allowed_drop_hz(system: System, settings: Settings) -> float:
    """By default, halfway between the system's two limits."""
    limits = system.limits
    if settings.drop_hz is None:
        return round(system.nominal_hz - (limits.lowest_hz + limits.sustained_hz) / 2, 9)
    if settings.drop_hz > system.nominal_hz / 4:
        raise InputError(f"drop_hz is {settings.drop_hz:g}. It is the fall from {system.nominal_hz:g} Hz, such as 2.5.")
    return settings.drop_hz


def assumed_note(system: System, constants: str) -> str:
    return (
        "" if is_la_palma(system) else f"The constants ({constants}) are the authors' for La Palma, and assumed here."
    )


class SetFeatures(NamedTuple):
    """For fixed sets at their least generation, by row and lost unit. R is `spare_mw` plus the lost power."""

    inertia_mw_s: Floats
    gain_mw: Floats
    spare_mw: Floats
    total_mw: Floats

    def line(self, row: Row) -> tuple[Floats, float]:
        """A row as a line in the lost power: its intercept and its slope."""
        one, inertia, gain, lost, reserve = row
        return one + inertia * self.inertia_mw_s + gain * self.gain_mw + reserve * self.spare_mw, lost + reserve


def set_features(problem: Problem, hour: Ints, online: Bools, low_mw: Floats) -> SetFeatures:
    scenario, system = problem.scenario, problem.scenario.system
    total_mw = np.maximum(scenario.net_demand_mw[hour], low_mw.sum(axis=1))
    inertia, gain, capacity_mw = (over_survivors(own * online) for own in (*unit_shares(system), system.p_max_mw))
    return SetFeatures(inertia, gain, capacity_mw - total_mw[:, None], total_mw)


def row_value(system: System, row: Row, schedule_mw: Floats) -> Floats:
    return np.asarray(row[0] + outage_features(system, schedule_mw) @ row[1:])


def row_expression(system: System, row: Row, fleet: Fleet, total_mw: Expr) -> Expr:
    """By hour and lost unit. R is the survivors' capacity, less all generation, plus the lost power."""
    one, inertia, gain, lost, reserve = row
    own: Expr = fleet.on * np.dot([inertia, gain, reserve], [*unit_shares(system), system.p_max_mw])
    return (own.sum(1) - reserve * total_mw)[:, None] - own + (lost + reserve) * fleet.output_mw + one
