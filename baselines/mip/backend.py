"""Hand a model to one of OR-Tools' solvers."""

import datetime
import threading
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from ortools.math_opt import model_pb2
from ortools.math_opt.python import mathopt
from ortools.math_opt.solvers import highs_pb2

from fcuc_bench.arrays import Floats
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.settings import Search

_SOLVERS = {"highs": mathopt.SolverType.HIGHS, "scip": mathopt.SolverType.GSCIP, "cp-sat": mathopt.SolverType.CP_SAT}
_INFEASIBLE = mathopt.TerminationReason.INFEASIBLE, mathopt.TerminationReason.INFEASIBLE_OR_UNBOUNDED
_LEAST_TIME_S = 0.002
_MOST_TIME_S = 1e7


@dataclass(frozen=True)
class Answer:
    """With no solution the objective is infinite; if none exists, so is the bound."""

    objective: float = np.inf
    bound: float = -np.inf
    values: Floats | None = None

    def __getitem__(self, expr: Expr) -> Floats:
        assert self.values is not None
        return expr.value(self.values)


def optimise(model: Model, search: Search, hint: Answer | None = None) -> Answer:
    """Solve a MIP with the chosen back end, or an LP with HiGHS."""
    if not len(model.lower):
        constant = float(model.objective.constant)
        holds = (model.row_lower <= 1e-9).all() and (model.row_upper >= -1e-9).all()
        return Answer(constant, constant, np.zeros(1)) if holds else Answer(bound=np.inf)
    if search.left_s <= 0:
        return Answer()
    linear = not model.integer.any()
    backend = "highs" if linear else search.backend
    program = mathopt.Model.from_model_proto(_as_proto(model, whole=backend == "cp-sat"))
    hints = []
    if hint and hint.values is not None and len(hint.values) == len(model.lower):
        values = np.where(model.integer, hint.values.round(), hint.values).clip(model.lower, model.upper)
        hints.append(mathopt.SolutionHint(dict(zip(program.variables(), values.tolist(), strict=True))))
    result = _solve_interruptibly(
        program,
        _SOLVERS[backend],
        params=_parameters(backend, search),
        model_params=mathopt.ModelSolveParameters(solution_hints=hints),
    )
    if result.termination.reason in _INFEASIBLE:
        return Answer(bound=np.inf)
    optimal = result.termination.reason == mathopt.TerminationReason.OPTIMAL
    if linear:
        if not optimal:
            return Answer()
        objective = result.objective_value()
        return Answer(objective, objective, _dense(result.variable_values()))
    bound = result.termination.objective_bounds.dual_bound
    if not result.has_primal_feasible_solution():
        # CP-SAT reports a bound of 0 when it stops before it has one; 0 is true of all our objectives.
        return Answer(bound=bound if np.isfinite(bound) else -np.inf)
    return Answer(result.objective_value(), bound, _dense(result.variable_values()))


def _dense(values: dict[Any, float]) -> Floats:
    dense = np.zeros(len(values))
    dense[[key.id for key in values]] = list(values.values())
    return dense


def _parameters(backend: str, search: Search) -> Any:
    parameters = mathopt.SolveParameters(
        time_limit=datetime.timedelta(seconds=float(np.clip(search.left_s, _LEAST_TIME_S, _MOST_TIME_S))),
        relative_gap_tolerance=search.gap,
    )
    if backend == "highs":
        parameters.highs = highs_pb2.HighsOptionsProto(int_options={"threads": 1})
    else:
        parameters.threads = 1
    return parameters


def _solve_interruptibly(*args: Any, **kwargs: Any) -> Any:
    """Python sees Ctrl-C only between its own instructions, so the solver runs in another thread."""
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            outcome.set_result(mathopt.solve(*args, **kwargs))
        except Exception as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.2)
    return outcome.result()


def _as_proto(model: Model, whole: bool) -> Any:
    proto, matrix, costs = model_pb2.ModelProto(), model.matrix(), model.costs()
    proto.variables.ids.extend(range(len(model.lower)))
    proto.variables.lower_bounds.extend(model.lower.tolist())
    proto.variables.upper_bounds.extend(model.upper.tolist())
    proto.variables.integers.extend((model.integer | whole).tolist())
    proto.objective.offset = float(model.objective.constant)
    proto.objective.linear_coefficients.ids.extend(costs.nonzero()[0].tolist())
    proto.objective.linear_coefficients.values.extend(costs[costs != 0].tolist())
    proto.linear_constraints.ids.extend(range(len(model.row_lower)))
    proto.linear_constraints.lower_bounds.extend(model.row_lower.tolist())
    proto.linear_constraints.upper_bounds.extend(model.row_upper.tolist())
    proto.linear_constraint_matrix.row_ids.extend(matrix.row.tolist())
    proto.linear_constraint_matrix.column_ids.extend(matrix.col.tolist())
    proto.linear_constraint_matrix.coefficients.extend(matrix.data.tolist())
    return proto
