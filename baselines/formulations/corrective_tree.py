"""`corrective-tree`: a regression tree's estimate of what the relays shed is priced, and governors give the rest.

From github.com/Miadsrv/FrequencyConstrainedUC. The tree's two splits and two leaves are planes in an outage's features:
the lost power p, and the survivors' inertia H, gain K and headroom R (see `published.py`).

    UFLS = 0                 if first split <= 0
           the small leaf    else, if second split <= 0
           the large leaf    otherwise

Each survivor i, whose own part of K is K_i, keeps the headroom for its share of what is not shed:

    Pmax_i - p_i >= (p - UFLS) K_i / K

The estimate jumps at the splits, so even the dispatch of a fixed commitment is a small MIP. A relaxation that the
merit order can solve rules out most commitments first.
"""

from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import add_balance_of_hours
from fcuc_bench.baselines.constraints.reserve import multiply_by_survivors_sum
from fcuc_bench.baselines.formulations.published import (
    TREE_LEAVES,
    TREE_SPLITS,
    CommitmentFeatures,
    Plane,
    commitment_features,
    is_published_system,
    plane_expression,
)
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, Curves, convex_floor
from fcuc_bench.baselines.solver.dispatch.rule_lp import MipDispatcher
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System

# The optimum often lies on a split. The model keeps this far to one side, so that rounding cannot cross it.
_CLEARANCE = 2e-4


