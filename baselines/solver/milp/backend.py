"""Solve a model with one of OR-Tools' solvers, which runs in a separate process (see `solver_process`).

That process replies with a dict. It has the `reason` for stopping, by MathOpt's name, and a `detail`; a `bound`, unless
the solver failed; and the `objective` and the variables' `values`, if there is a solution.
"""

import atexit
import queue
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.clock import untimed
from fcuc_bench._util.processes import Helper, HelperDied
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.model import Expr, Model

_INFEASIBLE_REASONS = ("INFEASIBLE", "INFEASIBLE_OR_UNBOUNDED")
_NORMAL_REASONS = ("OPTIMAL", "FEASIBLE", "NO_SOLUTION_FOUND")
_MIN_TIME_S = 0.002
_MAX_TIME_S = 1e7

_solvers: list[Helper] = []
_idle_solvers: queue.LifoQueue[Helper] = queue.LifoQueue()


@dataclass(frozen=True)
class SolverResult:
    """The best solution found, and a lower bound on the optimum. `result[expr]` evaluates an expression there.

    With no solution, `values` is None and the objective is infinite. If none exists, the bound is infinite too.
    """

    objective: float = np.inf
    bound: float = -np.inf
    values: Floats | None = None

    def __getitem__(self, expr: Expr) -> Floats:
        assert self.values is not None
        return expr.value(self.values)


def optimise(model: Model, budget: Budget, hint: SolverResult | None = None) -> SolverResult:
    """Solve a MIP with the budget's back end, starting from `hint` if that fits the model. An LP goes to HiGHS."""
    if not len(model.lower):
        # With no variables, each constraint is simply true or false.
        constant = float(model.objective.constant)
        is_feasible = (model.row_lower <= 1e-9).all() and (model.row_upper >= -1e-9).all()
        return SolverResult(constant, constant, np.zeros(1)) if is_feasible else SolverResult(bound=np.inf)
    if budget.left_s <= 0:
        return SolverResult()
    is_lp = not model.integer.any()
    backend = "highs" if is_lp else budget.backend
    start = None
    if hint and hint.values is not None and len(hint.values) == len(model.lower):
        start = np.where(model.integer, hint.values.round(), hint.values).clip(model.lower, model.upper)
    reply = run_solver(model.arrays(all_integer=backend == "cp-sat"), backend, budget, start)
    return read_reply(reply, backend, budget, is_lp)


def run_solver(
    model: dict[str, Any] | bytes, backend: str, budget: Budget, start: Floats | None = None
) -> dict[str, Any]:
    """Send `Model.arrays()` or a serialised MathOpt model to a solver's process, and return its reply.

    Threads that solve at once each get a process, and processes are kept for the next solve.
    """
    time_s = float(np.clip(budget.left_s, _MIN_TIME_S, _MAX_TIME_S))
    try:
        solver = _idle_solvers.get_nowait()
    except queue.Empty:
        solver = Helper("fcuc_bench.baselines.solver.milp.solver_process")
        _solvers.append(solver)
    try:
        if not solver.running:
            # Starting the process does not count against the time limit.
            with untimed():
                solver.ask(None)
        request = {"model": model, "backend": backend, "time_s": time_s, "gap": budget.gap, "hint": start}
        return dict(solver.ask(request))
    except HelperDied as death:
        return {"reason": "CRASH", "detail": str(death)}
    finally:
        _idle_solvers.put(solver)


def read_reply(reply: dict[str, Any], backend: str, budget: Budget, is_lp: bool = False) -> SolverResult:
    """Return the result in a reply. A failure gives an empty result, and is noted in `budget.failures`."""
    reason = reply["reason"]
    if reason in _INFEASIBLE_REASONS:
        return SolverResult(bound=np.inf)
    if reason not in _NORMAL_REASONS:
        detail = f": {reply['detail'][:200]}" if reply["detail"] else ""
        budget.failures.append(f"{backend} failed ({reason.lower().replace('_', ' ')}{detail})")
        return SolverResult()
    if is_lp:
        if reason != "OPTIMAL":
            return SolverResult()
        return SolverResult(reply["objective"], reply["objective"], reply["values"])
    if "values" not in reply:
        # CP-SAT reports a bound of 0 when it stops before it has one; 0 is true of all our objectives.
        return SolverResult(bound=reply["bound"] if np.isfinite(reply["bound"]) else -np.inf)
    return SolverResult(reply["objective"], reply["bound"], reply["values"])


@atexit.register
def _close_solvers() -> None:
    for solver in _solvers:
        solver.close()
