"""A rule on one hour as plain arrays, and what can be read off them.

The columns are each unit's `on`, each unit's output, the batteries' room, discharge and charge, and then the rule's
own variables.
"""

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.constraints.storage import given_batteries
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.hour import Hour, apply_rule
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr, concatenate
from fcuc_bench.errors import InputError
from fcuc_bench.model.commitments import equal_units
from fcuc_bench.physics.frequency import most_room_mw

if TYPE_CHECKING:
    from fcuc_bench.baselines.solver.problem import Problem

# A variable with no upper bound that reaches this is taken to have none.
BOUNDLESS = 1e6


class Affine(NamedTuple):
    """Sparse rows, each of which stands for weights @ x + constant."""

    starts: Ints
    columns: Ints
    weights: Floats
    constant: Floats

    def at(self, x: Floats) -> Floats:
        row = np.arange(len(self.constant)).repeat(np.diff(self.starts))
        return np.asarray(np.bincount(row, self.weights * x[self.columns], len(self.constant)) + self.constant)


class Program(NamedTuple):
    """No row may be negative. Cone k is the rows from `cone_starts[k]` of `cones`: its bound, and then its terms.

    The cost includes that of the UFLS, which is by event.
    """

    rows: Affine
    cones: Affine
    cone_starts: Ints
    ufls_mw: Affine
    cost_eur: Floats
    constant_eur: float
    upper: Floats
    integer: Bools


@dataclass(frozen=True, eq=False)
class Programs:
    """Hour t has `distinct[kind[t]]`, and cannot cost less than `least_eur[t]`."""

    distinct: list[Program]
    kind: Ints
    least_eur: Floats
    symmetric: bool
    sees_events: bool
    # Whether it depends on what the batteries give and take, and not only on their room.
    sees_battery_output: bool

    @property
    def is_empty(self) -> bool:
        return not any(
            len(own.rows.constant) or own.cost_eur.any() or own.ufls_mw.weights.any() for own in self.distinct
        )

    @property
    def convex(self) -> bool:
        return not any(program.integer.any() for program in self.distinct)


def programs_of(problem: "Problem") -> Programs:
    distinct: dict[bytes, tuple[int, Program, float]] = {}
    kinds, symmetric, sees_events = [], True, False
    for t in range(problem.scenario.hours):
        hour = _stated_alone(problem, t)
        program = _program(hour)
        sees_events |= "events" in vars(hour)
        if (key := _digest(program)) not in distinct:
            distinct[key] = len(distinct), program, _least_eur(hour, program)
            symmetric = symmetric and _is_symmetric(hour, program)
        kinds.append(distinct[key][0])
    _, programs, least_eur = zip(*distinct.values(), strict=True)
    output = np.arange(_given(hour) - 2 * len(hour.system.batteries), _given(hour))
    sees_output = any(_uses(program, output) for program in programs)
    return Programs(list(programs), np.array(kinds), np.array(least_eur)[kinds], symmetric, sees_events, sees_output)


def _uses(program: Program, columns: Ints) -> bool:
    in_rows = (np.isin(rows.columns, columns).any() for rows in (program.rows, program.cones, program.ufls_mw))
    return any(in_rows) or bool(program.cost_eur[columns].any())


def _given(hour: Hour) -> int:
    return 2 * len(hour.system.units) + 3 * len(hour.system.batteries)


def _stated_alone(problem: "Problem", t: int) -> Hour:
    """Odd and even hours use other variables of their models, so that one which was kept from the last hour shows."""
    system, model, count = problem.scenario.system, Model(), len(problem.scenario.system.units)
    powers_mw = most_room_mw(system), system.battery_column("power_mw"), system.battery_column("most_charge_mw")
    upper = np.concatenate([np.ones(count), system.p_max_mw, *powers_mw]).clip(1e-9)
    given = model.variables("given", upper, (2, len(upper)))[[t % 2]]
    batteries = given_batteries(given[:, 2 * count :])
    fleet = Fleet(given[:, :count], given[:, count : 2 * count], as_expr(0.0), np.array([t]), batteries)
    return apply_rule(Hour(problem, model, fleet, 0, None))


