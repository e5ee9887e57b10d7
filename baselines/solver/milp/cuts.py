"""Cutting planes: the one loop, and the cones and other convex rules that a linear model meets through it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.model import Cone, Expr, Model

_Found = TypeVar("_Found")

CONE_TOLERANCE = 1e-5
_ROUNDS, _ROOT_ROUNDS = 200, 8
_LAST_STEP_S = 5.0
# Each fold halves the angle between a polygon's sides. With ten, it lies within 1.2 millionths of its circle.
_FOLDS = 10


def cutting_planes(solve: Callable[[], _Found | None], cut: Callable[[_Found], bool], rounds: int) -> _Found | None:
    """Solve a relaxation, and `cut` off its solution, until that says there is no need. Returns the last solution."""
    found = None
    for _ in range(rounds):
        if (found := solve()) is None or not cut(found):
            break
    return found


def optimise_with_cuts(model: Model, budget: Budget, hint: SolverResult | None = None) -> SolverResult:
    """As `optimise`, but the solution also keeps the model's cones and lazy rows. The model keeps the cuts.

    This is outer approximation: each choice of the integers is cut down to a true solution by linear programs.
    """
    if not (model.cones or model.lazy_rows):
        return optimise(model, budget, hint)
    if not model.integer.any():
        return _converged(model, budget, None, _ROUNDS)
    _converged(model, budget.share(0.2), None, _ROOT_ROUNDS)
    best, bound = hint or SolverResult(), -np.inf

    def cut(master: SolverResult) -> bool:
        nonlocal best, bound
        bound = max(bound, master.bound)
        if master.values is None:
            return False
        if not add_cuts(model, master.values):
            best = master if master.objective < best.objective else best
            return False
        found = _converged(model, budget.at_least(_LAST_STEP_S * (best.values is None)), master.values, _ROUNDS)
        best = found if found.objective < best.objective else best
        return budget.left_s > 0 and bound < best.objective - max(budget.gap, 1e-6) * abs(master.objective)

    cutting_planes(lambda: optimise(model, budget.share(0.7), best), cut, _ROUNDS)
    return SolverResult(best.objective, min(bound, best.objective), best.values)


def _converged(model: Model, budget: Budget, integers: Floats | None, rounds: int) -> SolverResult:
    """The linear program in which the integers have these values, or any within their bounds."""
    is_cut = False

    def cut(found: SolverResult) -> bool:
        nonlocal is_cut
        is_cut = found.values is not None and add_cuts(model, found.values)
        return is_cut

    found = cutting_planes(lambda: optimise(model.linear(integers), budget), cut, rounds)
    assert found
    return SolverResult(bound=found.bound) if is_cut else found


def add_cuts(model: Model, values: Floats) -> bool:
    """A tangent for each cone that these values break, and the lazy rows. Returns whether there were any."""
    rows = len(model.row_lower)
    for cone in model.cones:
        point = cone.xs.value(values)
        norm = np.linalg.norm(point, axis=-1)
        if (broken := norm > cone.t.value(values) + CONE_TOLERANCE).any():
            model.add("tangent", (cone.xs * (point / norm.clip(1e-12)[:, None])).sum(-1) <= cone.t, where=broken)
    for add_broken in model.lazy_rows:
        add_broken(model, values)
    return len(model.row_lower) > rows


def unfold_cones(model: Model) -> None:
    """Put linear rows in the cones' place, for a solver that we cannot give cuts (Ben-Tal and Nemirovski, 2001)."""
    for cone in model.cones:
        model.add(f"{cone.name}_norm", _norm(model, cone) <= cone.t)
    model.cones = ()


def _norm(model: Model, cone: Cone) -> Expr:
    """At least the norm of its terms, to a millionth each. Pairs of them are turned and folded on to an axis."""

    def size(value: Expr) -> Expr:
        absolute = model.variables(f"{cone.name}_size", np.inf, value.shape)
        model.add(f"{cone.name}_above", absolute >= value)
        model.add(f"{cone.name}_below", absolute >= -value)
        return absolute

    along = size(cone.xs[:, 0])
    for term in range(1, cone.xs.shape[1]):
        across = size(cone.xs[:, term])
        for angle in np.pi / 2 ** np.arange(2, _FOLDS + 2):
            turned = np.cos(angle) * along + np.sin(angle) * across
            across = size(np.cos(angle) * across - np.sin(angle) * along)
            along = model.short(f"{cone.name}_fold", turned)
    return along
