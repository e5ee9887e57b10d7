"""A formulation as a MathOpt model, for users to add to. Only here is OR-Tools imported into their process."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from fcuc_bench.baselines.catalogue import METHODS, entry_of
from fcuc_bench.baselines.milp.backend import as_result, hand_over
from fcuc_bench.baselines.milp.cuts import unfold_cones
from fcuc_bench.baselines.milp.warm_start import START_S, WarmStart
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.router import note_of
from fcuc_bench.baselines.rule.method import RuleMethod
from fcuc_bench.baselines.search.compact import Compact, compact_model
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, is_proven, judged
from fcuc_bench.baselines.solve import IDLE, prepared, problem_of, run_method, with_cause
from fcuc_bench.errors import InputError, highs_clash, unknown_name
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring import buy_back_of, keep_ledger
from fcuc_bench.support.clock import working_time_s

if TYPE_CHECKING:
    from ortools.math_opt.python import mathopt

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
        reply = hand_over(proto.SerializeToString(), name, budget, hint)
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
        from fcuc_bench.baselines.milp.solver_process import as_reply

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
        answer = as_result(reply, backend, budget)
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
    system, module = scenario.system, entry_of(method).module
    if not _is_model(module):
        known = [name for name, entry in METHODS.items() if _is_model(entry.module)]
        raise InputError(
            f"The method '{method}' is a search or a policy, and not one linear model. These are: {', '.join(known)}."
        )
    if scenario.hours > (most := MAX_HOURS_TIMES_UNITS_SQUARED // len(system.units) ** 2):
        raise InputError(f"{scenario.name}: a model of {len(system.units)} units holds at most {most:,} hours.")
    settings = prepared(method, system, settings)
    problem = problem_of(module, scenario, settings) if hasattr(module, "formulation") else None
    built = _linear_model(problem, method) if problem else module.compact_model(scenario, settings)
    model, shape = built.model, built.fleet.on.shape
    if not settings.schedules_storage:
        model.pay(buy_back_of(scenario, scenario.first_level_mwh))
        built = built._replace(note=f"{built.note} {IDLE * system.can_shift}".strip())
    model.add("output_sum", model.variables("output", system.p_max_mw, shape) == built.fleet.output_mw)
    model.add("ufls_sum", model.variables("ufls", np.inf, built.ufls_mw.shape) == built.ufls_mw)
    return built, problem


def _is_model(module: Any) -> bool:
    return hasattr(module, "compact_model") or (hasattr(module, "formulation") and getattr(module, "COMPACT", True))


def _linear_model(problem: Problem, method: str | RuleMethod) -> Compact:
    if not problem.formulation.compact:
        raise InputError(
            f"With this estimator the rule of '{method}' has no compact model: it is stated for one set of units at a "
            "time. Use a built-in estimator, or fb.solve."
        )
    built, notes = compact_model(problem), [note_of(problem)]
    built.model.pay(problem.least_extra_eur)
    if built.model.cones:
        unfold_cones(built.model)
        notes.append("Its cones are linear rows here, which are looser by about a millionth for each term.")
    return built._replace(note=" ".join(notes).strip())


def _or_tools() -> tuple[Any, Any]:
    try:
        from ortools.math_opt.python import mathopt

        from fcuc_bench.baselines.milp.solver_process import as_proto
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
