"""A small modelling layer for mixed-integer linear programs.

An `Expr` is an array of linear expressions, which is indexed and broadcast as a NumPy array is. Comparing two gives an
array of constraints, which a `Model` collects:

    model = Model()
    output_mw = model.variables("output", p_max_mw, (hours, units))
    model.add("balance", output_mw.sum(1) == demand_mw)

OR-Tools' own expressions cost microseconds a term, which is more than the fast formulations take to solve. Users write
their formulations with `Expr` too, so whatever is not linear raises an InputError that says what to do instead.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Union

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.errors import InputError

Operand = Union["Expr", ArrayLike]
# Each group of variables or constraints: its name, and which entries of its array exist.
Groups = tuple[tuple[str, Bools], ...]

NOT_LINEAR = (
    "Constraints must be linear: variables may be added, and multiplied by numbers. For a maximum or an absolute "
    "value, take a new variable that is at least each case. For a square or a root, see hour.cone."
)
_NEGLIGIBLE_WEIGHT = 1e-11


def _not_linear(what: str) -> InputError:
    return InputError(f"{what} is not linear. {NOT_LINEAR}")


def _refusing_method(what: str) -> Callable[..., NoReturn]:
    """Return a method that only raises the error that `what` is not linear."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise _not_linear(what)

    return refuse


@dataclass(frozen=True, eq=False)
class Constraints:
    """An array of constraints, lower <= expr <= upper."""

    expr: "Expr"
    lower: float
    upper: float

    def __bool__(self) -> NoReturn:
        raise InputError(
            "A comparison of variables is a constraint, and not yet true or false. It cannot stand in an if, an and, "
            "max() or a chain such as a <= x <= b. Pass each comparison to hour.require."
        )


