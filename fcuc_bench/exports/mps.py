"""A model as free-format MPS. OR-Tools' writer keeps six digits, which on a large fleet breaks the scorer's limits."""

from collections.abc import Iterator

import numpy as np

from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.system import System
from fcuc_bench.tables.solutions import island_variable


def mps_lines(model: Model, title: str, system: System) -> Iterator[str]:
    """Our rows have one side, or are equations, and our variables start at 0.

    Solvers disagree on the sign of an objective's constant. So a variable that is fixed at 1 carries it, and its name
    tells a solution's reader which island this is.
    """
    fixed = island_variable(system.fleet_hash)
    names, matrix, costs = model.labels(), model.matrix().tocsc(), model.costs().tolist()
    row_names = model.row_labels()
    kinds = np.where(model.row_lower == model.row_upper, "E", np.where(np.isfinite(model.row_upper), "L", "G"))
    yield f"NAME {title} FREE\nROWS\n N cost\n"
    yield from (f" {kind} {row}\n" for kind, row in zip(kinds, row_names, strict=True))
    yield "COLUMNS\n"
    rows, weights, whole = matrix.indices.tolist(), matrix.data.tolist(), False
    for j, name in enumerate(names):
        if model.integer[j] != whole:
            whole = not whole
            yield f" marker 'MARKER' '{'INTORG' if whole else 'INTEND'}'\n"
        yield f" {name} cost {costs[j]!r}\n"
        yield from (f" {name} {row_names[rows[k]]} {weights[k]!r}\n" for k in range(*matrix.indptr[j : j + 2]))
    yield " marker 'MARKER' 'INTEND'\n" * whole
    yield f" {fixed} cost {float(model.objective.constant)!r}\nRHS\n"
    sides = np.where(kinds == "L", model.row_upper, model.row_lower).tolist()
    yield from (f" rhs {row} {side!r}\n" for row, side in zip(row_names, sides, strict=True) if side)
    yield f"BOUNDS\n FX bound {fixed} 1.0\n"
    yield from (
        f" UP bound {name} {top!r}\n" for name, top in zip(names, model.upper.tolist(), strict=True) if top < np.inf
    )
    yield "ENDATA\n"
