"""What the authors' other formulations share: their published coefficients, and the features as expressions.

The figures and their source are in `data/published.toml`. A row is the weights of (1, H, K, p, R);
see `outage_features`.
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import outage_features, over_survivors, unit_shares
from fcuc_bench.model import System
from fcuc_bench.scenarios.systems import load_system

Row = tuple[float, float, float, float, float]

_PUBLISHED = tomllib.loads((Path(__file__).parents[1] / "data" / "published.toml").read_text(encoding="utf-8"))
NADIR_ROWS: dict[float, Row] = {float(drop_hz): tuple(row) for drop_hz, row in _PUBLISHED["nadir_rows"].items()}
TREE_SPLITS: tuple[Row, ...] = tuple(map(tuple, _PUBLISHED["tree_splits"]))
TREE_LEAVES: tuple[Row, ...] = tuple(map(tuple, _PUBLISHED["tree_leaves"]))


def is_published_system(system: System) -> bool:
    return system.dynamics_hash == load_system(_PUBLISHED["system"]).dynamics_hash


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
        ""
        if is_published_system(system)
        else f"The constants ({constants}) are the authors' for La Palma, and assumed here."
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
