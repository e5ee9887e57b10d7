"""A formulation as a MathOpt model, for users to add to. Only here is OR-Tools imported into their process."""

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
from fcuc_bench.baselines.solution import DECIMALS, Solution, is_proven, judged
from fcuc_bench.baselines.solve import IDLE, prepared, problem_of, run_method, with_cause
from fcuc_bench.baselines.solver.milp.backend import read_reply, run_solver
from fcuc_bench.baselines.solver.milp.cuts import linearise_cones
from fcuc_bench.baselines.solver.problem import Dispatched, Dispatcher, Evaluation, Priced, Problem
from fcuc_bench.baselines.solver.router import note_of
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.baselines.solver.search.compact import Compact, compact_model
from fcuc_bench.baselines.solver.search.enumeration import search_commitments
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, highs_clash, unknown_name
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import single_units
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import Ledger, buy_back_of, keep_ledger

if TYPE_CHECKING:
    from ortools.math_opt.python import mathopt


# A first solution for a model to which a user may have added rows.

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
            if "values" in (reply := run_solver(held.SerializeToString(), "highs", _brief(budget))):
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


# The Tobit rows have a variable for each hour and pair of units.
MAX_HOURS_TIMES_UNITS_SQUARED = 500_000


class ByUnit(list[Any]):
    """An hour's variables, by a unit's or a battery's place or by its name."""

    def __init__(self, names: Sequence[str], variables: Iterable[Any]) -> None:
        super().__init__(variables)
        self._names = names

    def __getitem__(self, unit: Any) -> Any:
        if isinstance(unit, str) and unit not in self._names:
            raise unknown_name("unit", unit, self._names)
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
    _start: Callable[[Any, Budget], dict[str, Any]] = field(default=lambda *_: {}, repr=False)

    def solve(
        self,
        backend: "str | mathopt.SolverType" = "highs",
        *,
        time_limit: float | None = None,
        gap: float | None = None,
    ) -> Solution:
        """Solve the model as it now stands, and have the scorer check the schedule.

        The solver starts from a valid schedule, which is the priority list's or the method's own, mended where your
        rows touch it. Finding it may take up to 15 s more than a short time limit.

        Args:
            backend: `highs`, `scip`, or any `mathopt.SolverType` that you have.
            time_limit: In seconds; 60 by default.
            gap: Stop at this proven gap, as a share; 0.00005 by default.
        """
        name, started = _backend_name(backend), working_time_s()
        budget = Settings(time_limit=time_limit, gap=OPTIMAL_GAP / 2 if gap is None else gap).start_budget()
        self._require_minimum()
        proto = self.model.export_model()
        start = self._start(proto, budget)
        hint = start["values"][list(proto.variables.ids)] if start else None
        reply = run_solver(proto.SerializeToString(), name, budget, hint)
        ran_out = reply["reason"] in ("FEASIBLE", "NO_SOLUTION_FOUND")
        if start and ran_out and start["objective"] < reply.get("objective", np.inf):
            reply = start | {"reason": "FEASIBLE", "bound": reply.get("bound", -np.inf)}
        if reply["reason"] == "OTHER_ERROR":
            advice = "" if name in ("highs", "scip") else " Is it a MIP solver, installed and licensed?"
            raise InputError(f"The solver {name} could not run this model: {reply['detail'][:300]}.{advice}")
        return self._solution(reply, name, budget, working_time_s() - started)

    def solution(self, result: "mathopt.SolveResult") -> Solution:
        """The `Solution` that your own call of the solver found.

        Args:
            result: What `mathopt.solve(built.model, ...)` returned.
        """
        from fcuc_bench.baselines.solver.milp.solver_process import as_reply

        self._require_minimum()
        if not isinstance(result, _or_tools()[0].SolveResult):
            raise InputError(f"A result of mathopt.solve is needed, not {result!r:.60}.")
        if result.has_primal_feasible_solution() and self.on[0][0] not in result.variable_values():
            raise InputError("This result is of another model.")
        time_s = result.solve_stats.solve_time.total_seconds()
        return self._solution(as_reply(result), "of your choice", Settings().start_budget(), time_s)

    def _require_minimum(self) -> None:
        if self.model.objective.is_maximize:
            raise InputError("The model now maximises, but a Solution holds a cost. Minimise the negative.")

    def _pays_without_end(self) -> bool:
        return any(
            np.isinf(term.variable.upper_bound if term.coefficient < 0 else term.variable.lower_bound)
            for term in self.model.objective.linear_terms()
        )

    def _solution(self, reply: dict[str, Any], backend: str, budget: Budget, time_s: float) -> Solution:
        """A user's costs may be negative, and their rows may allow what ours forbid, so nothing is taken on trust."""
        if "UNBOUNDED" in reply["reason"] and self._pays_without_end():
            message = "The objective has no floor, or else no schedule keeps all rows. Bound the variables that earn."
            return Solution("no-solution", solve_time_s=time_s, message=message)
        answer = read_reply(reply, backend, budget)
        bound_eur = answer.bound if np.isfinite(answer.bound) else None
        if (values := answer.values) is None:
            if answer.bound == np.inf:
                return Solution("infeasible", solve_time_s=time_s, message="No schedule keeps all of the model's rows.")
            return with_cause(Solution("no-solution", bound_eur=bound_eur, solve_time_s=time_s), budget)
        on, output_mw, ufls_mw = (
            values[[[variable.id for variable in hour] for hour in part]]
            for part in (self.on, self.output_mw, self.ufls_mw)
        )
        stores_mw = [
            [sum(values[term.id] * weight for term, weight in own.terms.items()) for own in hour]
            for hour in self.store_mw
        ]
        schedule_mw = np.column_stack(
            [
                output_mw.clip(0) * (on > 0.5),
                np.reshape(stores_mw, (len(on), -1) if np.size(stores_mw) else (len(on), 0)),
            ]
        ).round(DECIMALS)
        proven = is_proven(answer.objective, answer.bound)
        figures = answer.objective, bound_eur and min(bound_eur, answer.objective), float(ufls_mw.sum()), time_s
        solution = Solution("optimal" if proven else "feasible", schedule_mw, *figures, self.note)
        return judged(solution, keep_ledger(self.scenario, schedule_mw).clean)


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
    """A method's MIP for one day, to add rows or costs to.

    Args:
        scenario: A day, or its name. Hours times the square of the number of units may be at most 500,000.
        method: `no-reserve`, `standard`, `preventive-logistic`, `preventive-cone`, `corrective-tree`, `relay-steps`,
            a `tobit` method, or one made by `formulation`. Cones become linear rows, to about a millionth.
        ufls_cost: The price of UFLS to plan with, in EUR per MW.
        estimator: Another of the built-in estimators.
        drop_hz: How far frequency may fall, for the two preventive methods.
        shedding: The rule that it is to be scored by. Under `relays`, an hour with no inertia is ruled out.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        A `BuiltModel`.
    """
    scenario = load_scenario(scenario, shedding=shedding, system=system)
    settings = Settings(ufls_cost, START_S, gap=0.01, estimator=estimator, drop_hz=drop_hz)
    (model, *_, note), problem = _named(scenario, method, settings)
    (mathopt, as_proto), system, hours = _or_tools(), scenario.system, range(1, scenario.hours + 1)
    proto = as_proto(**model.arrays())
    proto.name = str(method)
    proto.variables.names.extend(model.labels())
    proto.linear_constraints.names.extend(model.row_labels())
    program = mathopt.Model.from_model_proto(proto)
    named = {variable.name: variable for variable in program.variables()}
    parts = (
        [
            ByUnit(system.unit_names, (named[f"{label}_{hour}_{i + 1}"] for i in range(len(system.units))))
            for hour in hours
        ]
        for label in ("on", "start", "stop", "output", "ufls")
    )
    on, start, stop, output_mw, estimate_mw = parts

    def given_mw(hour: int, k: int) -> Any:
        return mathopt.LinearExpression(named.get(f"discharge_{hour}_{k}", 0.0) - named.get(f"charge_{hour}_{k}", 0.0))

    names = system.column_names[system.battery_columns]
    store_mw = [ByUnit(names, (given_mw(hour, k + 1) for k in range(len(names)))) for hour in hours]
    own_schedule = cache(lambda: run_method(scenario, method, settings).schedule)
    places = np.array([[[variable.id for variable in hour] for hour in part] for part in (on, output_mw)])
    first_solution = WarmStart(scenario, problem, own_schedule, places, len(model.row_lower))
    return BuiltModel(scenario, program, on, start, stop, output_mw, estimate_mw, named, note, store_mw, first_solution)


