"""`preventive-logistic`: static reserve, and a logistic classifier's row that keeps the nadir within a limit.

From the authors' repository; see `published`. For every outage, R >= p and w0 + w . (H, K, p, R) >= 0.
"""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fcuc_bench.baselines.mip.curves import no_curves
from fcuc_bench.baselines.mip.expression import Expr, as_expr
from fcuc_bench.baselines.mip.formulations.published import (
    NADIR_ROWS,
    Row,
    allowed_drop_hz,
    is_la_palma,
    row_expression,
    row_value,
    set_features,
)
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Compact, Fleet, static_reserve
from fcuc_bench.baselines.mip.problem import Narrowed, Problem
from fcuc_bench.baselines.mip.ranges import SLACK_MW
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.estimation.features import outage_features, unit_shares
from fcuc_bench.estimation.nadir_row import fit_nadir_row
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System


def prepare(system: System, settings: Settings) -> Settings:
    if settings.model is not None:
        return settings
    drop_hz = allowed_drop_hz(system, settings)
    if is_la_palma(system) and drop_hz in NADIR_ROWS:
        return dataclasses.replace(settings, model=(NADIR_ROWS[drop_hz], ""))
    row, accuracy = fit_nadir_row(system, drop_hz)
    note = (
        f"No row is published for this system at {drop_hz:g} Hz. It was fitted to our simulator, and is right on "
        f"{accuracy:.1%} of held-out outages."
    )
    return dataclasses.replace(settings, model=(row, note))


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    row, note = settings.model
    return solve_problem(PreventiveLogistic(scenario, row=row, origin=note), search, settings.margin_sigmas)


def compact_model(scenario: Scenario, settings: Settings) -> Compact:
    row, note = settings.model
    return PreventiveLogistic(scenario, row=row, origin=note).compact_model()


@dataclass(frozen=True, eq=False, kw_only=True)
class PreventiveLogistic(Problem):
    """The row never rises with p nor falls with R, so generating more than is needed never helps."""

    row: Row
    origin: str = ""

    unmet: ClassVar[str] = "no set of units holds static reserve and keeps the nadir within the allowed drop"

    @property
    def note(self) -> str:
        return self.origin

    def narrow(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        features = set_features(self, hour, online, low_mw)
        intercept, slope = features.line(self.row)
        if slope < 0:
            high_mw = np.minimum(high_mw, intercept / -slope) * online
        else:
            low_mw = np.maximum(low_mw, -intercept / max(slope, 1e-12)) * online
        possible = ((features.spare_mw >= -SLACK_MW) | ~online).all(axis=1)
        return Narrowed(
            low_mw, high_mw, no_curves(online), possible & (low_mw.sum(axis=1) <= features.total_mw + SLACK_MW)
        )

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        system = self.scenario.system
        _, _, lost_mw, reserve_mw = np.moveaxis(outage_features(system, schedule_mw), -1, 0)
        short_mw = -row_value(system, self.row, schedule_mw) / max(abs(self.row[3]), abs(self.row[4]), 1e-9)
        return np.asarray(np.maximum(lost_mw - reserve_mw, short_mw) * (schedule_mw > 0))

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        system, total_mw = self.scenario.system, model.name(fleet.output_mw.sum(1))
        static_reserve(model, system, fleet, total_mw, np.zeros(len(fleet.hour)))
        # For a unit that is off, p is 0 and R is not negative, so the row is at least this.
        lowest = self.row[0] + np.dot(self.row[1:3], unit_shares(system)).clip(max=0).sum()
        model.add(row_expression(system, self.row, fleet, total_mw) >= min(lowest, 0.0) * (1 - fleet.on))
        return as_expr(np.zeros(fleet.on.shape))
