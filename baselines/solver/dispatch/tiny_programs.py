"""A kernel that solves a rule's program for fixed commitments: dual simplex, with cones by cuts and a branch and bound.

Its variables are the MW taken of each cost block, and the rule's own. One with a negative cost counts down from its
upper bound, so that all zeros is a start for the dual method. The cost then only rises, and is a bound at every step.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.vectors import copy_into, dot
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.baselines.solver.dispatch.simplex import Basis, new_basis, pivot
from fcuc_bench.baselines.solver.programs import BOUNDLESS, Affine, Program
from fcuc_bench.model.unit import MAX_BLOCKS, running_cost_eur

SOLVED, INFEASIBLE, FAILED = range(3)
_EXACT = 1e-7
_CONE_TOLERANCE = 2e-6
# A row that is broken by less than this, and cannot be mended, may owe that to rounding.
_DOUBTFUL = 1e-5
_DEEPEST = 48


class Options(NamedTuple):
    """Rows may be broken by `tolerance`. The first battery's room may move up and down, and generation may fall short.

    Those moves cost `short_eur_per_mw`; where that is 0, generation may not fall short. The method gives up after
    `pivots_each` for each variable.
    """

    tolerance: float = _EXACT
    nodes: int = 1
    room_up_mw: float = 0.0
    room_down_mw: float = 0.0
    short_eur_per_mw: float = 0.0
    pivots_each: int = 60


class Solved(NamedTuple):
    """By row. The cost is infinite where there is no solution, and only a lower bound where the kernel FAILED.

    The slopes are those of the relaxation, and give a plane below it wherever the method stopped.
    """

    status: Ints
    cost_eur: Floats
    per_generation: Floats
    per_room: Floats
    dispatch_mw: Floats
    ufls_mw: Floats


class _Variables(NamedTuple):
    """Each moves its `column` of x away from `origin`, by `sign` times its value. The last column is shortfall."""

    column: Ints
    sign: Floats
    cost: Floats
    least: Floats
    most: Floats
    origin: Floats
    origin_eur: float


@kernel
def solve_programs(
    units: Records,
    program: Program,
    rows: Ints,
    low_mw: Floats,
    high_mw: Floats,
    totals_mw: Floats,
    batteries_mw: Floats,
    options: Options,
    solved: Solved,
) -> None:
    """For these `rows` of the arrays. `totals_mw` has the least and the most generation.

    `batteries_mw` is their state, which begins with their room.
    """
    count = len(units)
    scales = _scales(program.rows, count)
    for row in rows:
        variables = _variables(units, program, low_mw[row], high_mw[row], batteries_mw[row], options)
        x, slopes = np.zeros(len(variables.origin)), np.zeros(2)
        status, cost_eur = _branch_and_bound(program, scales, count, variables, totals_mw[row], options, x, slopes)
        solved.status[row], solved.cost_eur[row] = status, variables.origin_eur + cost_eur
        solved.per_generation[row], solved.per_room[row] = slopes[0], slopes[1] * (batteries_mw.shape[1] > 0)
        for i in range(count):
            solved.dispatch_mw[row, i] = x[count + i]
        for event in range(solved.ufls_mw.shape[1]):
            solved.ufls_mw[row, event] = _value(program.ufls_mw, event, x)


@kernel
def _scales(rows: Affine, count: int) -> Floats:
    """Each row is measured by its largest weight on what can move, so that a tolerance is in MW."""
    scales = np.ones(len(rows.constant))
    for row in range(len(scales)):
        largest = 0.0
        for k in range(rows.starts[row], rows.starts[row + 1]):
            if rows.columns[k] >= count:
                largest = max(largest, abs(rows.weights[k]))
        scales[row] = 1 / largest if largest else 1.0
    return scales


@kernel
def _variables(
    units: Records, program: Program, low_mw: Floats, high_mw: Floats, batteries_mw: Floats, options: Options
) -> _Variables:
    count, columns = len(units), len(program.upper)
    room_column = 2 * count
    origin = np.zeros(columns + 1)
    table, size, origin_eur = np.empty((count * MAX_BLOCKS + columns + 3, 4)), 0, program.constant_eur
    for i in range(count):
        unit = units[i]
        if high_mw[i] > 0:
            origin[i], origin[count + i] = 1.0, low_mw[i]
            origin_eur += running_cost_eur(unit, low_mw[i])
            for block in range(unit.blocks):
                begin_mw = max(unit.block_end_mw[block - 1] if block else 0.0, low_mw[i])
                width_mw = min(unit.block_end_mw[block], high_mw[i]) - begin_mw
                price = unit.block_eur_per_mwh[block] + program.cost_eur[count + i]
                size = _added(table, size, count + i, 1.0, price, width_mw)
    for k in range(len(batteries_mw)):
        origin[room_column + k] = batteries_mw[k]
    for column in range(room_column + len(batteries_mw), columns):
        most = np.floor(program.upper[column] + 1e-9) if program.integer[column] else program.upper[column]
        size = _added(table, size, column, 1.0, program.cost_eur[column], most)
    if len(batteries_mw):
        own_eur = program.cost_eur[room_column]
        size = _added(table, size, room_column, 1.0, options.short_eur_per_mw + own_eur, options.room_up_mw)
        size = _added(table, size, room_column, -1.0, options.short_eur_per_mw - own_eur, options.room_down_mw)
    size = _added(table, size, columns, 1.0, options.short_eur_per_mw, np.inf if options.short_eur_per_mw else 0.0)
    for column in range(columns):
        origin_eur += program.cost_eur[column] * origin[column]
    column_of, sign, cost, most_of = np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        column_of[j], sign[j], cost[j], most_of[j] = int(table[j, 0]), table[j, 1], table[j, 2], table[j, 3]
        if cost[j] < 0:
            most_of[j] = min(most_of[j], BOUNDLESS)
            origin[column_of[j]] += sign[j] * most_of[j]
            origin_eur += cost[j] * most_of[j]
            sign[j], cost[j] = -sign[j], -cost[j]
    return _Variables(column_of, sign, cost, np.zeros(size), most_of, origin, origin_eur)


@kernel
def _added(table: Floats, size: int, column: int, sign: float, cost: float, most: float) -> int:
    """One more variable, unless it has no range. Returns how many there are."""
    if most <= 1e-9:
        return size
    table[size, 0], table[size, 1], table[size, 2], table[size, 3] = column, sign, cost, most
    return size + 1


@kernel
def _branch_and_bound(
    program: Program,
    scales: Floats,
    count: int,
    variables: _Variables,
    totals_mw: Floats,
    options: Options,
    best_x: Floats,
    slopes: Floats,
) -> tuple[int, float]:
    """Depth first. A child only adds a bound, so it begins from its parent's basis."""
    basis, x = new_basis(variables.cost), np.empty(len(best_x))
    size, moves = len(variables.cost), np.zeros((2, len(variables.cost)))
    # For each branch that waits: a basis's edges, then its values and duals, and the variables' least and most.
    waiting = np.empty((_DEEPEST if options.nodes > 1 and program.integer.any() else 0, size + 4, size))
    depth, best_eur, root_eur = 0, np.inf, 0.0
    for node in range(options.nodes):
        status = _simplex(program, scales, count, variables, totals_mw, options, best_eur, basis, x, moves)
        cost_eur = dot(variables.cost, basis.values)
        if node == 0:
            root_eur = cost_eur
            slopes[0] = dot(moves[0], basis.duals)
            slopes[1] = dot(moves[1], basis.duals) + program.cost_eur[min(2 * count, len(program.cost_eur) - 1)]
        if status == FAILED:
            break
        split = _most_fractional(program, variables, basis.values) if status == SOLVED else -1
        if split >= 0:
            if depth == len(waiting):
                break
            value = basis.values[split]
            _swap(waiting[depth], basis, variables, True)
            if value % 1 > 0.5:
                variables.least[split], waiting[depth, size + 3, split] = np.ceil(value), np.floor(value)
            else:
                variables.most[split], waiting[depth, size + 2, split] = np.floor(value), np.ceil(value)
            depth += 1
            continue
        if status == SOLVED:
            best_eur = cost_eur
            copy_into(x, best_x)
        if depth == 0:
            return (SOLVED if best_eur < np.inf else INFEASIBLE), best_eur
        depth -= 1
        _swap(waiting[depth], basis, variables, False)
    return FAILED, root_eur


