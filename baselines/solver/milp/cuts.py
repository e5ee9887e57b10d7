"""Cutting planes, through which a linear model meets convex constraints that are not linear.

A convex constraint is the intersection of its tangent planes. So we solve with only a few of them, add a tangent (a
"cut") wherever the solution violates the constraint, and solve again. Every model on the way is a relaxation, so its
bound holds for the true problem.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.model import Cone, Expr, Model

_Result = TypeVar("_Result")

_CONE_TOLERANCE = 1e-5
_MAX_ROUNDS = 200
_RELAXATION_ROUNDS = 8
# The time that the first true solution gets, even past the deadline.
_GRACE_S = 5.0
# Each fold halves the angle between a polygon's sides. With ten, it lies within 1.2 millionths of its circle.
_FOLDS = 10


def cutting_planes(solve: Callable[[], _Result | None], cut: Callable[[_Result], bool], rounds: int) -> _Result | None:
    """Call `solve` and `cut` by turns until `solve` returns None or `cut` returns False. Return the last result."""
    result = None
    for _ in range(rounds):
        result = solve()
        if result is None or not cut(result):
            break
    return result


def optimise_with_cuts(model: Model, budget: Budget, hint: SolverResult | None = None) -> SolverResult:
    """Solve a model with its cones and lazy constraints. The cuts that this takes stay in the model.

    With integers, this is outer approximation. The master MIP gives a bound and a choice of the integers. With those
    fixed, linear programs and cuts give a true solution, and the master is then solved again with the new cuts.
    """
    if not (model.cones or model.lazy_constraints):
        return optimise(model, budget, hint)
    if not model.integer.any():
        return _solve_lp_with_cuts(model, budget, None, _MAX_ROUNDS)
    # The linear relaxation gives the first cuts cheaply.
    _solve_lp_with_cuts(model, budget.share(0.2), None, _RELAXATION_ROUNDS)
    best = hint or SolverResult()
    bound = -np.inf
    for _ in range(_MAX_ROUNDS):
        master = optimise(model, budget.share(0.7), best)
        bound = max(bound, master.bound)
        if master.values is None:
            break
        if not _add_cuts(model, master.values):
            if master.objective < best.objective:
                best = master
            break
        grace_s = _GRACE_S if best.values is None else 0.0
        solution = _solve_lp_with_cuts(model, budget.at_least(grace_s), master.values, _MAX_ROUNDS)
        if solution.objective < best.objective:
            best = solution
        if budget.left_s <= 0 or bound >= best.objective - max(budget.gap, 1e-6) * abs(master.objective):
            break
    return SolverResult(best.objective, min(bound, best.objective), best.values)


def _solve_lp_with_cuts(model: Model, budget: Budget, integers: Floats | None, rounds: int) -> SolverResult:
    """Solve with the integers fixed as in the solution `integers`, or relaxed if that is None.

    If the last round still needs a cut, only the bound is returned.
    """
    for _ in range(rounds):
        result = optimise(model.as_lp(integers), budget)
        if result.values is None or not _add_cuts(model, result.values):
            return result
    return SolverResult(bound=result.bound)


def _add_cuts(model: Model, values: Floats) -> bool:
    """Add a cut for each cone and lazy constraint that a solution violates, and return whether there was any."""
    count_before = len(model.row_lower)
    for cone in model.cones:
        point = cone.xs.value(values)
        norm = np.linalg.norm(point, axis=-1)
        violated = norm > cone.t.value(values) + _CONE_TOLERANCE
        if violated.any():
            direction = point / norm.clip(1e-12)[:, None]
            model.add("tangent", (cone.xs * direction).sum(-1) <= cone.t, where=violated)
    for add_violated in model.lazy_constraints:
        add_violated(model, values)
    return len(model.row_lower) > count_before


def linearise_cones(model: Model) -> None:
    """Replace the cones by linear constraints, for a solver that we cannot give cuts (Ben-Tal and Nemirovski, 2001)."""
    for cone in model.cones:
        model.add(f"{cone.name}_norm", _add_polyhedral_norm(model, cone) <= cone.t)
    model.cones = ()


def _add_polyhedral_norm(model: Model, cone: Cone) -> Expr:
    """Add and return variables that are at least the norm of a cone's terms, to a millionth for each term.

    The norm so far and the next term are a point in a plane. Rotating it toward the first axis, and reflecting it if it
    passes that axis, halves its greatest angle and keeps its length. After `_FOLDS` such folds it lies along the axis.
    """

    def add_absolute_value(value: Expr) -> Expr:
        absolute = model.variables(f"{cone.name}_size", np.inf, value.shape)
        model.add(f"{cone.name}_above", absolute >= value)
        model.add(f"{cone.name}_below", absolute >= -value)
        return absolute

    along = add_absolute_value(cone.xs[:, 0])
    for term in range(1, cone.xs.shape[1]):
        across = add_absolute_value(cone.xs[:, term])
        for angle in np.pi / 2 ** np.arange(2, _FOLDS + 2):
            rotated = np.cos(angle) * along + np.sin(angle) * across
            across = add_absolute_value(np.cos(angle) * across - np.sin(angle) * along)
            along = model.add_sum_variable(f"{cone.name}_fold", rotated)
    return along
