"""A formulation's rule on one hour as a "program" of plain arrays, which a kernel can solve for any commitment.

The rule is called on each hour alone, and hours with equal programs share one. The programs also show what the searches
need to know of a user's rule: whether it is convex, whether it treats equal units alike, and the most that it can earn.

A program's columns begin with the "inputs": each unit's `on`, each unit's output, and the batteries' room, discharge
and charge. The rule's own variables follow.
"""

import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.constraints.storage import batteries_from_state
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.hour import Hour, apply_rule
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr, concatenate
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.commitments import interchangeable_classes
from fcuc_bench.physics.frequency import most_battery_room_mw

if TYPE_CHECKING:
    from fcuc_bench.baselines.solver.problem import Problem

# A variable with no upper bound is capped at this. One that reaches the cap is taken to be unbounded.
UNBOUNDED_CAP = 1e6


class Affine(NamedTuple):
    """Linear functions of the columns x, each weights @ x + constant, in compressed sparse row form.

    The terms of function k are those from `starts[k]` up to `starts[k + 1]`.
    """

    starts: Ints
    columns: Ints
    weights: Floats
    constant: Floats

    def evaluate(self, x: Floats) -> Floats:
        count = len(self.constant)
        function_of_term = np.arange(count).repeat(np.diff(self.starts))
        return np.asarray(np.bincount(function_of_term, self.weights * x[self.columns], count) + self.constant)


class Program(NamedTuple):
    """Minimise cost_eur @ x + constant_eur, for x from 0 to `upper`, with whole numbers where `integer`.

    Attributes:
        rows: The linear constraints. None of these functions may be negative.
        cones: Cone k is the functions from `cone_starts[k]`: its bound, and then the terms of its norm.
        ufls_mw: The UFLS by event. The cost includes its price.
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
    """The programs of a whole day.

    Attributes:
        distinct: Each different program, once.
        kind: Hour t has the program `distinct[kind[t]]`.
        least_eur: By hour, a bound below the rule's cost. It is 0 unless the rule can earn.
        symmetric: True if the rule treats equal units alike.
        sees_events: True if it reads `hour.events`.
        sees_battery_output: True if it depends on what the batteries give and take, and not only on their room.
    """

    distinct: list[Program]
    kind: Ints
    least_eur: Floats
    symmetric: bool
    sees_events: bool
    sees_battery_output: bool

    @property
    def is_empty(self) -> bool:
        """True if the rule adds no constraint, cost or UFLS in any hour."""
        return not any(
            len(program.rows.constant) or program.cost_eur.any() or program.ufls_mw.weights.any()
            for program in self.distinct
        )

    @property
    def convex(self) -> bool:
        """True if the rule has no integer variable."""
        return not any(program.integer.any() for program in self.distinct)


def programs_of(problem: "Problem") -> Programs:
    """Call the problem's rule on every hour, and return its programs."""
    distinct: list[Program] = []
    least_eur = []
    kind_of_digest: dict[bytes, int] = {}
    kind = np.zeros(problem.scenario.hours, np.int64)
    symmetric = True
    sees_events = False
    for t in range(problem.scenario.hours):
        hour = _hour_alone(problem, t)
        apply_rule(hour)
        # A cached property is among the instance's attributes once it has been read.
        sees_events |= "events" in vars(hour)
        program = _program_of(hour)
        digest = _digest(program)
        if digest not in kind_of_digest:
            kind_of_digest[digest] = len(distinct)
            distinct.append(program)
            least_eur.append(_least_cost_eur(hour, program))
            symmetric = symmetric and _is_symmetric(hour, program)
        kind[t] = kind_of_digest[digest]
    sees_battery_output = any(_uses_battery_output(problem.scenario.system, program) for program in distinct)
    return Programs(distinct, kind, np.array(least_eur)[kind], symmetric, sees_events, sees_battery_output)


