"""A kernel that dispatches fixed commitments under any formulation that is given as a `Program`.

A program is one hour's constraints, W @ x + constant >= 0, with second-order cones and a linear cost. The entries of x
are, for N units: whether each is on (N), its output (N), the batteries' rooms, discharging and charging, and the
formulation's own variables. Here x has one more entry at its end, the shortfall of generation.

With the commitment fixed, that is a tiny MIP, and a day has thousands. Each is solved in three layers:

- x is written as an origin plus non-negative variables: the MW taken of each cost block, and the formulation's own. One
  with a negative cost counts down from its upper bound. So all zeros is the cheapest point.
- From there, the dual simplex method takes in one violated constraint at a time. A violated cone gives its tangent
  plane. The cost only rises, so it is a lower bound at every step.
- If an integer is left fractional, a depth-first branch and bound rounds it both ways.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.vectors import copy_into, dot
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.baselines.solver.dispatch.simplex import Basis, new_basis, pivot
from fcuc_bench.baselines.solver.programs import UNBOUNDED_CAP, Affine, Program
from fcuc_bench.model.unit import MAX_BLOCKS, running_cost_eur

SOLVED, INFEASIBLE, FAILED = range(3)
_TIGHT_TOLERANCE = 1e-7
_CONE_TOLERANCE = 2e-6
# A violation below this that no pivot can mend may be due to rounding, so it proves nothing.
_ROUNDING_VIOLATION = 1e-5
_MAX_DEPTH = 48


class KernelOptions(NamedTuple):
    """How hard the kernel tries, and what it may relax.

    Attributes:
        tolerance: By how much a constraint may be violated.
        max_nodes: Of the branch and bound. With 1, only the linear relaxation is solved.
        penalty_eur_per_mw: If positive, generation may fall short and the first battery's room may move either way, at
            this price.
        pivots_per_variable: The simplex method gives up after about so many.
    """

    tolerance: float = _TIGHT_TOLERANCE
    max_nodes: int = 1
    penalty_eur_per_mw: float = 0.0
    pivots_per_variable: int = 60


class KernelResults(NamedTuple):
    """A row for each commitment. The cost is infinite if it is INFEASIBLE, and only a lower bound if the kernel FAILED.

    `per_generation` and `per_room` are the slopes of the linear relaxation's cost, in EUR per MW. They give a plane
    below that cost wherever the method stopped.
    """

    status: Ints
    cost_eur: Floats
    per_generation: Floats
    per_room: Floats
    dispatch_mw: Floats
    ufls_mw: Floats


class _Variables(NamedTuple):
    """The simplex method's variables. x is `origin`, with sign[j] * value[j] added to entry[j] for each variable j."""

    entry: Ints
    sign: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    origin: Floats
    origin_eur: float


class _Mip(NamedTuple):
    """One commitment's MIP. Each of the program's constraints is multiplied by its entry of `scales`."""

    program: Program
    scales: Floats
    variables: _Variables
    units: int
    min_generation_mw: float
    max_generation_mw: float


class _Workspace(NamedTuple):
    """The arrays that the simplex method writes. It allocates none, which spares its loop Numba's reference counts.

    `gradient` is the violated constraint in terms of x, and `weights` in terms of the variables. `limit_slopes` has how
    each active constraint's limit moves with generation (row 0) and with the first battery's room (row 1).
    """

    x: Floats
    gradient: Floats
    weights: Floats
    limit_slopes: Floats


@kernel
def solve_programs(
    units: Records,
    program: Program,
    rows: Ints,
    boxes: Boxes,
    batteries_mw: Floats,
    options: KernelOptions,
    results: KernelResults,
) -> None:
    """Solve the program for these `rows` of `boxes` and `batteries_mw`, and write the same rows of `results`.

    A box has the range of each unit's output and of their sum. `batteries_mw` has the batteries' entries of x.
    """
    count = len(units)
    scales = _constraint_scales(program.rows, count)
    for row in rows:
        variables = _make_variables(units, program, boxes.low_mw[row], boxes.high_mw[row], batteries_mw[row], options)
        mip = _Mip(program, scales, variables, count, boxes.least_mw[row], boxes.most_mw[row])
        x = np.zeros(len(variables.origin))
        status, cost_eur, per_generation, per_room = _branch_and_bound(mip, options, x)
        results.status[row] = status
        results.cost_eur[row] = variables.origin_eur + cost_eur
        results.per_generation[row] = per_generation
        results.per_room[row] = per_room if batteries_mw.shape[1] else 0.0
        for i in range(count):
            results.dispatch_mw[row, i] = x[count + i]
        for event in range(results.ufls_mw.shape[1]):
            results.ufls_mw[row, event] = _row_value(program.ufls_mw, event, x)


