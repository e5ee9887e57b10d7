"""Hand a model to one of OR-Tools' solvers, in a process of its own."""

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

_INFEASIBLE = "INFEASIBLE", "INFEASIBLE_OR_UNBOUNDED"
_SOUND = "OPTIMAL", "FEASIBLE", "NO_SOLUTION_FOUND"
_LEAST_TIME_S = 0.002
_MOST_TIME_S = 1e7

_solvers: list[Helper] = []
_idle: queue.LifoQueue[Helper] = queue.LifoQueue()


@dataclass(frozen=True)
class SolverResult:
    """With no solution the objective is infinite; if none exists, so is the bound."""

    objective: float = np.inf
    bound: float = -np.inf
    values: Floats | None = None

    def __getitem__(self, expr: Expr) -> Floats:
        assert self.values is not None
        return expr.value(self.values)


def optimise(model: Model, budget: Budget, hint: SolverResult | None = None) -> SolverResult:
    """Solve a MIP with the chosen back end, or an LP with HiGHS."""
    if not len(model.lower):
        constant = float(model.objective.constant)
        holds = (model.row_lower <= 1e-9).all() and (model.row_upper >= -1e-9).all()
        return SolverResult(constant, constant, np.zeros(1)) if holds else SolverResult(bound=np.inf)
    if budget.left_s <= 0:
        return SolverResult()
    linear = not model.integer.any()
    backend = "highs" if linear else budget.backend
    start = None
    if hint and hint.values is not None and len(hint.values) == len(model.lower):
        start = np.where(model.integer, hint.values.round(), hint.values).clip(model.lower, model.upper)
    return as_result(hand_over(model.arrays(backend == "cp-sat"), backend, budget, start), backend, budget, linear)


def hand_over(
    model: dict[str, Any] | bytes, backend: str, budget: Budget, start: Floats | None = None
) -> dict[str, Any]:
    time_s = float(np.clip(budget.left_s, _LEAST_TIME_S, _MOST_TIME_S))
    return _ask({"model": model, "backend": backend, "time_s": time_s, "gap": budget.gap, "hint": start})


def as_result(reply: dict[str, Any], backend: str, budget: Budget, linear: bool = False) -> SolverResult:
    if reply["reason"] in _INFEASIBLE:
        return SolverResult(bound=np.inf)
    if reply["reason"] not in _SOUND:
        detail = f": {reply['detail'][:200]}" if reply["detail"] else ""
        budget.failures.append(f"{backend} failed ({reply['reason'].lower().replace('_', ' ')}{detail})")
        return SolverResult()
    if linear:
        return (
            SolverResult(reply["objective"], reply["objective"], reply["values"])
            if reply["reason"] == "OPTIMAL"
            else SolverResult()
        )
    if "values" not in reply:
        # CP-SAT reports a bound of 0 when it stops before it has one; 0 is true of all our objectives.
        return SolverResult(bound=reply["bound"] if np.isfinite(reply["bound"]) else -np.inf)
    return SolverResult(reply["objective"], reply["bound"], reply["values"])


def _ask(request: dict[str, Any]) -> dict[str, Any]:
    """Each thread that solves gets a process of its own, which is kept for the next solve."""
    try:
        solver = _idle.get_nowait()
    except queue.Empty:
        _solvers.append(solver := Helper("fcuc_bench.baselines.solver.milp.solver_process"))
    try:
        if not solver.running:
            with untimed():
                solver.ask(None)
        return dict(solver.ask(request))
    except HelperDied as death:
        return {"reason": "CRASH", "detail": str(death)}
    finally:
        _idle.put(solver)


@atexit.register
def _close_solvers() -> None:
    for solver in _solvers:
        solver.close()