def prepare(system: System, settings: Settings) -> Settings:
    """Refuse any system but the one for which the tree was fitted."""
    if not is_published_system(system):
        raise InputError(
            f"corrective-tree's coefficients are published for La Palma alone, and {system.name} has other dynamics "
            "or limits. Fit a tree of your own, and pass it to the method 'learned'."
        )
    return settings


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation with the published tree."""
    return Tree(*TREE_SPLITS, *TREE_LEAVES).formulation()


@dataclass(frozen=True)
class Tree:
    """The four planes. Each rises with p and falls with R. On La Palma no leaf is negative where it applies."""

    first_split: Plane
    second_split: Plane
    small_leaf: Plane
    large_leaf: Plane

    def formulation(self) -> Formulation:
        return Formulation(
            rule=self.add_constraints,
            dispatcher=MipDispatcher(MeritOrder(self._relax)),
            infeasible_reason="no set of units leaves each governor the headroom for its share of what is not shed",
        )

    def add_constraints(self, hour: Hour) -> None:
        """Price the tree's estimate, and require the governors' headroom for the rest of each loss."""
        _, most_on = hour.model.range_of(hour.on)
        may_run = most_on > 0
        ufls_mw = self._add_estimate(hour, may_run)
        _add_headroom_constraints(hour, ufls_mw, may_run)
        hour.shed(ufls_mw)

    def _add_estimate(self, hour: Hour, may_run: Bools) -> Expr:
        """Return variables that equal the estimate, by hour and lost unit. A binary says which leaf applies."""
        model = hour.model
        unit_count = len(hour.system.units)
        generation_mw = add_balance_of_hours(model, hour.problem.scenario, hour.fleet)
        first, second, small_mw, large_mw = (
            plane_expression(hour.system, plane, hour.fleet, generation_mw)
            for plane in (self.first_split, self.second_split, self.small_leaf, self.large_leaf)
        )
        most_first, most_small_mw, most_large_mw = (model.range_of(value)[1] for value in (first, small_mw, large_mw))
        may_shed = may_run & (most_first > -_CLEARANCE)
        in_small = hour.variables(unit_count, may_shed, integer=True, name="in_small")
        in_large = hour.variables(unit_count, may_shed, integer=True, name="in_large")
        in_neither = hour.on - in_small - in_large
        ceiling_mw = np.maximum(most_small_mw, most_large_mw).clip(1e-9) * may_shed
        ufls_mw = hour.variables(unit_count, ceiling_mw, name="estimate")
        hour.require(in_neither >= 0, where=may_shed, name="one_leaf")
        hour.require(ufls_mw <= ceiling_mw * (in_small + in_large), where=may_shed, name="estimate_zero")
        for condition, constraint in (
            (in_neither, first <= -_CLEARANCE),
            (in_small + in_large, first >= _CLEARANCE),
            (in_small, second <= -_CLEARANCE),
            (in_large, second >= _CLEARANCE),
            (in_small, ufls_mw == small_mw),
            (in_large, ufls_mw == large_mw),
        ):
            model.add_if("tree", condition, constraint, where=may_shed)
        return ufls_mw

    def _relax(self, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """Return a relaxation for fixed commitments, which gives a lower bound on their cost.

        The estimate is replaced by a convex curve below it. Of the headroom constraints, it keeps only that the most
        that can be shed must cover the generation for which the survivors have no capacity.
        """
        features = commitment_features(problem.scenario, hour, online, low_mw)
        curtailable_mw = problem.scenario.most_generation_mw[hour] - features.generation_mw
        at_most_generation = features._replace(spare_mw=features.spare_mw - curtailable_mw[:, None])
        first, small_mw, large_mw = (
            intercept + slope * high_mw
            for intercept, slope in map(at_most_generation.line, (self.first_split, self.small_leaf, self.large_leaf))
        )
        most_ufls_mw = np.where(first > 0, np.maximum(small_mw, large_mw), 0.0)
        covered = most_ufls_mw >= -features.spare_mw - SLACK_MW
        curves = self._convex_floor(features, low_mw, high_mw)
        return Narrowed(low_mw, high_mw, curves, np.asarray((covered | ~online).all(axis=1)))

    def _convex_floor(self, features: CommitmentFeatures, low_mw: Floats, high_mw: Floats) -> Curves:
        """Return a convex curve below each outage's estimate, over the unit's range, at the least generation.

        It holds at any generation, since more can only move an outage to a later leaf or raise the leaf's value.
        """
        first_at_mw, second_at_mw = (
            -intercept / slope for intercept, slope in map(features.line, (self.first_split, self.second_split))
        )
        ends_mw = [low_mw, first_at_mw, np.maximum(first_at_mw, second_at_mw), high_mw]
        knots_mw = np.stack([end_mw.clip(low_mw, high_mw) for end_mw in ends_mw], axis=-1)
        small_mw, large_mw = (
            intercept[..., None] + slope * knots_mw
            for intercept, slope in map(features.line, (self.small_leaf, self.large_leaf))
        )
        values_mw = np.where(knots_mw > second_at_mw[..., None], large_mw, np.minimum(small_mw, large_mw))
        values_mw = np.where(knots_mw > first_at_mw[..., None], values_mw, 0.0).clip(0)
        return convex_floor(knots_mw, values_mw, (-features.spare_mw).clip(0))


def _add_headroom_constraints(hour: Hour, ufls_mw: Expr, may_run: Bools) -> None:
    """Require the governors' headroom, through the drop of frequency at which they make up what is not shed:

    drop * the survivors' total gain >= p - UFLS        Pmax_i - p_i >= drop * gain_i for each survivor i
    """
    system = hour.system
    gain_mw_per_hz = system.gain_mw_per_hz
    most_drop_hz = ((system.p_max_mw - system.p_min_mw) / gain_mw_per_hz).max() * may_run
    drop_hz = hour.variables(len(system.units), most_drop_hz, name="drop")
    response_mw = multiply_by_survivors_sum(hour.model, hour.fleet, drop_hz, most_drop_hz, gain_mw_per_hz)
    hour.require(response_mw >= (hour.output_mw - ufls_mw)[may_run], name="governors")
    # The axes below are the hour, the lost unit and the survivor.
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    may_survive = may_run[:, :, None] & may_run[:, None, :] & ~np.eye(len(system.units), dtype=np.bool_)
    has_headroom = headroom_mw[:, None, :] >= gain_mw_per_hz * drop_hz[:, :, None]
    hour.model.add_if("governor_headroom", hour.on[:, None, :], has_headroom, where=may_survive)
