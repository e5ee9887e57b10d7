"""`corrective-tree`: a regression tree's estimate of what the relays shed is priced, and governors give the rest.

From the authors' repository; see `published`. For every outage, Pmax_i - p_i >= K_i S_i (p - UFLS) / K.
The estimate jumps at the tree's splits, so even a fixed set's dispatch is a small MIP.
"""

from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet, generation
from fcuc_bench.baselines.constraints.reserve import times_survivors
from fcuc_bench.baselines.formulations.published import (
    TREE_LEAVES,
    TREE_SPLITS,
    Row,
    is_published_system,
    row_expression,
    row_value,
    set_features,
)
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, convex_floor, headroom_needed_mw
from fcuc_bench.baselines.solver.dispatch.rule_lp import Milp
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System

# The optimum often lies on a split. The model keeps this far to one side, so that rounding cannot cross it.
_CLEAR = 2e-4


def prepare(system: System, settings: Settings) -> Settings:
    if not is_published_system(system):
        raise InputError(
            f"corrective-tree's coefficients are published for La Palma alone, and {system.name} has other dynamics "
            "or limits. Fit a tree of your own, and pass it to the method 'learned'."
        )
    return settings


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    return Tree().formulation()


@dataclass(frozen=True)
class Tree:
    """Each split and leaf rises with p and falls with R. On La Palma no leaf is negative where it applies."""

    splits: tuple[Row, ...] = TREE_SPLITS
    leaves: tuple[Row, ...] = TREE_LEAVES

    def formulation(self) -> Formulation:
        return Formulation(
            rule=self.rule,
            dispatcher=Milp(MeritOrder(self.narrow, self.check), checks=True),
            unmet="no set of units leaves each governor the headroom for its share of what is not shed",
        )

    def check(self, problem: Problem, schedule_mw: Floats, on_split: float = 0.0) -> tuple[Floats, Floats]:
        """Within `on_split` above a split, an outage counts as below it."""
        system, online = problem.scenario.system, schedule_mw > 0
        first, second, small_mw, large_mw = (
            row_value(system, row, schedule_mw) for row in (*self.splits, *self.leaves)
        )
        ufls_mw = np.where((first > on_split) & online, np.where(second > on_split, large_mw, small_mw), 0.0)
        needed_mw = headroom_needed_mw(system, online, schedule_mw - ufls_mw)
        return ufls_mw, (schedule_mw + needed_mw - system.p_max_mw) * online

    def narrow(self, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """A relaxation: the tree's convex floor, and of the headroom only that shedding covers what survivors lack.

        More generation can only move an outage to a later leaf, or raise its own.
        """
        features = set_features(problem, hour, online, low_mw)
        first_mw, second_mw = (-intercept / slope for intercept, slope in map(features.line, self.splits))
        ends_mw = [low_mw, first_mw, np.maximum(first_mw, second_mw), high_mw]
        knots_mw = np.stack([end_mw.clip(low_mw, high_mw) for end_mw in ends_mw], axis=-1)
        small_mw, large_mw = (at[..., None] + slope * knots_mw for at, slope in map(features.line, self.leaves))
        values_mw = np.where(knots_mw > second_mw[..., None], large_mw, np.minimum(small_mw, large_mw))
        values_mw = (values_mw * (knots_mw > first_mw[..., None])).clip(0)
        curves = convex_floor(knots_mw, values_mw, (-features.spare_mw).clip(0))
        extra_mw = (problem.scenario.most_generation_mw[hour] - features.total_mw)[:, None]
        most = features._replace(spare_mw=features.spare_mw - extra_mw)
        beyond, *leaves_mw = (at + slope * high_mw for at, slope in map(most.line, (self.splits[0], *self.leaves)))
        covered = np.maximum(*leaves_mw) * (beyond > 0) >= -features.spare_mw - SLACK_MW
        return Narrowed(low_mw, high_mw, curves, np.asarray((covered | ~online).all(axis=1)))

    def rule(self, hour: Hour) -> None:
        system, model, fleet = hour.system, hour.model, hour.fleet
        total_mw = generation(model, hour.problem.scenario, fleet)
        first, second, small_mw, large_mw = (
            row_expression(system, row, fleet, total_mw) for row in (*self.splits, *self.leaves)
        )
        may_run = model.range_of(fleet.on)[1] > 0
        may_shed = may_run & (model.range_of(first)[1] > -_CLEAR)
        in_small, in_large = (
            model.variables(name, may_shed, may_run.shape, integer=True) for name in ("in_small", "in_large")
        )
        in_none = fleet.on - in_small - in_large
        most_mw = np.maximum(model.range_of(small_mw)[1], model.range_of(large_mw)[1]).clip(1e-9) * may_shed
        ufls_mw = model.variables("estimate", most_mw, most_mw.shape)
        model.add("one_leaf", in_none >= 0, where=may_shed)
        model.add("estimate_zero", ufls_mw <= most_mw * (in_small + in_large), where=may_shed)
        for rows, leaf in (
            (first <= -_CLEAR, in_none),
            (first >= _CLEAR, in_small + in_large),
            (second <= -_CLEAR, in_small),
            (second >= _CLEAR, in_large),
            (ufls_mw == small_mw, in_small),
            (ufls_mw == large_mw, in_large),
        ):
            model.add_if("tree", leaf, rows, where=may_shed)
        self._headroom(model, system, fleet, ufls_mw, may_run)
        hour.shed(ufls_mw)

    def _headroom(self, model: Model, system: System, fleet: Fleet, ufls_mw: Expr, may_run: Bools) -> None:
        """Each governor gives its gain times `drop_hz`, the drop at which the survivors make up what is not shed."""
        gain = system.gain_mw_per_hz
        most_hz = ((system.p_max_mw - system.p_min_mw) / gain).max() * may_run
        drop_hz = model.variables("drop", most_hz, most_hz.shape)
        model.add(
            "governors", times_survivors(model, fleet, drop_hz, most_hz, gain) >= (fleet.output_mw - ufls_mw)[may_run]
        )
        headroom_mw = system.p_max_mw * fleet.on - fleet.output_mw
        pairs = may_run[:, :, None] & may_run[:, None, :] & ~np.eye(len(gain), dtype=np.bool_)
        model.add_if(
            "governor_headroom",
            fleet.on[:, None, :],
            headroom_mw[:, None, :] >= gain * drop_hz[:, :, None],
            where=pairs,
        )
