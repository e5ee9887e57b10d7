"""The process in which OR-Tools runs.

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
    """`reason` is the name of a MathOpt termination reason. With no request, it only shows that it is ready."""
    try:
        return _solve(**request) if request else {}
    except Exception as error:
        # OR-Tools 9.15 fails while it translates an error, which hides the true one.
        cause = error.__context__ if isinstance(error, AttributeError) and error.__context__ else error
        return {"reason": "OTHER_ERROR", "detail": str(cause)}


def _solve(model: dict[str, Any] | bytes, backend: str, time_s: float, gap: float, hint: Any) -> dict[str, Any]:
    """The model is arrays, or a serialised MathOpt model."""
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
        solver_type(backend),
        params=parameters,
        model_params=mathopt.ModelSolveParameters(solution_hints=hints),
    )
    return as_reply(result)


def solver_type(backend: str) -> Any:
    return _SOLVERS.get(backend) or mathopt.SolverType[backend]


def as_reply(result: Any) -> dict[str, Any]:
    end = result.termination
    reply = {"reason": end.reason.name, "detail": end.detail, "bound": end.objective_bounds.dual_bound}
    if result.has_primal_feasible_solution():
        found = result.variable_values()
        values = np.zeros(max(variable.id for variable in found) + 1)
        values[[variable.id for variable in found]] = list(found.values())
        reply |= {"objective": result.objective_value(), "values": values}
    return reply


def as_proto(variables: Any, rows: Any, entries: Any, costs: Any, offset: float) -> Any:
    """From the arrays that `Model.arrays` gives."""
    proto = model_pb2.ModelProto()
    for part, fields, columns in (
        (proto.variables, ("ids", "lower_bounds", "upper_bounds", "integers"), [np.arange(len(costs)), *variables]),
        (proto.linear_constraints, ("ids", "lower_bounds", "upper_bounds"), [np.arange(len(rows[0])), *rows]),
        (proto.linear_constraint_matrix, ("row_ids", "column_ids", "coefficients"), entries),
        (proto.objective.linear_coefficients, ("ids", "values"), [costs.nonzero()[0], costs[costs != 0]]),
    ):
        for field, column in zip(fields, columns, strict=True):
            getattr(part, field).extend(column.tolist())
    proto.objective.offset = offset
    return proto


if __name__ == "__main__":
    serve(answer, quiet=True)
