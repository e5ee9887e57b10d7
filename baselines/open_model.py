"""A method's MIP as a MathOpt model, to which users add constraints and costs before they solve it.

`build_model` makes the `BuiltModel`. A solver may need long to find any solution of it, so a `_WarmStart` first looks
for one near a good commitment. Only this module imports OR-Tools into the user's process.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench._util.clock import working_time_s
from fcuc_bench.baselines.catalogue import METHODS, entry_of
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, is_proven, mark_if_invalid
from fcuc_bench.baselines.solve import IDLE_BATTERIES_NOTE, explain_failure, prepare_settings, problem_of, run_method
from fcuc_bench.baselines.solver.milp.backend import read_reply, run_solver
from fcuc_bench.baselines.solver.milp.cuts import linearise_cones
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.baselines.solver.problem import (
    DispatchedCommitments,
    Dispatcher,
    Evaluation,
    PricedCommitments,
    Problem,
)
from fcuc_bench.baselines.solver.router import formulation_note
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.baselines.solver.search.compact import CompactModel, compact_model
from fcuc_bench.baselines.solver.search.enumeration import search_commitments
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, highs_clash_advice, unknown_name_error
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import single_unit_classes
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import Ledger, buy_back_cost_eur, settle_schedule

if TYPE_CHECKING:
    from ortools.math_opt.python import mathopt

# The Tobit constraints have a variable for each hour and pair of units.
_MAX_HOURS_TIMES_UNITS_SQUARED = 500_000
# The least time that each step of the warm start gets.
_WARM_START_S = 3.0
# The warm start may change the commitment so many hours before and after those that a user's constraints touch.
_NEARBY_H = 2
# Stands for an infinite bound of a variable.
_HUGE = 1e9


class ByUnit(list[Any]):
    """An hour's variables, by a unit's or a battery's index or by its name."""

    def __init__(self, names: Sequence[str], variables: Iterable[Any]) -> None:
        super().__init__(variables)
        self._names = names

    def __getitem__(self, unit: Any) -> Any:
        if isinstance(unit, str) and unit not in self._names:
            raise unknown_name_error("unit", unit, self._names)
        return super().__getitem__(self._names.index(unit) if isinstance(unit, str) else unit)


