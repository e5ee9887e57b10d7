"""`preventive-logistic`: static reserve, and a logistic classifier's row that keeps the nadir within a limit.

From the authors' repository; see `published`. For every outage, R >= p and w0 + w . (H, K, p, R) >= 0.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import static_reserve
from fcuc_bench.baselines.dispatch.curves import no_curves
from fcuc_bench.baselines.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.dispatch.ranges import SLACK_MW
from fcuc_bench.baselines.formulations.published import (
    NADIR_ROWS,
    Row,
    allowed_drop_hz,
    is_published_system,
    row_expression,
    row_value,
    set_features,
)
from fcuc_bench.baselines.problem import Formulation, Problem
from fcuc_bench.baselines.rule.hour import Hour
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.estimation.features import outage_features, unit_shares
from fcuc_bench.estimation.nadir_row import fit_nadir_row
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System


def prepare(system: System, settings: Settings) -> Settings:
    if settings.model is not None:
        return settings
    drop_hz = allowed_drop_hz(system, settings)
    if is_published_system(system) and drop_hz in NADIR_ROWS:
        return dataclasses.replace(settings, model=(NADIR_ROWS[drop_hz], ""))
    row, accuracy = fit_nadir_row(system, drop_hz)
    note = (
        f"No row is published for this system at {drop_hz:g} Hz. It was fitted to our simulator, and is right on "
        f"{accuracy:.1%} of held-out outages."
    )
    return dataclasses.replace(settings, model=(row, note))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    row, note = settings.model
    classifier = Classifier(row)
    return Formulation(
        rule=classifier.rule,
        dispatcher=MeritOrder(classifier.narrow, classifier.check),
        note=note,
        unmet="no set of units holds static reserve and keeps the nadir within the allowed drop",
    )


@dataclass(frozen=True)
class Classifier:
    """The row never rises with p nor falls with R, so generating more than is needed never helps."""

    row: Row

    def narrow(self, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        features = set_features(problem, hour, online, low_mw)
        intercept, slope = features.line(self.row)
        if slope < 0:
            high_mw = np.minimum(high_mw, intercept / -slope) * online
        else:
            low_mw = np.maximum(low_mw, -intercept / max(slope, 1e-12)) * online
        possible = ((features.spare_mw >= -SLACK_MW) | ~online).all(axis=1)
        return Narrowed(
            low_mw, high_mw, no_curves(online), possible & (low_mw.sum(axis=1) <= features.total_mw + SLACK_MW)
        )

    def check(self, problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
        system = problem.scenario.system
        _, _, lost_mw, reserve_mw = np.moveaxis(outage_features(system, schedule_mw), -1, 0)
        short_mw = -row_value(system, self.row, schedule_mw) / max(abs(self.row[3]), abs(self.row[4]), 1e-9)
        return 0 * lost_mw, np.maximum(lost_mw - reserve_mw, short_mw) * (schedule_mw > 0)

    def rule(self, hour: Hour) -> None:
        system, model, fleet = hour.system, hour.model, hour.fleet
        total_mw = total_output_mw(model, fleet)
        static_reserve(model, system, fleet, total_mw, np.zeros(len(fleet.hour)))
        # For a unit that is off, p is 0 and R is not negative, so the row is at least this.
        lowest = self.row[0] + np.dot(self.row[1:3], unit_shares(system)).clip(max=0).sum()
        model.add("nadir", row_expression(system, self.row, fleet, total_mw) >= min(lowest, 0.0) * (1 - fleet.on))