@kernel
def _swap(saved: Floats, basis: Basis, variables: _Variables, saving: bool) -> None:
    size, parts = len(basis.values), (basis.values, basis.duals, variables.least, variables.most)
    for k in range(size + 4):
        own = basis.edges[k] if k < size else parts[k - size]
        copy_into(own if saving else saved[k], saved[k] if saving else own)


@kernel
def _most_fractional(program: Program, variables: _Variables, values: Floats) -> int:
    split, farthest = -1, 1e-6
    for j in range(len(values)):
        column = variables.column[j]
        if column < len(program.integer) and program.integer[column] and abs(values[j] - round(values[j])) > farthest:
            split, farthest = j, abs(values[j] - round(values[j]))
    return split


@kernel
def _simplex(
    program: Program,
    scales: Floats,
    count: int,
    variables: _Variables,
    totals_mw: Floats,
    options: Options,
    cutoff_eur: float,
    basis: Basis,
    x: Floats,
    moves: Floats,
) -> int:
    """Take in the most broken row, again and again. `moves` has how each row's limit moves with generation and room."""
    size, tolerance = len(basis.values), options.tolerance
    weights, gradient = np.empty(size), np.empty(len(x))
    for _ in range(options.pivots_each * size + 20):
        if dot(variables.cost, basis.values) >= cutoff_eur - 1e-7:
            return INFEASIBLE
        copy_into(variables.origin, x)
        for j in range(size):
            x[variables.column[j]] += variables.sign[j] * basis.values[j]
        gradient.fill(0.0)
        per_generation = 0.0
        broken = _broken_bound(program, variables, basis.values, tolerance, weights)
        if not broken:
            broken, per_generation = _broken_balance(x, count, totals_mw, gradient)
            broken = broken or _broken_row(program.rows, scales, x, tolerance, gradient)
            broken = broken or _broken_cone(program, x, max(tolerance, _CONE_TOLERANCE), gradient)
            if not broken:
                return SOLVED
            for j in range(size):
                weights[j] = variables.sign[j] * gradient[variables.column[j]]
        place = pivot(basis, weights, broken)
        if place < 0:
            return INFEASIBLE if broken > _DOUBTFUL else FAILED
        moves[0, place], moves[1, place] = per_generation, -gradient[2 * count]
    return FAILED