@kernel
def _constraint_scales(constraints: Affine, units: int) -> Floats:
    """Return 1 over each constraint's largest weight on anything but the commitment, so that tolerances are in MW."""
    scales = np.ones(len(constraints.constant))
    for row in range(len(scales)):
        largest = 0.0
        for k in range(constraints.starts[row], constraints.starts[row + 1]):
            if constraints.columns[k] >= units:
                largest = max(largest, abs(constraints.weights[k]))
        scales[row] = 1 / largest if largest else 1.0
    return scales


@kernel
def _make_variables(
    units: Records, program: Program, low_mw: Floats, high_mw: Floats, batteries_mw: Floats, options: KernelOptions
) -> _Variables:
    """Return the variables for one commitment, in which a unit is on if its `high_mw` is positive."""
    count = len(units)
    room_entry = 2 * count
    shortfall_entry = len(program.upper)
    origin = np.zeros(shortfall_entry + 1)
    origin_eur = program.constant_eur
    table = np.empty((count * MAX_BLOCKS + shortfall_entry + 3, 4))
    size = 0
    for i in range(count):
        unit = units[i]
        if high_mw[i] > 0:
            origin[i] = 1.0
            origin[count + i] = low_mw[i]
            origin_eur += running_cost_eur(unit, low_mw[i])
            for block in range(unit.blocks):
                begin_mw = max(unit.block_end_mw[block - 1] if block else 0.0, low_mw[i])
                width_mw = min(unit.block_end_mw[block], high_mw[i]) - begin_mw
                eur_per_mw = unit.block_eur_per_mwh[block] + program.cost_eur[count + i]
                size = _append_variable(table, size, count + i, 1.0, eur_per_mw, width_mw)
    for k in range(len(batteries_mw)):
        origin[room_entry + k] = batteries_mw[k]
    for k in range(room_entry + len(batteries_mw), shortfall_entry):
        limit = np.floor(program.upper[k] + 1e-9) if program.integer[k] else program.upper[k]
        size = _append_variable(table, size, k, 1.0, program.cost_eur[k], limit)
    penalty = options.penalty_eur_per_mw
    if penalty > 0:
        if len(batteries_mw):
            size = _append_variable(table, size, room_entry, 1.0, penalty + program.cost_eur[room_entry], np.inf)
            size = _append_variable(table, size, room_entry, -1.0, penalty - program.cost_eur[room_entry], np.inf)
        size = _append_variable(table, size, shortfall_entry, 1.0, penalty, np.inf)
    for k in range(shortfall_entry):
        origin_eur += program.cost_eur[k] * origin[k]

    entry = np.empty(size, np.int64)
    sign = np.empty(size)
    cost = np.empty(size)
    upper = np.empty(size)
    for j in range(size):
        entry[j] = int(table[j, 0])
        sign[j] = table[j, 1]
        cost[j] = table[j, 2]
        upper[j] = table[j, 3]
        if cost[j] < 0:
            # Count it down from its upper bound.
            upper[j] = min(upper[j], UNBOUNDED_CAP)
            origin[entry[j]] += sign[j] * upper[j]
            origin_eur += cost[j] * upper[j]
            sign[j] = -sign[j]
            cost[j] = -cost[j]
    return _Variables(entry, sign, cost, np.zeros(size), upper, origin, origin_eur)


@kernel
def _append_variable(table: Floats, size: int, entry: int, sign: float, cost: float, upper: float) -> int:
    """Write a variable after the table's first `size` rows, unless it has no range, and return the new size."""
    if upper <= 1e-9:
        return size
    table[size, 0] = entry
    table[size, 1] = sign
    table[size, 2] = cost
    table[size, 3] = upper
    return size + 1