@dataclass(frozen=True, eq=False)
class Expr:
    """An array of linear expressions, each of which is constant + sum(weights * x[variables]).

    `constant` has the array's shape. `variables` and `weights` have one more axis, along which the terms lie. An entry
    with fewer terms than the others is padded with terms of weight 0.
    """

    variables: Ints
    weights: Floats
    constant: Floats

    # Makes NumPy leave `array * expr` to this class.
    __array_ufunc__ = None

    __pow__ = __rpow__ = _refusing_method("A power of a variable")
    __abs__ = _refusing_method("An absolute value")
    __rtruediv__ = _refusing_method("A division by a variable")
    max = min = clip = _refusing_method("A maximum or minimum of variables")
    __bool__ = __float__ = _refusing_method("A choice by a variable's value")
    __lt__ = __gt__ = __ne__ = _refusing_method("A max(), min() or comparison of variables other than <=, >= or ==")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _NUMPY_FUNCTIONS:
            known = ", ".join(sorted(supported.__name__ for supported in _NUMPY_FUNCTIONS))
            raise InputError(f"NumPy's {function.__name__} does not take variables; {known} do. {NOT_LINEAR}")
        return _NUMPY_FUNCTIONS[function](*args, **kwargs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def is_constant(self) -> bool:
        return not self.weights.any()

    @property
    def T(self) -> "Expr":
        axes = (*reversed(range(len(self.shape))), len(self.shape))
        return Expr(self.variables.transpose(axes), self.weights.transpose(axes), self.constant.T)

    def __len__(self) -> int:
        return len(self.constant)

    def __iter__(self) -> Iterator["Expr"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> "Expr":
        if isinstance(index, str):
            raise InputError(f"Variables go by place. For a unit's, use hour.system.unit_index({index!r}).")
        with_terms = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        return Expr(self.variables[with_terms], self.weights[with_terms], np.asarray(self.constant[index]))

    def reshape(self, *shape: Any) -> "Expr":
        constant = self.constant.reshape(*shape)
        with_terms = (*constant.shape, self.variables.shape[-1])
        return Expr(self.variables.reshape(with_terms), self.weights.reshape(with_terms), constant)

    def broadcast(self, shape: tuple[int, ...]) -> "Expr":
        with_terms = (*shape, self.variables.shape[-1])
        variables = np.broadcast_to(self.variables, with_terms)
        return Expr(variables, np.broadcast_to(self.weights, with_terms), np.broadcast_to(self.constant, shape))

    def compressed(self) -> "Expr":
        """Return the same expressions with as few terms of weight 0 as possible, which saves memory."""
        unused = self.weights == 0
        terms = (~unused).sum(axis=-1).max(initial=0)
        order = np.argsort(unused, axis=-1, kind="stable")[..., :terms]
        variables = np.take_along_axis(self.variables, order, -1)
        return Expr(variables, np.take_along_axis(self.weights, order, -1), self.constant)

    def __add__(self, other: Operand) -> "Expr":
        other = as_expr(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        left = self.broadcast(shape)
        right = other.broadcast(shape)
        variables = np.concatenate([left.variables, right.variables], -1)
        weights = np.concatenate([left.weights, right.weights], -1)
        return Expr(variables, weights, np.asarray(left.constant + right.constant))

    def __mul__(self, factor: Operand) -> "Expr":
        if isinstance(factor, Expr):
            if factor.is_constant:
                return self * factor.constant
            if self.is_constant:
                return factor * self.constant
            raise _not_linear("A product of variables")
        factor = np.asarray(factor, dtype=np.float64)
        expr = self.broadcast(np.broadcast_shapes(self.shape, factor.shape))
        return Expr(expr.variables, expr.weights * factor[..., None], np.asarray(expr.constant * factor))

    def __truediv__(self, divisor: ArrayLike) -> "Expr":
        if isinstance(divisor, Expr):
            raise _not_linear("A division by a variable")
        with np.errstate(divide="ignore", invalid="ignore"):
            return self * (1 / np.asarray(divisor, np.float64))

    def __neg__(self) -> "Expr":
        return self * -1

    def __matmul__(self, other: Operand) -> "Expr":
        other = as_expr(other)
        if self.shape[-1:] != other.shape[:1] or len(other.shape) > 2:
            raise ValueError(f"shapes {self.shape} and {other.shape} do not match for @")
        left = self[..., None, :] if len(other.shape) == 2 else self
        return (left * other.T).sum(-1)

    def __rmatmul__(self, other: ArrayLike) -> "Expr":
        return as_expr(other) @ self

    def __radd__(self, other: ArrayLike) -> "Expr":
        return self + other

    def __rmul__(self, factor: ArrayLike) -> "Expr":
        return self * factor

    def __sub__(self, other: Operand) -> "Expr":
        return self + as_expr(other) * -1

    def __rsub__(self, other: ArrayLike) -> "Expr":
        return self * -1 + other

    def __le__(self, other: Operand) -> Constraints:
        return Constraints(self - other, -np.inf, 0.0)

    def __ge__(self, other: Operand) -> Constraints:
        return Constraints(self - other, 0.0, np.inf)

    def __eq__(self, other: Operand) -> Constraints:  # type: ignore[override]
        return Constraints(self - other, 0.0, 0.0)

    def sum(self, axis: int | None = None) -> "Expr":
        """Return the sum along an axis, or of all entries."""
        if axis is None:
            return Expr(self.variables.ravel(), self.weights.ravel(), np.asarray(self.constant.sum()))
        axis = _from_front(axis, len(self.shape))
        constant = np.asarray(self.constant.sum(axis))
        with_terms = (*constant.shape, self.shape[axis] * self.variables.shape[-1])
        variables = np.moveaxis(self.variables, axis, -2).reshape(with_terms)
        return Expr(variables, np.moveaxis(self.weights, axis, -2).reshape(with_terms), constant)

    def sum_by(self, group: Ints, groups: int) -> "Expr":
        """Return the sums of the entries along the first axis that share a `group`, which must be sorted."""
        starts = np.searchsorted(group, np.arange(groups + 1))
        members = starts[:-1, None] + np.arange(np.diff(starts).max())
        return self._take_or_zero(members, members < starts[1:, None]).sum(1)

    def earlier(self, hours: ArrayLike) -> "Expr":
        """Return x[t - hours] for each t along the first axis, and 0 where that lies outside the array.

        If `hours` is an array, its axes come after the first.
        """
        source = np.subtract.outer(np.arange(self.shape[0]), np.asarray(hours))
        return self._take_or_zero(source, (source >= 0) & (source < self.shape[0]))

    def _take_or_zero(self, index: Ints, valid: Bools) -> "Expr":
        """Return self[index] where `valid`, and 0 elsewhere."""
        mask = valid.reshape(valid.shape + (1,) * (len(self.shape) - 1))
        return self[index * valid] * mask

    def value(self, solution: Floats) -> Floats:
        """Evaluate the expressions, given the values of all the model's variables."""
        return np.asarray(self.constant + (self.weights * solution[self.variables]).sum(axis=-1))


def as_expr(value: Operand) -> Expr:
    """Return numbers, or a list or an array that mixes numbers and expressions, as an `Expr`."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_expr(value.tolist())
    if isinstance(value, list | tuple) and any(isinstance(entry, Expr | list | tuple) for entry in value):
        return stack(value)
    constant = np.asarray(value, dtype=np.float64)
    return Expr(np.zeros((*constant.shape, 0), np.int64), np.zeros((*constant.shape, 0)), constant)


def concatenate(parts: Iterable[Any], axis: int = 0) -> Expr:
    """Join expressions or numbers along an existing axis."""
    exprs = [as_expr(part) for part in parts]
    axis = _from_front(axis, len(exprs[0].shape))
    terms = max(expr.variables.shape[-1] for expr in exprs)

    def pad_terms(array: Any) -> Any:
        return np.concatenate([array, np.zeros((*array.shape[:-1], terms - array.shape[-1]), array.dtype)], -1)

    return Expr(
        np.concatenate([pad_terms(expr.variables) for expr in exprs], axis),
        np.concatenate([pad_terms(expr.weights) for expr in exprs], axis),
        np.concatenate([expr.constant for expr in exprs], axis),
    )


def stack(parts: Iterable[Any], axis: int = 0) -> Expr:
    """Join expressions or numbers along a new axis. Unlike NumPy's `stack`, it broadcasts them first."""
    exprs = [as_expr(part) for part in parts]
    shape = np.broadcast_shapes(*(expr.shape for expr in exprs))
    leading_axes = [slice(None)] * _from_front(axis, len(shape) + 1)
    return concatenate((expr.broadcast(shape)[(*leading_axes, None)] for expr in exprs), axis)


def _from_front(axis: int, dimensions: int) -> int:
    """Return an axis counted from the front, since a negative one would count the axis of the terms too."""
    return range(dimensions)[axis]


def _where(condition: Any, if_true: Operand, if_false: Operand) -> Expr:
    if isinstance(condition, Expr | Constraints):
        raise _not_linear("A choice by a variable's value")
    mask = np.asarray(condition, np.bool_)
    return as_expr(if_true) * mask + as_expr(if_false) * ~mask


# The functions of NumPy that take an `Expr`, and what runs in their place.
_NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: Expr.sum,
    np.mean: lambda expr, axis=None: expr.sum(axis) / (expr.constant.size if axis is None else expr.shape[axis]),
    np.where: _where,
    np.dot: lambda a, b: as_expr(a) @ b,
    np.stack: stack,
    np.concatenate: concatenate,
    np.reshape: Expr.reshape,
    np.shape: lambda expr: expr.shape,
    np.delete: lambda expr, where: expr[np.delete(np.arange(len(expr)), where)],
}


class Cone(NamedTuple):
    """Second-order cone constraints: for each k, the Euclidean norm of xs[k, :] is at most t[k]."""

    name: str
    t: Expr
    xs: Expr


@dataclass
class Model:
    """Minimise `objective` subject to lower <= x <= upper and row_lower <= A @ x <= row_upper.

    `entries` holds the rows, columns and values of A, in a batch for each group of constraints. `cones` and lazy
    constraints are not in A: `optimise_with_cuts` enforces them. A lazy constraint is a function that is given a model
    and a solution, and adds the constraints that the solution violates.

    Methods replace the fields and never change them in place, so a shallow copy is an independent model.
    """

    lower: Floats = field(default_factory=lambda: np.empty(0))
    upper: Floats = field(default_factory=lambda: np.empty(0))
    integer: Bools = field(default_factory=lambda: np.empty(0, np.bool_))
    row_lower: Floats = field(default_factory=lambda: np.empty(0))
    row_upper: Floats = field(default_factory=lambda: np.empty(0))
    objective: Expr = field(default_factory=lambda: as_expr(0.0))
    entries: tuple[tuple[Ints, Ints, Floats], ...] = ((np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)),)
    groups: Groups = ()
    constraint_groups: Groups = ()
    cones: tuple[Cone, ...] = ()
    lazy_constraints: tuple[Callable[["Model", Floats], None], ...] = ()

    def variables(self, name: str, upper: ArrayLike, shape: tuple[int, ...], *, integer: bool = False) -> Expr:
        """Add and return an array of variables from 0 to `upper`. Where `upper` is 0, the entry is the constant 0."""
        upper = np.broadcast_to(np.asarray(upper, dtype=np.float64), shape)
        exists = np.asarray(upper > 0)
        count = exists.sum()
        ids = np.zeros(shape, np.int64)
        ids[exists] = len(self.lower) + np.arange(count)
        self.lower = np.append(self.lower, np.zeros(count))
        self.upper = np.append(self.upper, upper[exists])
        self.integer = np.append(self.integer, np.full(count, integer))
        self.groups += ((name, exists),)
        return Expr(ids[..., None], exists[..., None].astype(np.float64), np.zeros(shape))

    def add_sum_variable(self, name: str, value: Expr) -> Expr:
        """Add and return variables equal to a long, non-negative sum, so that constraints that use it stay sparse."""
        if value.is_constant:
            return value
        variable = self.variables(name, np.inf, value.shape)
        self.add(f"{name}_sum", variable == value)
        return variable

    def add(self, name: str, constraints: Constraints, where: ArrayLike = True) -> None:
        """Add those of an array of constraints for which `where` holds."""
        exists = np.broadcast_to(np.asarray(where, np.bool_), constraints.expr.shape)
        expr = constraints.expr[exists]
        row, term = (np.abs(expr.weights) > _NEGLIGIBLE_WEIGHT).nonzero()
        self.entries += ((len(self.row_lower) + row, expr.variables[row, term], expr.weights[row, term]),)
        self.row_lower = np.append(self.row_lower, constraints.lower - expr.constant)
        self.row_upper = np.append(self.row_upper, constraints.upper - expr.constant)
        self.constraint_groups += ((name, exists),)

    def add_if(self, name: str, binary: Expr, constraints: Constraints, where: ArrayLike = True) -> None:
        """Add constraints that need hold only where `binary` is 1, with the smallest big-M that the bounds allow."""
        expr = constraints.expr
        lowest, highest = self.range_of(expr)
        if constraints.upper == 0:
            self.add(f"{name}_max", expr <= highest.clip(0) * (1 - binary), np.asarray(where) & (highest > 0))
        if constraints.lower == 0:
            self.add(f"{name}_min", expr >= lowest.clip(max=0) * (1 - binary), np.asarray(where) & (lowest < 0))

    def add_cost(self, cost_eur: Operand) -> None:
        """Add the sum of all entries to the objective."""
        self.objective += as_expr(cost_eur).sum()

    def range_of(self, expr: Expr) -> tuple[Floats, Floats]:
        """Return the lowest and the highest value of each entry that the bounds of its variables allow."""
        # The extra 0 is for padding terms, which name variable 0 even in a model that has none.
        upper = np.append(self.upper, 0.0)[expr.variables]
        extreme = expr.weights * np.where(expr.weights != 0, upper, 0.0)
        return expr.constant + extreme.clip(max=0).sum(axis=-1), expr.constant + extreme.clip(0).sum(axis=-1)

    def with_fixed(self, variables: Expr, values: ArrayLike) -> "Model":
        """Return a copy in which these variables have these values."""
        other = copy.copy(self)
        other.add("fixed", variables == values)
        return other

    def as_lp(self, values: Floats | None) -> "Model":
        """Return a copy with no integers. They are fixed as in the solution `values`, or relaxed if that is None."""
        other = copy.copy(self)
        other.integer = np.zeros_like(self.integer)
        if values is not None:
            other.lower = np.where(self.integer, values.round(), self.lower)
            other.upper = np.where(self.integer, values.round(), self.upper)
        return other

    def variable_names(self) -> list[str]:
        """Return the name of each variable."""
        return _entry_names(self.groups)

    def constraint_names(self) -> list[str]:
        """Return the name of each constraint."""
        return _entry_names(self.constraint_groups)

    def matrix(self) -> sparse.coo_array:
        """Return A, with its entries sorted by row and then by column."""
        rows, columns, weights = (np.concatenate(batches) for batches in zip(*self.entries, strict=True))
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(len(self.row_lower), len(self.lower)))
        matrix.sum_duplicates()
        matrix.data[np.abs(matrix.data) <= _NEGLIGIBLE_WEIGHT] = 0
        matrix.eliminate_zeros()
        return matrix.tocoo()

    def costs(self) -> Floats:
        """Return each variable's coefficient in the objective."""
        costs = np.bincount(self.objective.variables, self.objective.weights, len(self.lower))
        return costs[: len(self.lower)].astype(np.float64)

    def as_inequalities(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the constraints as W @ x + constant >= 0: the rows, columns and values of W, and the constants."""
        matrix = self.matrix().tocsr()
        has_lower = np.isfinite(self.row_lower)
        has_upper = np.isfinite(self.row_upper)
        weights = sparse.vstack([matrix[has_lower], -matrix[has_upper]]).tocoo()
        constant = np.append(-self.row_lower[has_lower], self.row_upper[has_upper])
        return weights.row.astype(np.int64), weights.col.astype(np.int64), weights.data, constant

    def arrays(self, all_integer: bool = False) -> dict[str, Any]:
        """Return the model as plain arrays, which can be sent to the solver's process."""
        matrix = self.matrix()
        return {
            "variables": (self.lower, self.upper, self.integer | all_integer),
            "constraints": (self.row_lower, self.row_upper),
            "entries": (matrix.row, matrix.col, matrix.data),
            "costs": self.costs(),
            "offset": float(self.objective.constant),
        }


def _entry_names(groups: Groups) -> list[str]:
    """Name each entry by its group and its index from 1, as in `on_12_3`. A second group called `on` is `on.2`."""
    names = []
    uses = Counter[str]()
    for group, exists in groups:
        uses[group] += 1
        stem = group if uses[group] == 1 else f"{group}.{uses[group]}"
        names += ["_".join(map(str, [stem, *index])) for index in (np.argwhere(exists) + 1).tolist()]
    return names