def _program(hour: Hour) -> Program:
    model, stated, given = hour.model, hour.stated, _given(hour)
    # Each variable's column, or -1 for those of the other hours.
    column = np.arange(len(model.lower)) - given
    column[: 2 * given] = np.roll(np.r_[:given, np.full(given, -1)], given * (hour.index % 2))

    def affine(row: Ints, variables: Ints, weights: Floats, constant: Floats) -> Affine:
        row, variables, weights = (part[weights != 0] for part in (row, variables, weights))
        if (variables >= len(column)).any() or (column[variables] < 0).any():
            raise InputError(
                f"The rule '{hour.problem.formulation.name}' uses variables from another hour. A rule is on one hour "
                "alone; to link hours, add rows to fb.build_model(day, method)."
            )
        matrix = sparse.csr_array((weights, (row, column[variables])), (len(constant), len(column) - given))
        return Affine(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, constant)

    def of(expr: Expr) -> Affine:
        row = np.arange(len(expr)).repeat(expr.weights.shape[-1])
        return affine(row, expr.variables.ravel(), expr.weights.ravel(), expr.constant.copy())

    cones = [concatenate([cone.t[:, None], cone.xs], -1) for cone in model.cones]
    cost = of(((hour.problem.event_prices * stated.ufls_mw).sum() + stated.other_eur)[None])
    return Program(
        rows=affine(*model.as_floors()),
        cones=of(concatenate([np.zeros(0), *(cone.reshape(-1) for cone in cones)])),
        cone_starts=np.cumsum([0, *(cone.shape[1] for cone in cones for _ in range(len(cone)))]),
        ufls_mw=of(stated.ufls_mw),
        cost_eur=np.bincount(cost.columns, cost.weights, len(column) - given).astype(np.float64),
        constant_eur=float(cost.constant[0]),
        upper=model.upper[given:].copy(),
        integer=model.integer[given:].copy(),
    )


def _digest(program: Program) -> bytes:
    parts = (np.asarray(leaf) for part in program for leaf in (part if isinstance(part, Affine) else [part]))
    return hashlib.sha256(b"|".join(part.tobytes() for part in parts)).digest()


def _least_eur(hour: Hour, program: Program) -> float:
    """0, unless the rule can earn. Then a linear program bounds what it can."""
    earning = program.cost_eur < 0
    if program.constant_eur + program.cost_eur[earning] @ program.upper[earning] >= 0:
        return 0.0
    model, stated = hour.model.linear(None), hour.stated
    unbounded, model.upper = np.isinf(model.upper), model.upper.clip(max=BOUNDLESS)
    model.add("capacity", hour.output_mw <= hour.system.p_max_mw * hour.on)
    model.pay((hour.problem.event_prices * stated.ufls_mw).sum() + stated.other_eur)
    found = optimise_with_cuts(model, Settings().start_budget())
    if found.values is not None and (found.values[unbounded & (model.costs() < 0)] > BOUNDLESS / 2).any():
        raise InputError(
            f"The rule '{hour.problem.formulation.name}' can earn without end in hour {hour.index + 1}. "
            "Bound the variables that have a negative cost."
        )
    return min(found.bound, 0.0)


def _is_symmetric(hour: Hour, program: Program) -> bool:
    """Whether swapping two equal units leaves the rows as they were, if each array by unit is swapped with them.

    Rows are compared by their values at a random point. A rule that this misses is only searched more slowly.
    """
    x = np.random.default_rng(0).uniform(1, 2, len(program.upper))
    usual = _signature(program, x)
    for members in equal_units(hour.problem.scenario):
        for other in members[1:]:
            order = _swapped_columns(hour, members[0], other)
            alike = (program.upper == program.upper[order]).all() and (program.integer == program.integer[order]).all()
            if not alike or not np.allclose(usual, _signature(program, x[order]), rtol=1e-11, atol=1e-11):
                return False
    return True


def _signature(program: Program, x: Floats) -> Floats:
    terms, starts = program.cones.at(x), program.cone_starts[:-1]
    cones = np.add.reduceat(terms**2, starts) + np.pi * terms[starts] if len(starts) else terms
    sums = [program.cost_eur @ x, program.ufls_mw.at(x).sum()]
    return np.concatenate([np.sort(program.rows.at(x)), np.sort(cones), sums])


def _swapped_columns(hour: Hour, first: int, second: int) -> Ints:
    count, given = len(hour.system.units), _given(hour)
    order = np.arange(len(hour.model.lower) - given)
    for start in (0, count):
        order[[start + first, start + second]] = start + second, start + first
    start = given
    for _, real in hour.model.groups[1:]:
        columns = np.full(real.shape, -1)
        columns[real] = start + np.arange(real.sum())
        for axis in (axis for axis, size in enumerate(real.shape) if size in (count, len(hour.system.events))):
            places = np.arange(real.shape[axis])
            places[[first, second]] = second, first
            columns = columns.take(places, axis)
        if (columns[real] >= 0).all():
            order[start : start + real.sum()] = columns[real]
        start += int(real.sum())
    return order