@kernel
def _branch_and_bound(mip: _Mip, options: KernelOptions, best_x: Floats) -> tuple[int, float, float, float]:
    """Write the optimum into `best_x`. Return the status, the cost above the origin's, and the relaxation's slopes.

    A child only adds a bound, so it begins from its parent's basis.
    """
    program = mip.program
    variables = mip.variables
    size = len(variables.cost)
    basis = new_basis(variables.cost)
    workspace = _Workspace(np.empty(len(best_x)), np.empty(len(best_x)), np.empty(size), np.zeros((2, size)))
    # The branches that wait, each as `_copy_node` writes it. Its last two rows are the lower and the upper bounds.
    may_branch = options.max_nodes > 1 and program.integer.any()
    waiting = np.empty((_MAX_DEPTH if may_branch else 0, size + 4, size))
    depth = 0
    best_eur = np.inf
    root_eur = per_generation = per_room = 0.0
    for node in range(options.max_nodes):
        status = _dual_simplex(mip, options, best_eur, basis, workspace)
        cost_eur = dot(variables.cost, basis.values)
        if node == 0:
            root_eur = cost_eur
            # With no battery there may be no such entry, and the slope is not used.
            room_entry = min(2 * mip.units, len(program.cost_eur) - 1)
            per_generation = dot(workspace.limit_slopes[0], basis.duals)
            per_room = dot(workspace.limit_slopes[1], basis.duals) + program.cost_eur[room_entry]
        if status == FAILED:
            break
        j = _most_fractional(program, variables, basis.values) if status == SOLVED else -1
        if j >= 0:
            if depth == len(waiting):
                break
            # Go on with the nearer integer, and let the other wait.
            value = basis.values[j]
            _copy_node(waiting[depth], basis, variables, True)
            if value % 1 > 0.5:
                variables.lower[j] = np.ceil(value)
                waiting[depth, size + 3, j] = np.floor(value)
            else:
                variables.upper[j] = np.floor(value)
                waiting[depth, size + 2, j] = np.ceil(value)
            depth += 1
            continue
        if status == SOLVED:
            best_eur = cost_eur
            copy_into(workspace.x, best_x)
        if depth == 0:
            return (SOLVED if best_eur < np.inf else INFEASIBLE), best_eur, per_generation, per_room
        depth -= 1
        _copy_node(waiting[depth], basis, variables, False)
    return FAILED, root_eur, per_generation, per_room


@kernel
def _copy_node(saved: Floats, basis: Basis, variables: _Variables, is_saving: bool) -> None:
    """Copy the basis's edges, values and duals and the variables' bounds into the rows of `saved`, or else back."""
    size = len(basis.values)
    last_rows = (basis.values, basis.duals, variables.lower, variables.upper)
    for k in range(size + 4):
        current = basis.edges[k] if k < size else last_rows[k - size]
        if is_saving:
            copy_into(current, saved[k])
        else:
            copy_into(saved[k], current)


@kernel
def _most_fractional(program: Program, variables: _Variables, values: Floats) -> int:
    """Return the integer variable that is farthest from a whole number, or -1 if all are whole."""
    farthest = -1
    max_distance = 1e-6
    for j in range(len(values)):
        entry = variables.entry[j]
        if entry < len(program.integer) and program.integer[entry]:
            distance = abs(values[j] - round(values[j]))
            if distance > max_distance:
                farthest = j
                max_distance = distance
    return farthest


@kernel
def _dual_simplex(mip: _Mip, options: KernelOptions, cutoff_eur: float, basis: Basis, workspace: _Workspace) -> int:
    """Solve the linear relaxation from this basis, and return the status. One that reaches the cutoff is INFEASIBLE.

    Bounds are checked first, and then the balance, the constraints and the cones.
    """
    program = mip.program
    variables = mip.variables
    size = len(basis.values)
    x, gradient, weights, limit_slopes = workspace
    for _ in range(options.pivots_per_variable * size + 20):
        if dot(variables.cost, basis.values) >= cutoff_eur - 1e-7:
            return INFEASIBLE
        copy_into(variables.origin, x)
        for j in range(size):
            x[variables.entry[j]] += variables.sign[j] * basis.values[j]
        gradient.fill(0.0)
        per_generation = 0.0
        violation = _bound_violation(program, variables, basis.values, options.tolerance, weights)
        if not violation:
            violation, per_generation = _balance_violation(
                x, mip.units, mip.min_generation_mw, mip.max_generation_mw, gradient
            )
            violation = violation or _constraint_violation(program.rows, mip.scales, x, options.tolerance, gradient)
            violation = violation or _cone_violation(program, x, max(options.tolerance, _CONE_TOLERANCE), gradient)
            if not violation:
                return SOLVED
            for j in range(size):
                weights[j] = variables.sign[j] * gradient[variables.entry[j]]
        replaced = pivot(basis, weights, violation)
        if replaced < 0:
            return INFEASIBLE if violation > _ROUNDING_VIOLATION else FAILED
        limit_slopes[0, replaced] = per_generation
        limit_slopes[1, replaced] = -gradient[2 * mip.units]
    return FAILED


