"""Dispatch by a MIP for each commitment. It is slow, and takes any rule."""

from dataclasses import dataclass, field

import numpy as np

from fcuc_bench.baselines.constraints.generation import Fleet, generation, output_blocks
from fcuc_bench.baselines.constraints.storage import given_batteries, scheduled_state_mw
from fcuc_bench.baselines.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.milp.expression import as_expr
from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.baselines.problem import RULE_TOLERANCE_MW, Dispatched, Evaluation, Priced, Problem
from fcuc_bench.baselines.rule.hour import state_rule
from fcuc_bench.baselines.search.commitments import fixed_choice
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.kernels.hour import OPERATION
from fcuc_bench.scoring import Ledger
from fcuc_bench.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Milp:
    """`relaxed` gives the optimistic prices, and if `checks`, also judges finished schedules."""

    relaxed: MeritOrder = field(default_factory=MeritOrder)
    checks: bool = False

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        return self.relaxed.price(problem, hour, online)

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        """Each commitment is a MIP of its own, as a solver would branch on all of them at once."""
        budget.require_continuous()
        system, (_, high_mw, fits) = problem.scenario.system, problem.ranges(hour, online)
        found = Dispatched(np.zeros(online.shape), np.where(fits, -np.inf, np.inf))
        for rows in np.flatnonzero(fits)[:, None]:
            model = Model()
            fleet = output_blocks(model, problem.scenario, as_expr(online[rows]), hour[rows])
            generation(model, problem.scenario, fleet)
            capped = online[rows] & (high_mw[rows] < system.p_max_mw)
            model.add("rocof", fleet.output_mw <= high_mw[rows], where=capped)
            state_rule(problem, model, fleet, fixed_choice(hour[rows], online[rows]))
            result = optimise_with_cuts(model, budget.exact())
            if result.values is not None:
                found.dispatch_mw[rows] = result[fleet.output_mw]
            found.bound_eur[rows] = result.bound
        return found

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        if self.checks:
            return self.relaxed.evaluate(problem, schedule_mw, ledger)
        scenario, model, hour = problem.scenario, Model(), np.arange(problem.scenario.hours)
        units_mw = schedule_mw[:, scenario.system.unit_columns]
        batteries = given_batteries(scheduled_state_mw(scenario, schedule_mw))
        # The outputs were rounded, so each may move back by a hair.
        hair_mw = RULE_TOLERANCE_MW / 10 * (units_mw > 0)
        output_mw = units_mw - hair_mw + model.variables("hair", 2 * hair_mw, units_mw.shape)
        fleet = Fleet(as_expr(units_mw > 0), output_mw, as_expr(0.0), hour, batteries)
        stated = state_rule(problem, model, fleet, fixed_choice(hour, units_mw > 0))
        result = optimise_with_cuts(model, Settings().start_budget().exact())
        if result.values is None:
            return Evaluation(np.inf)
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + result.objective
        return Evaluation(float(cost_eur), scenario.system.events.total(result[stated.ufls_mw]))
