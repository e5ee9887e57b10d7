"""What four formulations from the Tobit paper's authors share: their published coefficients, and their features.

The source is github.com/Miadsrv/FrequencyConstrainedUC, and the figures are in `data/published.toml`. Each model reads
four features of a unit's outage:

    H    the survivors' inertia constants times their ratings, in MW s
    K    the survivors' governor gains times their ratings, in MW
    p    the lost power, in MW
    R    the survivors' headroom, in MW, which is their capacity less all generation, plus p

A "plane" is a linear function of these, given as the weights of (1, H, K, p, R).
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import total_of_survivors, unit_inertia_and_gain
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.systems import load_system


class Plane(NamedTuple):
    """The weights of (1, H, K, p, R)."""

    constant: float
    inertia: float
    gain: float
    loss: float
    reserve: float


_PUBLISHED = tomllib.loads((Path(__file__).parents[1] / "data" / "published.toml").read_text(encoding="utf-8"))
# By the allowed drop in Hz. Frequency stays within that drop where the plane is not negative.
NADIR_PLANES = {float(drop_hz): Plane(*weights) for drop_hz, weights in _PUBLISHED["nadir_rows"].items()}
TREE_SPLITS = tuple(Plane(*weights) for weights in _PUBLISHED["tree_splits"])
TREE_LEAVES = tuple(Plane(*weights) for weights in _PUBLISHED["tree_leaves"])


def is_published_system(system: System) -> bool:
    """True if the system has La Palma's dynamics and limits, for which the coefficients were fitted."""
    return system.dynamics_hash == load_system(_PUBLISHED["system"]).dynamics_hash


def allowed_drop_hz(system: System, settings: Settings) -> float:
    """Return how far frequency may fall: the settings' `drop_hz`, or else to halfway between the system's limits."""
    limits = system.limits
    if settings.drop_hz is None:
        return round(system.nominal_hz - (limits.lowest_hz + limits.sustained_hz) / 2, 9)
    if settings.drop_hz > system.nominal_hz / 4:
        raise InputError(f"drop_hz is {settings.drop_hz:g}. It is the fall from {system.nominal_hz:g} Hz, such as 2.5.")
    return settings.drop_hz


def assumed_constants_note(system: System, constants: str) -> str:
    """Return a note that these constants are La Palma's, or no note on La Palma itself."""
    if is_published_system(system):
        return ""
    return f"The constants ({constants}) are the authors' for La Palma, and assumed here."


class CommitmentFeatures(NamedTuple):
    """H, K and R - p for fixed commitments, by commitment and lost unit, at each one's `generation_mw`."""

    inertia_mw_s: Floats
    gain_mw: Floats
    spare_mw: Floats
    generation_mw: Floats

    def line(self, plane: Plane) -> tuple[Floats, float]:
        """Return a plane as a line in the lost power: its intercept for each outage, and its slope."""
        intercept = plane.constant + plane.inertia * self.inertia_mw_s + plane.gain * self.gain_mw
        return intercept + plane.reserve * self.spare_mw, plane.loss + plane.reserve


def commitment_features(scenario: Scenario, hour: Ints, online: Bools, low_mw: Floats) -> CommitmentFeatures:
    """Return the features of commitments at the least generation that their hours and minimum outputs allow."""
    inertia_mw_s, gain_mw = unit_inertia_and_gain(scenario.system)
    generation_mw = np.maximum(scenario.net_demand_mw[hour], low_mw.sum(axis=1))
    spare_mw = total_of_survivors(scenario.system.p_max_mw * online) - generation_mw[:, None]
    return CommitmentFeatures(
        total_of_survivors(inertia_mw_s * online), total_of_survivors(gain_mw * online), spare_mw, generation_mw
    )


def plane_expression(system: System, plane: Plane, fleet: Fleet, generation_mw: Expr) -> Expr:
    """Return a plane as a linear expression in a model's variables, by hour and lost unit."""
    if_online = np.dot([plane.inertia, plane.gain, plane.reserve], [*unit_inertia_and_gain(system), system.p_max_mw])
    by_unit: Expr = fleet.on * if_online
    whole_fleet = by_unit.sum(1) - plane.reserve * generation_mw
    return whole_fleet[:, None] - by_unit + (plane.loss + plane.reserve) * fleet.output_mw + plane.constant