@kernel
def _bound_violation(
    program: Program, variables: _Variables, values: Floats, tolerance: float, weights: Floats
) -> float:
    """Return the largest violation of a variable's bound, or 0, and write that bound as a constraint's `weights`."""
    largest = 0.0
    worst = -1
    sign = 0.0
    for j in range(len(values)):
        below = variables.lower[j] - values[j]
        above = values[j] - variables.upper[j]
        violation = max(below, above)
        if violation > max(largest, _TIGHT_TOLERANCE):
            # An integer gets no tolerance, as a big M would multiply it.
            entry = variables.entry[j] % len(program.integer)
            if violation > tolerance or program.integer[entry]:
                largest = violation
                worst = j
                sign = 1.0 if below > above else -1.0
    if largest:
        weights.fill(0.0)
        weights[worst] = sign
    return largest


@kernel
def _balance_violation(x: Floats, units: int, min_mw: float, max_mw: float, gradient: Floats) -> tuple[float, float]:
    """Return how far generation is outside its range, or 0, and 1 if it is too low. Write the `gradient` too."""
    total_mw = x[-1]
    for i in range(units, 2 * units):
        total_mw += x[i]
    short_mw = min_mw - total_mw
    violation_mw = max(short_mw, total_mw - max_mw)
    if violation_mw <= _TIGHT_TOLERANCE:
        return 0.0, 0.0
    gradient[-1] = 1.0 if short_mw > 0 else -1.0
    gradient[units : 2 * units].fill(gradient[-1])
    return violation_mw, 1.0 if short_mw > 0 else 0.0


@kernel
def _constraint_violation(constraints: Affine, scales: Floats, x: Floats, tolerance: float, gradient: Floats) -> float:
    """Return the largest scaled violation of a constraint, or 0, and add that constraint's weights to `gradient`."""
    largest = tolerance
    worst = -1
    for row in range(len(scales)):
        violation = -_row_value(constraints, row, x) * scales[row]
        if violation > largest:
            largest = violation
            worst = row
    if worst < 0:
        return 0.0
    _add_weights(constraints, worst, scales[worst], gradient)
    return largest


@kernel
def _cone_violation(program: Program, x: Floats, tolerance: float, gradient: Floats) -> float:
    """Return the largest violation of a cone, or 0, and add the weights of its tangent plane to `gradient`.

    Cone k is the rows of `cones` from `cone_starts[k]`: first its bound, and then the terms whose norm that limits.
    """
    cones = program.cones
    starts = program.cone_starts
    largest = tolerance
    worst = -1
    worst_norm = 0.0
    for k in range(len(starts) - 1):
        squares = 0.0
        for row in range(starts[k] + 1, starts[k + 1]):
            squares += _row_value(cones, row, x) ** 2
        norm = np.sqrt(squares)
        violation = norm - _row_value(cones, starts[k], x)
        if violation > largest:
            largest = violation
            worst = k
            worst_norm = norm
    if worst < 0:
        return 0.0
    _add_weights(cones, starts[worst], 1.0, gradient)
    for row in range(starts[worst] + 1, starts[worst + 1]):
        _add_weights(cones, row, -_row_value(cones, row, x) / max(worst_norm, 1e-12), gradient)
    return largest


@inlined
def _row_value(matrix: Affine, row: int, x: Floats) -> float:
    """Return weights @ x + constant for one row of a sparse matrix."""
    total: float = matrix.constant[row]
    for k in range(matrix.starts[row], matrix.starts[row + 1]):
        total += matrix.weights[k] * x[matrix.columns[k]]
    return total


@kernel
def _add_weights(matrix: Affine, row: int, factor: float, gradient: Floats) -> None:
    for k in range(matrix.starts[row], matrix.starts[row + 1]):
        gradient[matrix.columns[k]] += factor * matrix.weights[k]