@dataclass(frozen=True, eq=False)
class BuiltModel:
    """A method's MIP, to add to and solve. Variables are `[hour][unit]`, both from 0; a unit may be given by name.

    Attributes:
        scenario: The day.
        model: A `mathopt.Model` of OR-Tools, which minimises EUR.
        on: 1 where a unit runs.
        start: 1 where it starts.
        stop: 1 where it stops.
        output_mw: Its output.
        ufls_mw: The estimated UFLS of its outage.
        variables: Every variable by its name. `on_12_3` is hour 12 and unit 3, both from 1.
        note: What to know of the model on this system.
        store_mw: Each battery's output as `[hour][battery]`: an expression, which is 0 if the method leaves it idle.
    """

    scenario: Scenario
    model: "mathopt.Model"
    on: list[ByUnit] = field(repr=False)
    start: list[ByUnit] = field(repr=False)
    stop: list[ByUnit] = field(repr=False)
    output_mw: list[ByUnit] = field(repr=False)
    ufls_mw: list[ByUnit] = field(repr=False)
    variables: dict[str, Any] = field(repr=False)
    note: str = ""
    store_mw: list[ByUnit] = field(default_factory=list, repr=False)
    _warm_start: Callable[[Any, Budget], dict[str, Any]] = field(default=lambda *_: {}, repr=False)

    def solve(
        self,
        backend: "str | mathopt.SolverType" = "highs",
        *,
        time_limit: float | None = None,
        gap: float | None = None,
    ) -> Solution:
        """Solve the model as it now stands, and have the scorer check the schedule.

        The solver starts from a valid schedule, which is the priority list's or the method's own, mended where your
        constraints touch it. Finding it may take up to 15 s more than a short time limit.

        Args:
            backend: `highs`, `scip`, or any `mathopt.SolverType` that you have.
            time_limit: In seconds; 60 by default.
            gap: Stop at this proven gap, as a share; 0.00005 by default.
        """
        name = _backend_name(backend)
        started_s = working_time_s()
        budget = Settings(time_limit=time_limit, gap=OPTIMAL_GAP / 2 if gap is None else gap).start_budget()
        self._require_minimisation()
        proto = self.model.export_model()
        start = self._warm_start(proto, budget)
        hint = start["values"][list(proto.variables.ids)] if start else None
        reply = run_solver(proto.SerializeToString(), name, budget, hint)
        timed_out = reply["reason"] in ("FEASIBLE", "NO_SOLUTION_FOUND")
        if start and timed_out and start["objective"] < reply.get("objective", np.inf):
            reply = start | {"reason": "FEASIBLE", "bound": reply.get("bound", -np.inf)}
        if reply["reason"] == "OTHER_ERROR":
            advice = "" if name in ("highs", "scip") else " Is it a MIP solver, installed and licensed?"
            raise InputError(f"The solver {name} could not run this model: {reply['detail'][:300]}.{advice}")
        return self._solution(reply, name, budget, working_time_s() - started_s)

    def solution(self, result: "mathopt.SolveResult") -> Solution:
        """The `Solution` that your own call of the solver found.

        Args:
            result: What `mathopt.solve(built.model, ...)` returned.
        """
        from fcuc_bench.baselines.solver.milp.solver_process import as_reply

        self._require_minimisation()
        if not isinstance(result, _import_mathopt().SolveResult):
            raise InputError(f"A result of mathopt.solve is needed, not {result!r:.60}.")
        if result.has_primal_feasible_solution() and self.on[0][0] not in result.variable_values():
            raise InputError("This result is of another model.")
        time_s = result.solve_stats.solve_time.total_seconds()
        return self._solution(as_reply(result), "of your choice", Settings().start_budget(), time_s)

    def _require_minimisation(self) -> None:
        if self.model.objective.is_maximize:
            raise InputError("The model now maximises, but a Solution holds a cost. Minimise the negative.")

    def _may_be_unbounded(self) -> bool:
        """True if a variable has no bound in the direction that lowers the objective."""
        return any(
            np.isinf(term.variable.upper_bound if term.coefficient < 0 else term.variable.lower_bound)
            for term in self.model.objective.linear_terms()
        )

    def _solution(self, reply: dict[str, Any], backend: str, budget: Budget, time_s: float) -> Solution:
        """Turn a solver's reply into a `Solution`. The scorer checks it, as the user may have removed constraints."""
        if "UNBOUNDED" in reply["reason"] and self._may_be_unbounded():
            message = (
                "The objective has no floor, or else no schedule meets all constraints. Bound the variables that earn."
            )
            return Solution("no-solution", solve_time_s=time_s, message=message)
        result = read_reply(reply, backend, budget)
        bound_eur = min(result.bound, result.objective) if np.isfinite(result.bound) else None
        if result.values is None and result.bound == np.inf:
            message = "No schedule meets all of the model's constraints."
            return Solution("infeasible", solve_time_s=time_s, message=message)
        if result.values is None:
            return explain_failure(Solution("no-solution", bound_eur=bound_eur, solve_time_s=time_s), budget)
        schedule_mw = self._schedule_mw(result.values)
        solution = Solution(
            status="optimal" if is_proven(result.objective, result.bound) else "feasible",
            schedule=schedule_mw,
            objective_eur=result.objective,
            bound_eur=bound_eur,
            estimated_ufls_mw=float(result.values[_variable_ids(self.ufls_mw)].sum()),
            solve_time_s=time_s,
            message=self.note,
        )
        return mark_if_invalid(solution, settle_schedule(self.scenario, schedule_mw).breaks_no_rule)

    def _schedule_mw(self, values: Floats) -> Floats:
        """Return the schedule in a solution, whose values are indexed by the variables' ids."""

        def evaluate(expression: Any) -> float:
            return float(sum(values[variable.id] * weight for variable, weight in expression.terms.items()))

        units_mw = values[_variable_ids(self.output_mw)].clip(0) * (values[_variable_ids(self.on)] > 0.5)
        batteries_mw = np.array([[evaluate(output) for output in hour] for hour in self.store_mw])
        schedule_mw = np.column_stack([units_mw, batteries_mw]) if batteries_mw.size else units_mw
        return np.asarray(schedule_mw.round(DECIMALS))