def _input_count(system: System) -> int:
    return 2 * len(system.units) + 3 * len(system.batteries)


def _hour_alone(problem: "Problem", t: int) -> Hour:
    """Return hour t in a model of its own, whose only variables are two copies of the inputs.

    Even hours use the first copy and odd hours the second. That exposes a rule that keeps the last hour's variables.
    """
    system = problem.scenario.system
    unit_count = len(system.units)
    battery_upper_mw = (
        most_battery_room_mw(system),
        system.battery_column("power_mw"),
        system.battery_column("most_charge_mw"),
    )
    upper = np.concatenate([np.ones(unit_count), system.p_max_mw, *battery_upper_mw]).clip(1e-9)
    model = Model()
    inputs = model.variables("inputs", upper, (2, len(upper)))[[t % 2]]
    on = inputs[:, :unit_count]
    output_mw = inputs[:, unit_count : 2 * unit_count]
    batteries = batteries_from_state(inputs[:, 2 * unit_count :])
    return Hour(problem, model, Fleet(on, output_mw, as_expr(0.0), np.array([t]), batteries), 0, None)


def _program_of(hour: Hour) -> Program:
    """Return the program of an hour from `_hour_alone` to which the rule has been applied."""
    model = hour.model
    input_count = _input_count(hour.system)
    column_count = len(model.lower) - input_count
    # Each variable's column. The copy of the inputs that belongs to the hours before and after gets -1.
    column_of = np.arange(len(model.lower)) - input_count
    column_of[: 2 * input_count] = -1
    first_input = input_count * (hour.index % 2)
    column_of[first_input : first_input + input_count] = np.arange(input_count)

    def from_terms(function: Ints, variables: Ints, weights: Floats, constant: Floats) -> Affine:
        """Return the functions in which term k adds `weights[k]` times `variables[k]` to number `function[k]`."""
        used = weights != 0
        variables = variables[used]
        if (variables >= len(column_of)).any() or (column_of[variables] < 0).any():
            raise InputError(
                f"The rule '{hour.problem.formulation.name}' uses variables from another hour. A rule is on one hour "
                "alone; to link hours, add constraints to fb.build_model(day, method)."
            )
        places = function[used], column_of[variables]
        matrix = sparse.csr_array((weights[used], places), (len(constant), column_count))
        return Affine(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, constant)

    def from_expr(expr: Expr) -> Affine:
        function = np.arange(len(expr)).repeat(expr.weights.shape[-1])
        return from_terms(function, expr.variables.ravel(), expr.weights.ravel(), expr.constant.copy())

    # Each group of cones has the shape (cones, 1 + terms).
    cone_groups = [concatenate([group.t[:, None], group.xs], -1) for group in model.cones]
    cone_sizes = [group.shape[1] for group in cone_groups for _ in range(len(group))]
    cost = from_expr(_cost_eur(hour)[None])
    return Program(
        rows=from_terms(*model.as_inequalities()),
        cones=from_expr(concatenate([np.zeros(0), *(group.reshape(-1) for group in cone_groups)])),
        cone_starts=np.cumsum([0, *cone_sizes]),
        ufls_mw=from_expr(hour.charges.ufls_mw),
        cost_eur=np.bincount(cost.columns, cost.weights, column_count).astype(np.float64),
        constant_eur=float(cost.constant[0]),
        upper=model.upper[input_count:].copy(),
        integer=model.integer[input_count:].copy(),
    )


def _cost_eur(hour: Hour) -> Expr:
    """Return the price of what the rule has shed, plus what it has paid."""
    return (hour.problem.event_prices * hour.charges.ufls_mw).sum() + hour.charges.other_eur


def _digest(program: Program) -> bytes:
    """Return a hash of every array of a program."""
    arrays = [array for field in program for array in (field if isinstance(field, Affine) else [field])]
    return hashlib.sha256(b"|".join(np.asarray(array).tobytes() for array in arrays)).digest()


