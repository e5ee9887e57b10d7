"""The process in which OR-Tools runs. It answers one request to solve a model at a time.

HiGHS cannot be interrupted, prints on standard output, and clashes with other builds of itself in one process.
Here it can be killed, is not heard, and never meets the user's libraries.
"""

import datetime
from typing import Any

import numpy as np
from ortools.math_opt import model_pb2
from ortools.math_opt.python import mathopt
from ortools.math_opt.solvers import highs_pb2

from fcuc_bench._util.processes import serve

_SOLVERS = {"highs": mathopt.SolverType.HIGHS, "scip": mathopt.SolverType.GSCIP, "cp-sat": mathopt.SolverType.CP_SAT}
# Rounding the relaxation (RENS) finds a commitment that is all but optimal. The other searches then double the time.
_HIGHS_HEURISTICS = {f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "root_reduced_cost")}


def answer(request: dict[str, Any] | None) -> dict[str, Any]:
    """Return the reply to a request, which holds the arguments of `_solve`. None only asks if the process is ready."""
    try:
        return _solve(**request) if request else {}
    except Exception as error:
        # OR-Tools 9.15 fails while it translates an error, which hides the true one.
        cause = error.__context__ if isinstance(error, AttributeError) and error.__context__ else error
        return {"reason": "OTHER_ERROR", "detail": str(cause)}


def _solve(model: dict[str, Any] | bytes, backend: str, time_s: float, gap: float, hint: Any) -> dict[str, Any]:
    """Solve `Model.arrays()` or a serialised MathOpt model. `backend` is one of ours, or a `SolverType`'s name."""
    proto = model_pb2.ModelProto.FromString(model) if isinstance(model, bytes) else as_proto(**model)
    program = mathopt.Model.from_model_proto(proto)
    parameters = mathopt.SolveParameters(time_limit=datetime.timedelta(seconds=time_s), relative_gap_tolerance=gap)
    if backend == "highs":
        parameters.highs = highs_pb2.HighsOptionsProto(int_options={"threads": 1}, bool_options=_HIGHS_HEURISTICS)
    elif backend in _SOLVERS:
        parameters.threads = 1
    hints = [] if hint is None else [mathopt.SolutionHint(dict(zip(program.variables(), hint.tolist(), strict=True)))]
    result = mathopt.solve(
        program,
        _SOLVERS.get(backend) or mathopt.SolverType[backend],
        params=parameters,
        model_params=mathopt.ModelSolveParameters(solution_hints=hints),
    )
    return as_reply(result)


def as_reply(result: Any) -> dict[str, Any]:
    """Return a MathOpt result as a plain dict. If there is a solution, `values` is indexed by the variables' ids."""
    ending = result.termination
    reply = {"reason": ending.reason.name, "detail": ending.detail, "bound": ending.objective_bounds.dual_bound}
    if result.has_primal_feasible_solution():
        by_variable = result.variable_values()
        ids = [variable.id for variable in by_variable]
        values = np.zeros(max(ids) + 1)
        values[ids] = list(by_variable.values())
        reply |= {"objective": result.objective_value(), "values": values}
    return reply


def as_proto(variables: Any, constraints: Any, entries: Any, costs: Any, offset: float) -> Any:
    """Return a MathOpt `ModelProto` from the arrays that `Model.arrays` gives."""

    def fill(message: Any, **fields: Any) -> None:
        for name, array in fields.items():
            getattr(message, name).extend(array.tolist())

    lower, upper, integer = variables
    row_lower, row_upper = constraints
    rows, columns, weights = entries
    proto = model_pb2.ModelProto()
    fill(proto.variables, ids=np.arange(len(lower)), lower_bounds=lower, upper_bounds=upper, integers=integer)
    fill(proto.linear_constraints, ids=np.arange(len(row_lower)), lower_bounds=row_lower, upper_bounds=row_upper)
    fill(proto.linear_constraint_matrix, row_ids=rows, column_ids=columns, coefficients=weights)
    fill(proto.objective.linear_coefficients, ids=np.flatnonzero(costs), values=costs[costs != 0])
    proto.objective.offset = offset
    return proto


if __name__ == "__main__":
    serve(answer, quiet=True)