def build_model(
    scenario: Scenario | str,
    method: str | RuleMethod = "tobit",
    *,
    ufls_cost: float | None = None,
    estimator: EstimatorLike | None = None,
    drop_hz: float | None = None,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> BuiltModel:
    """A method's MIP for one day, to add constraints or costs to.

    Args:
        scenario: A day, or its name. Hours times the square of the number of units may be at most 500,000.
        method: `no-reserve`, `standard`, `preventive-logistic`, `preventive-cone`, `corrective-tree`, `relay-steps`,
            a `tobit` method, or one made by `formulation`. Cones become linear, to about a millionth.
        ufls_cost: The price of UFLS to plan with, in EUR per MW.
        estimator: Another of the built-in estimators.
        drop_hz: How far frequency may fall, for the two preventive methods.
        shedding: The rule that it is to be scored by. Under `relays`, an hour with no inertia is ruled out.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        A `BuiltModel`.
    """
    scenario = load_scenario(scenario, shedding=shedding, system=system)
    settings = Settings(ufls_cost=ufls_cost, time_limit=_WARM_START_S, gap=0.01, estimator=estimator, drop_hz=drop_hz)
    compact, problem = _model_and_problem(scenario, method, settings)
    mathopt_model = _as_mathopt(compact.model, str(method))
    variables = {variable.name: variable for variable in mathopt_model.variables()}
    # In the variables' names, hours, units and batteries count from 1.
    hours = range(1, scenario.hours + 1)
    unit_names = scenario.system.unit_names
    battery_names = scenario.system.column_names[scenario.system.battery_columns]

    def by_hour_and_unit(group: str) -> list[ByUnit]:
        units = range(1, len(unit_names) + 1)
        return [ByUnit(unit_names, (variables[f"{group}_{t}_{i}"] for i in units)) for t in hours]

    def battery_output_mw(t: int, k: int) -> Any:
        output_mw = variables.get(f"discharge_{t}_{k}", 0.0) - variables.get(f"charge_{t}_{k}", 0.0)
        return _import_mathopt().LinearExpression(output_mw)

    on = by_hour_and_unit("on")
    output_mw = by_hour_and_unit("output")
    batteries = range(1, len(battery_names) + 1)
    warm_start = _WarmStart(
        scenario=scenario,
        problem=problem,
        method_schedule=cache(lambda: run_method(scenario, method, settings).schedule),
        ids=np.array([_variable_ids(on), _variable_ids(output_mw)]),
        first_user_constraint=len(compact.model.row_lower),
    )
    return BuiltModel(
        scenario=scenario,
        model=mathopt_model,
        on=on,
        start=by_hour_and_unit("start"),
        stop=by_hour_and_unit("stop"),
        output_mw=output_mw,
        ufls_mw=by_hour_and_unit("ufls"),
        variables=variables,
        note=compact.note,
        store_mw=[ByUnit(battery_names, (battery_output_mw(t, k) for k in batteries)) for t in hours],
        _warm_start=warm_start,
    )


def model_for_export(scenario: Scenario, method: str | RuleMethod, settings: Settings) -> CompactModel:
    """Return a method's model as it is exported, with a variable of its own for each output and each estimate."""
    compact, _ = _model_and_problem(scenario, method, settings)
    return compact


def _model_and_problem(
    scenario: Scenario, method: str | RuleMethod, settings: Settings
) -> tuple[CompactModel, Problem | None]:
    """Return the model to export, and the problem that it states. That is None if the method builds its own model."""
    system = scenario.system
    entry = entry_of(method)
    if not entry.is_linear_model:
        known = [name for name, other in METHODS.items() if other.is_linear_model]
        raise InputError(
            f"The method '{method}' is a search or a policy, and not one linear model. These are: {', '.join(known)}."
        )
    max_hours = _MAX_HOURS_TIMES_UNITS_SQUARED // len(system.units) ** 2
    if scenario.hours > max_hours:
        raise InputError(f"{scenario.name}: a model of {len(system.units)} units holds at most {max_hours:,} hours.")
    settings = prepare_settings(method, system, settings)
    problem = None
    if entry.compact_model:
        compact = entry.compact_model(scenario, settings)
    else:
        problem = problem_of(entry, scenario, settings)
        compact = _linear_model(problem, method)
    model, fleet, ufls_mw, note = compact
    if not settings.schedules_storage:
        model.add_cost(buy_back_cost_eur(scenario, scenario.first_level_mwh))
        if system.can_shift:
            note = f"{note} {IDLE_BATTERIES_NOTE}".strip()
    model.add("output_sum", model.variables("output", system.p_max_mw, fleet.on.shape) == fleet.output_mw)
    model.add("ufls_sum", model.variables("ufls", np.inf, ufls_mw.shape) == ufls_mw)
    return compact._replace(note=note), problem


def _linear_model(problem: Problem, method: str | RuleMethod) -> CompactModel:
    """Return a problem's compact model, with its whole objective and with linear constraints in the place of cones."""
    if not problem.formulation.compact:
        raise InputError(
            f"With this estimator '{method}' has no compact model: its constraints are stated for one commitment at a "
            "time. Use a built-in estimator, or fb.solve."
        )
    compact = compact_model(problem)
    note = formulation_note(problem)
    # The searches count from the least that the formulation can charge, so that constant is added back.
    compact.model.add_cost(problem.least_extra_eur)
    if compact.model.cones:
        linearise_cones(compact.model)
        note += " Its cones are linear constraints here, which are looser by about a millionth for each term."
    return compact._replace(note=note.strip())


def _import_mathopt() -> Any:
    """Import and return OR-Tools' `mathopt`. If another build of HiGHS is in its way, say how to mend that."""
    try:
        from ortools.math_opt.python import mathopt
    except ImportError as error:
        if remedy := highs_clash_advice(error):
            raise InputError(remedy) from None
        raise
    return mathopt


def _as_mathopt(model: Model, name: str) -> Any:
    """Return the model as a `mathopt.Model`, with the names of its variables and constraints."""
    mathopt = _import_mathopt()
    from fcuc_bench.baselines.solver.milp.solver_process import as_proto

    proto = as_proto(**model.arrays())
    proto.name = name
    proto.variables.names.extend(model.variable_names())
    proto.linear_constraints.names.extend(model.constraint_names())
    return mathopt.Model.from_model_proto(proto)


def _variable_ids(variables: list[ByUnit]) -> Ints:
    return np.array([[variable.id for variable in hour] for hour in variables])


def _backend_name(backend: Any) -> str:
    """Return our name for a back end, or the name of a `mathopt.SolverType` for which we have none."""
    given_name = getattr(backend, "name", backend)
    name = {"HIGHS": "highs", "GSCIP": "scip", "CP_SAT": "cp-sat"}.get(given_name, given_name)
    if name == "cp-sat":
        raise InputError("cp-sat has no continuous variables, so it cannot solve this model. Use highs or scip.")
    if isinstance(backend, str) and name not in ("highs", "scip"):
        raise unknown_name_error("back end", backend, ("highs", "scip"))
    return str(name)


@dataclass(frozen=True, eq=False)
class _WarmStart:
    """Finds a first solution of a model that a user may have changed, by fixing most of its commitment.

    Attributes:
        scenario: The day.
        problem: What the model stated before the changes, if known.
        method_schedule: Returns the schedule that the method finds on its own.
        ids: Those of the `on` variables and of the outputs, (2, hours, units).
        first_user_constraint: The constraints from this id on are the user's.
    """

    scenario: Scenario
    problem: Problem | None
    method_schedule: Callable[[], Floats | None]
    ids: Ints
    first_user_constraint: int

    def __call__(self, proto: Any, budget: Budget) -> dict[str, Any]:
        """Return the solver's reply for the first of a few restricted models that has a solution, or else {}."""
        on_index = np.searchsorted(proto.variables.ids, self.ids[0])
        must_run = np.array(proto.variables.lower_bounds)[on_index] > 0
        must_not_run = np.array(proto.variables.upper_bounds)[on_index] < 1
        for fixed_on, fixed_off in self._restrictions(proto, must_run, must_not_run, budget):
            restricted = copy.deepcopy(proto)
            for k in on_index[fixed_on & ~must_not_run]:
                restricted.variables.lower_bounds[k] = 1.0
            for k in on_index[fixed_off & ~must_run]:
                restricted.variables.upper_bounds[k] = 0.0
            reply = run_solver(restricted.SerializeToString(), "highs", _warm_start_budget(budget))
            if "values" in reply:
                return reply
        return {}

    def _restrictions(
        self, proto: Any, must_run: Bools, must_not_run: Bools, budget: Budget
    ) -> Iterator[tuple[Bools, Bools]]:
        """Yield the units to fix on and those to fix off, (hours, units), from the quickest try to the loosest."""
        scenario = self.scenario
        units = scenario.system.unit_columns
        # 1. The priority list's commitment.
        online = priority_schedule(scenario).schedule_mw[:, units] > 0
        yield online, ~online

        # 2. The best of the commitments that the user's changes may allow, or on a large fleet the method's own.
        added = _UserConstraints(proto, self.first_user_constraint, self.ids, scenario.system)

        def is_allowed(hour: Ints, on: Bools) -> Bools:
            breaks_bounds = ((on & must_not_run[hour]) | (~on & must_run[hour])).any(axis=1)
            return np.asarray(added.may_hold(hour, on) & ~breaks_bounds)

        if self.problem and can_enumerate(scenario, single_unit_classes(scenario)):
            dispatcher = _FilteredDispatcher(self.problem.formulation.dispatcher, is_allowed)
            formulation = dataclasses.replace(self.problem.formulation, dispatcher=dispatcher, symmetric=False)
            problem = Problem(scenario, formulation, self.problem.ufls_cost)
            found = search_commitments(problem, _warm_start_budget(budget))
            if found.online is not None:
                online = found.online
        elif (schedule_mw := self.method_schedule()) is not None:
            online = schedule_mw[:, units] > 0
        yield online, ~online

        # 3. The same, but only in the hours far from the user's changes, and the units that those touch may start.
        touched = added.touched | must_run | must_not_run
        touched_units = touched.any(axis=0)
        distance_h = np.abs(np.arange(scenario.hours)[:, None] - np.flatnonzero(touched.any(axis=1)))
        is_far = (distance_h > _NEARBY_H).all(axis=1, keepdims=True)
        if touched.any() and is_far.any():
            yield online & is_far, ~online & is_far & ~touched_units

        # 4. The untouched units of that commitment stay on, and any other may run.
        yield online & ~touched_units, np.zeros_like(online)


def _warm_start_budget(budget: Budget) -> Budget:
    return dataclasses.replace(budget.share(0.15).at_least(_WARM_START_S).no_tighter_than(0.05), backend="highs")


class _UserConstraints:
    """The constraints of a model from `first_id` on, each side of which is written as weights @ x >= limit."""

    def __init__(self, proto: Any, first_id: int, ids: Ints, system: System) -> None:
        constraints = proto.linear_constraints
        variables = proto.variables
        entries = proto.linear_constraint_matrix
        rows = np.searchsorted(constraints.ids, entries.row_ids)
        columns = np.searchsorted(variables.ids, entries.column_ids)
        shape = (len(constraints.ids), len(variables.ids))
        is_added = np.array(constraints.ids) >= first_id
        matrix = sparse.csr_array((np.array(entries.coefficients), (rows, columns)), shape)[is_added]
        limit = np.append(np.array(constraints.lower_bounds)[is_added], -np.array(constraints.upper_bounds)[is_added])
        lower = np.clip(variables.lower_bounds, -_HUGE, _HUGE)
        upper = np.clip(variables.upper_bounds, -_HUGE, _HUGE)

        self._system = system
        # The columns of the `on` variables and of the outputs, (2, hours, units).
        self._columns = np.searchsorted(variables.ids, ids)
        self._weights = sparse.csc_array(sparse.vstack([matrix, -matrix]))
        # The most that each term can be, and what each constraint then has to spare.
        self._max_terms = sparse.csc_array(self._weights.multiply(lower).maximum(self._weights.multiply(upper)))
        self._max_slack = self._max_terms.sum(axis=1) - limit
        # True for each hour and unit whose commitment or output is in a constraint.
        self.touched: Bools = np.asarray((np.diff(self._weights.indptr)[self._columns] > 0).any(axis=0))

    def may_hold(self, hour: Ints, online: Bools) -> Bools:
        """Return False for each commitment that violates a constraint in its hour, whatever all other variables are."""
        may_hold = np.ones(len(hour), np.bool_)
        for t in np.flatnonzero(self.touched.any(axis=1)):
            on_columns, output_columns = self._columns[:, t]
            per_on = self._weights[:, on_columns].toarray()
            per_mw = self._weights[:, output_columns].toarray()
            involved = (per_on != 0).any(axis=1) | (per_mw != 0).any(axis=1)
            gain_if_on = per_on + np.maximum(per_mw * self._system.p_min_mw, per_mw * self._system.p_max_mw)
            slack_if_all_off = self._max_slack - self._max_terms[:, self._columns[:, t].ravel()].sum(axis=1)
            slack = online[hour == t] @ gain_if_on[involved].T + slack_if_all_off[involved]
            may_hold[hour == t] = (slack >= -1e-6).all(axis=1)
        return may_hold


@dataclass(frozen=True)
class _FilteredDispatcher:
    """A dispatcher like `inner`, but at an infinite price for commitments that fail `is_allowed(hour, online)`."""

    inner: Dispatcher
    is_allowed: Callable[[Ints, Bools], Bools]

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        prices = self.inner.price(problem, hour, online)
        return prices._replace(cost_eur=np.where(self.is_allowed(hour, online), prices.cost_eur, np.inf))

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        return self.inner.dispatch(problem, hour, online, budget)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        return self.inner.evaluate(problem, schedule_mw, ledger)