def _uses_battery_output(system: System, program: Program) -> bool:
    """True if the batteries' discharge or charge, which are the last inputs, appear anywhere in the program."""
    columns = np.arange(_input_count(system) - 2 * len(system.batteries), _input_count(system))
    in_functions = any(np.isin(part.columns, columns).any() for part in (program.rows, program.cones, program.ufls_mw))
    return in_functions or bool(program.cost_eur[columns].any())


def _least_cost_eur(hour: Hour, program: Program) -> float:
    """Return 0 if the rule's cost is never negative, and otherwise a bound below it from the linear relaxation."""
    earns = program.cost_eur < 0
    if program.constant_eur + program.cost_eur[earns] @ program.upper[earns] >= 0:
        return 0.0
    model = hour.model.as_lp(None)
    unbounded = np.isinf(model.upper)
    model.upper = model.upper.clip(max=UNBOUNDED_CAP)
    model.add("capacity", hour.output_mw <= hour.system.p_max_mw * hour.on)
    model.add_cost(_cost_eur(hour))
    result = optimise_with_cuts(model, Settings().start_budget())
    if result.values is not None and (result.values[unbounded & (model.costs() < 0)] > UNBOUNDED_CAP / 2).any():
        raise InputError(
            f"The rule '{hour.problem.formulation.name}' can earn without end in hour {hour.index + 1}. "
            "Bound the variables that have a negative cost."
        )
    return min(result.bound, 0.0)


def _is_symmetric(hour: Hour, program: Program) -> bool:
    """True if swapping any two equal units, in every array that is by unit or by event, leaves the program the same.

    Programs are compared by their values at a random point. A symmetric rule that this misses is only searched more
    slowly.
    """
    x = np.random.default_rng(0).uniform(1, 2, len(program.upper))
    fingerprint = _fingerprint(program, x)
    for first, *others in interchangeable_classes(hour.problem.scenario):
        for other in others:
            order = _swapped_columns(hour, first, other)
            if (program.upper != program.upper[order]).any() or (program.integer != program.integer[order]).any():
                return False
            if not np.allclose(fingerprint, _fingerprint(program, x[order]), rtol=1e-11, atol=1e-11):
                return False
    return True


def _fingerprint(program: Program, x: Floats) -> Floats:
    """Return the program's values at x, in a form that is the same in any order of constraints, cones and terms."""
    cone_values = program.cones.evaluate(x)
    starts = program.cone_starts[:-1]
    if len(starts):
        # The second part tells a cone's bound from its terms.
        cone_values = np.add.reduceat(cone_values**2, starts) + np.pi * cone_values[starts]
    totals = [program.cost_eur @ x, program.ufls_mw.evaluate(x).sum()]
    return np.concatenate([np.sort(program.rows.evaluate(x)), np.sort(cone_values), totals])


def _swapped_columns(hour: Hour, first: int, second: int) -> Ints:
    """Return the order of the program's columns with two units swapped.

    In the rule's own variables, any axis that is as long as the units or the events is taken to run over them.
    """
    unit_count = len(hour.system.units)
    input_count = _input_count(hour.system)
    order = np.arange(len(hour.model.lower) - input_count)
    # The inputs begin with each unit's `on`, and then each unit's output.
    for start in (0, unit_count):
        order[[start + first, start + second]] = start + second, start + first
    start = input_count
    # An entry of a group does not exist as a variable if its upper bound is 0.
    for _, exists in hour.model.groups[1:]:
        count = int(exists.sum())
        columns = np.full(exists.shape, -1)
        columns[exists] = start + np.arange(count)
        for axis, size in enumerate(exists.shape):
            if size in (unit_count, len(hour.system.events)):
                places = np.arange(size)
                places[[first, second]] = second, first
                columns = columns.take(places, axis)
        if (columns[exists] >= 0).all():
            order[start : start + count] = columns[exists]
        start += count
    return order