@kernel
def _broken_bound(program: Program, variables: _Variables, values: Floats, tolerance: float, weights: Floats) -> float:
    broken, which, sign = 0.0, -1, 0.0
    for j in range(len(values)):
        below, above = variables.least[j] - values[j], values[j] - variables.most[j]
        worst = max(below, above)
        # A big M would make much of an integer's tolerance.
        if worst > max(broken, _EXACT) and (
            worst > tolerance or program.integer[variables.column[j] % len(program.integer)]
        ):
            broken, which, sign = worst, j, 1.0 if below > above else -1.0
    if broken:
        weights.fill(0.0)
        weights[which] = sign
    return broken


@kernel
def _broken_balance(x: Floats, count: int, totals_mw: Floats, gradient: Floats) -> tuple[float, float]:
    total_mw = x[-1]
    for i in range(count, 2 * count):
        total_mw += x[i]
    short_mw, over_mw = totals_mw[0] - total_mw, total_mw - totals_mw[1]
    if max(short_mw, over_mw) <= _EXACT:
        return 0.0, 0.0
    gradient[-1] = 1.0 if short_mw > 0 else -1.0
    gradient[count : 2 * count].fill(gradient[-1])
    return max(short_mw, over_mw), 1.0 if short_mw > 0 else 0.0


@kernel
def _broken_row(rows: Affine, scales: Floats, x: Floats, tolerance: float, gradient: Floats) -> float:
    broken, which = tolerance, -1
    for row in range(len(scales)):
        short = -_value(rows, row, x) * scales[row]
        if short > broken:
            broken, which = short, row
    if which < 0:
        return 0.0
    _add_row(rows, which, scales[which], gradient)
    return broken


@kernel
def _broken_cone(program: Program, x: Floats, tolerance: float, gradient: Floats) -> float:
    cones, starts = program.cones, program.cone_starts
    broken, which, its_norm = tolerance, -1, 0.0
    for k in range(len(starts) - 1):
        squares = 0.0
        for row in range(starts[k] + 1, starts[k + 1]):
            squares += _value(cones, row, x) ** 2
        if np.sqrt(squares) - _value(cones, starts[k], x) > broken:
            broken, which, its_norm = np.sqrt(squares) - _value(cones, starts[k], x), k, np.sqrt(squares)
    if which < 0:
        return 0.0
    _add_row(cones, starts[which], 1.0, gradient)
    for row in range(starts[which] + 1, starts[which + 1]):
        _add_row(cones, row, -_value(cones, row, x) / max(its_norm, 1e-12), gradient)
    return broken


@inlined
def _value(rows: Affine, row: int, x: Floats) -> float:
    total: float = rows.constant[row]
    for k in range(rows.starts[row], rows.starts[row + 1]):
        total += rows.weights[k] * x[rows.columns[k]]
    return total


@kernel
def _add_row(rows: Affine, row: int, factor: float, gradient: Floats) -> None:
    for k in range(rows.starts[row], rows.starts[row + 1]):
        gradient[rows.columns[k]] += factor * rows.weights[k]