def named_model(scenario: Scenario, method: str | RuleMethod, settings: Settings) -> Compact:
    """The method's compact model, with a plain variable for each output and estimate."""
    return _named(scenario, method, settings)[0]


def _named(scenario: Scenario, method: str | RuleMethod, settings: Settings) -> tuple[Compact, Problem | None]:
    system = scenario.system
    entry = entry_of(method)
    if not entry.is_linear_model:
        known = [name for name, other in METHODS.items() if other.is_linear_model]
        raise InputError(
            f"The method '{method}' is a search or a policy, and not one linear model. These are: {', '.join(known)}."
        )
    if scenario.hours > (most := MAX_HOURS_TIMES_UNITS_SQUARED // len(system.units) ** 2):
        raise InputError(f"{scenario.name}: a model of {len(system.units)} units holds at most {most:,} hours.")
    settings = prepared(method, system, settings)
    problem = None
    if entry.compact_model:
        built = entry.compact_model(scenario, settings)
    else:
        problem = problem_of(entry, scenario, settings)
        built = _linear_model(problem, method)
    model, shape = built.model, built.fleet.on.shape
    if not settings.schedules_storage:
        model.pay(buy_back_of(scenario, scenario.first_level_mwh))
        built = built._replace(note=f"{built.note} {IDLE * system.can_shift}".strip())
    model.add("output_sum", model.variables("output", system.p_max_mw, shape) == built.fleet.output_mw)
    model.add("ufls_sum", model.variables("ufls", np.inf, built.ufls_mw.shape) == built.ufls_mw)
    return built, problem


def _linear_model(problem: Problem, method: str | RuleMethod) -> Compact:
    if not problem.formulation.compact:
        raise InputError(
            f"With this estimator the rule of '{method}' has no compact model: it is stated for one set of units at a "
            "time. Use a built-in estimator, or fb.solve."
        )
    built, notes = compact_model(problem), [note_of(problem)]
    built.model.pay(problem.least_extra_eur)
    if built.model.cones:
        linearise_cones(built.model)
        notes.append("Its cones are linear rows here, which are looser by about a millionth for each term.")
    return built._replace(note=" ".join(notes).strip())


def _or_tools() -> tuple[Any, Any]:
    try:
        from ortools.math_opt.python import mathopt

        from fcuc_bench.baselines.solver.milp.solver_process import as_proto
    except ImportError as error:
        if remedy := highs_clash(error):
            raise InputError(remedy) from None
        raise
    return mathopt, as_proto


def _backend_name(backend: Any) -> str:
    name = {"HIGHS": "highs", "GSCIP": "scip", "CP_SAT": "cp-sat"}.get(own := getattr(backend, "name", backend), own)
    if name == "cp-sat":
        raise InputError("cp-sat has no continuous variables, so it cannot solve this model. Use highs or scip.")
    if isinstance(backend, str) and name not in ("highs", "scip"):
        raise unknown_name("back end", backend, ("highs", "scip"))
    return str(name)
