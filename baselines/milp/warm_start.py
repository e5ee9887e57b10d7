"""A first solution for a model to which a user may have added rows."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fcuc_bench.baselines.milp.backend import hand_over
from fcuc_bench.baselines.problem import Dispatched, Dispatcher, Evaluation, Priced, Problem
from fcuc_bench.baselines.search.commitments import can_enumerate
from fcuc_bench.baselines.search.enumeration import search_commitments
from fcuc_bench.baselines.search.symmetry import single_units
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring import Ledger
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

START_S = 3.0
_NEAR_H = 2
_HUGE = 1e9


@dataclass(frozen=True, eq=False)
class WarmStart:
    """`ids` are those of `on` and of output, by hour and unit. The rows from `our_rows` are the user's."""

    scenario: Scenario
    problem: Problem | None
    own_schedule: Callable[[], Floats | None]
    ids: Ints
    our_rows: int

    def __call__(self, proto: Any, budget: Budget) -> dict[str, Any]:
        """The solver's reply for the first of a few restricted models that has a solution, or else nothing."""
        places = np.searchsorted(proto.variables.ids, self.ids[0])
        least, most = np.array(proto.variables.lower_bounds)[places], np.array(proto.variables.upper_bounds)[places]
        for held_on, held_off in self._restrictions(proto, least > 0, most < 1, budget):
            held = copy.deepcopy(proto)
            for k in places[held_on & (most >= 1)]:
                held.variables.lower_bounds[k] = 1.0
            for k in places[held_off & (least <= 0)]:
                held.variables.upper_bounds[k] = 0.0
            if "values" in (reply := hand_over(held.SerializeToString(), "highs", _brief(budget))):
                return reply
        return {}

    def _restrictions(
        self, proto: Any, must_run: Bools, barred: Bools, budget: Budget
    ) -> Iterator[tuple[Bools, Bools]]:
        """Who is held on, and who off."""
        scenario, units = self.scenario, self.scenario.system.unit_columns
        guide = priority_schedule(scenario).schedule_mw[:, units] > 0
        yield guide, ~guide
        theirs = _TheirRows.of(proto, self.our_rows, self.ids, scenario.system)
        if self.problem and can_enumerate(scenario, single_units(scenario)):
            formulation = self.problem.formulation
            among = _Among(
                formulation.dispatcher,
                lambda t, on: theirs.may_hold(t, on) & ~(on & barred[t] | ~on & must_run[t]).any(axis=1),
            )
            narrowed = dataclasses.replace(formulation, dispatcher=among, symmetric=False)
            found = search_commitments(Problem(scenario, narrowed, self.problem.ufls_cost), _brief(budget))
            guide = guide if found.online is None else found.online
        elif (own_mw := self.own_schedule()) is not None:
            guide = own_mw[:, units] > 0
        yield guide, ~guide
        touched, hour = theirs.touched | must_run | barred, np.arange(scenario.hours)
        far = ~(np.abs(hour[:, None] - hour[touched.any(axis=1)]) <= _NEAR_H).any(axis=1, keepdims=True)
        if touched.any() and far.any():
            yield guide & far, ~guide & far & ~touched.any(axis=0)
        yield guide & ~touched.any(axis=0), np.zeros_like(guide)


def _brief(budget: Budget) -> Budget:
    return dataclasses.replace(budget.share(0.15).at_least(START_S).no_tighter_than(0.05), backend="highs")


@dataclass(frozen=True, eq=False)
class _TheirRows:
    """A user's rows, each as weights @ x >= floor. `slack` is what it has to spare with every variable at its best."""

    weights: sparse.csc_array
    best: sparse.csc_array
    slack: Floats
    places: Ints
    system: System

    @staticmethod
    def of(proto: Any, first: int, ids: Ints, system: System) -> "_TheirRows":
        rows, variables, entries = proto.linear_constraints, proto.variables, proto.linear_constraint_matrix
        at = np.searchsorted(rows.ids, entries.row_ids), np.searchsorted(variables.ids, entries.column_ids)
        theirs = np.array(rows.ids) >= first
        matrix = sparse.csr_array((np.array(entries.coefficients), at), (len(rows.ids), len(variables.ids)))[theirs]
        weights = sparse.csc_array(sparse.vstack([matrix, -matrix]))
        floor = np.append(np.array(rows.lower_bounds)[theirs], -np.array(rows.upper_bounds)[theirs])
        least, most = (np.clip(ends, -_HUGE, _HUGE) for ends in (variables.lower_bounds, variables.upper_bounds))
        best = sparse.csc_array(weights.multiply(least).maximum(weights.multiply(most)))
        return _TheirRows(weights, best, best.sum(axis=1) - floor, np.searchsorted(variables.ids, ids), system)

    @property
    def touched(self) -> Bools:
        return np.asarray((np.diff(self.weights.indptr)[self.places] > 0).any(axis=0))

    def may_hold(self, hour: Ints, online: Bools) -> Bools:
        """False for a commitment that breaks a row, whatever all else does."""
        holds, system = np.ones(len(hour), np.bool_), self.system
        for t in np.flatnonzero(self.touched.any(axis=1)):
            per_on, per_mw = (self.weights[:, own].toarray() for own in self.places[:, t])
            rows = (per_on != 0).any(axis=1) | (per_mw != 0).any(axis=1)
            if_on = (per_on + np.maximum(per_mw * system.p_min_mw, per_mw * system.p_max_mw))[rows]
            if_none = (self.slack - self.best[:, self.places[:, t].ravel()].sum(axis=1))[rows]
            holds[hour == t] = (online[hour == t] @ if_on.T + if_none >= -1e-6).all(axis=1)
        return holds


@dataclass(frozen=True)
class _Among:
    """A dispatcher for only the commitments that are `allowed`."""

    inner: Dispatcher
    allowed: Callable[[Ints, Bools], Bools]

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        priced = self.inner.price(problem, hour, online)
        return priced._replace(cost_eur=np.where(self.allowed(hour, online), priced.cost_eur, np.inf))

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        return self.inner.dispatch(problem, hour, online, budget)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        return self.inner.evaluate(problem, schedule_mw, ledger)
