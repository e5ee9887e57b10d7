"""A linear model: arrays of linear expressions that broadcast as NumPy's do, constraints and an objective."""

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

# Arrays of linear expressions that broadcast as NumPy's do. OR-Tools' own expressions cost microseconds a term, which
# is more than the fast formulation takes to solve.

Operand = Union["Expr", ArrayLike]

NOT_LINEAR = (
    "Rows must be linear: variables may be added, and multiplied by numbers. For a maximum or an absolute value, take "
    "a new variable that is at least each case. For a square or a root, see hour.cone."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= expr <= upper"""

    expr: "Expr"
    lower: float
    upper: float

    def __bool__(self) -> NoReturn:
        raise InputError(
            "A comparison of variables is a row, and not yet true or false. It cannot stand in an if, an and, max() or "
            "a chain such as a <= x <= b. Pass each comparison to hour.require."
        )


def _refused(what: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise InputError(f"{what} is not linear. {NOT_LINEAR}")

    return refuse


@dataclass(frozen=True, eq=False)
class Expr:
    """Each entry is constant + sum(weights * x[variables]); the terms lie along a last, hidden axis."""

    variables: Ints
    weights: Floats
    constant: Floats

    # Makes NumPy leave `array * expr` to this class.
    __array_ufunc__ = None

    __pow__ = __rpow__ = _refused("A power of a variable")
    __abs__ = _refused("An absolute value")
    __rtruediv__ = _refused("A division by a variable")
    max = min = clip = _refused("A maximum or minimum of variables")
    __bool__ = __float__ = _refused("A choice by a variable's value")
    __lt__ = __gt__ = __ne__ = _refused("A max(), min() or comparison of variables other than <=, >= or ==")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _FOR_NUMPY:
            known = ", ".join(sorted(own.__name__ for own in _FOR_NUMPY))
            raise InputError(f"NumPy's {function.__name__} does not take variables; {known} do. {NOT_LINEAR}")
        return _FOR_NUMPY[function](*args, **kwargs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def T(self) -> "Expr":
        axes = (*reversed(range(len(self.shape))), len(self.shape))
        return Expr(self.variables.transpose(axes), self.weights.transpose(axes), self.constant.T)

    def __len__(self) -> int:
        return len(self.constant)

    def __iter__(self) -> Iterator["Expr"]:
        return (self[k] for k in range(len(self)))

    def reshape(self, *shape: Any) -> "Expr":
        constant = self.constant.reshape(*shape)
        terms = (*constant.shape, self.variables.shape[-1])
        return Expr(self.variables.reshape(terms), self.weights.reshape(terms), constant)

    def compressed(self) -> "Expr":
        """The same, with as few terms of no weight as can be."""
        unused = self.weights == 0
        order = np.argsort(unused, axis=-1, kind="stable")[..., : (~unused).sum(axis=-1).max(initial=0)]
        variables = np.take_along_axis(self.variables, order, -1)
        return Expr(variables, np.take_along_axis(self.weights, order, -1), self.constant)

    def broadcast(self, shape: tuple[int, ...]) -> "Expr":
        terms = (*shape, self.variables.shape[-1])
        spread = np.broadcast_to
        return Expr(spread(self.variables, terms), spread(self.weights, terms), spread(self.constant, shape))

    def __getitem__(self, index: Any) -> "Expr":
        if isinstance(index, str):
            raise InputError(f"Variables go by place. For a unit's, use hour.system.unit_index({index!r}).")
        terms = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        return Expr(self.variables[terms], self.weights[terms], np.asarray(self.constant[index]))

    def __add__(self, other: Operand) -> "Expr":
        other = as_expr(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        a, b = self.broadcast(shape), other.broadcast(shape)
        variables, weights = (
            np.concatenate([a.variables, b.variables], -1),
            np.concatenate([a.weights, b.weights], -1),
        )
        return Expr(variables, weights, np.asarray(a.constant + b.constant))

    def __mul__(self, factor: Operand) -> "Expr":
        if isinstance(factor, Expr):
            if self.weights.any() and factor.weights.any():
                _refused("A product of variables")()
            return factor * self.constant if factor.weights.any() else self * factor.constant
        factor = np.asarray(factor, dtype=np.float64)
        a = self.broadcast(np.broadcast_shapes(self.shape, factor.shape))
        return Expr(a.variables, a.weights * factor[..., None], np.asarray(a.constant * factor))

    def __truediv__(self, divisor: ArrayLike) -> "Expr":
        if isinstance(divisor, Expr):
            self.__rtruediv__()
        with np.errstate(divide="ignore", invalid="ignore"):
            return self * (1 / np.asarray(divisor, np.float64))

    def __neg__(self) -> "Expr":
        return self * -1

    def __matmul__(self, other: Operand) -> "Expr":
        other = as_expr(other)
        if self.shape[-1:] != other.shape[:1] or len(other.shape) > 2:
            raise ValueError(f"shapes {self.shape} and {other.shape} do not match for @")
        return ((self[..., None, :] if len(other.shape) == 2 else self) * other.T).sum(-1)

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

    def __le__(self, other: Operand) -> Rows:
        return Rows(self - other, -np.inf, 0.0)

    def __ge__(self, other: Operand) -> Rows:
        return Rows(self - other, 0.0, np.inf)

    def __eq__(self, other: Operand) -> Rows:  # type: ignore[override]
        return Rows(self - other, 0.0, 0.0)

    def sum(self, axis: int | None = None) -> "Expr":
        if axis is None:
            return Expr(self.variables.ravel(), self.weights.ravel(), np.asarray(self.constant.sum()))
        axis = range(len(self.shape))[axis]
        constant = np.asarray(self.constant.sum(axis))
        terms = (*constant.shape, self.shape[axis] * self.variables.shape[-1])
        variables, weights = (np.moveaxis(part, axis, -2).reshape(terms) for part in (self.variables, self.weights))
        return Expr(variables, weights, constant)

    def earlier(self, hours: ArrayLike) -> "Expr":
        """The entry `hours` before each one along the first axis, and zero outside it.

        An array of `hours` adds its axes after the first.
        """
        source = np.subtract.outer(np.arange(self.shape[0]), np.asarray(hours))
        inside = (source >= 0) & (source < self.shape[0])
        shifted: Expr = self[source * inside] * inside.reshape(inside.shape + (1,) * (len(self.shape) - 1))
        return shifted

    def sum_by(self, group: Ints, groups: int) -> "Expr":
        """Add up the entries along the first axis that share a `group`, which must be sorted."""
        bounds = np.searchsorted(group, np.arange(groups + 1))
        source = bounds[:-1, None] + np.arange(np.diff(bounds).max())
        inside = source < bounds[1:, None]
        return (self[source * inside] * inside.reshape(inside.shape + (1,) * (len(self.shape) - 1))).sum(1)

    def value(self, solution: Floats) -> Floats:
        return np.asarray(self.constant + (self.weights * solution[self.variables]).sum(axis=-1))


def as_expr(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_expr(value.tolist())
    if isinstance(value, list | tuple) and any(isinstance(entry, Expr | list | tuple) for entry in value):
        return stack(value)
    constant = np.asarray(value, dtype=np.float64)
    return Expr(np.zeros((*constant.shape, 0), np.int64), np.zeros((*constant.shape, 0)), constant)


def concatenate(parts: Iterable[Any], axis: int = 0) -> Expr:
    exprs = [as_expr(part) for part in parts]
    axis, terms = range(len(exprs[0].shape))[axis], max(expr.variables.shape[-1] for expr in exprs)

    def padded(part: Any) -> Any:
        return np.concatenate([part, np.zeros((*part.shape[:-1], terms - part.shape[-1]), part.dtype)], -1)

    return Expr(
        np.concatenate([padded(expr.variables) for expr in exprs], axis),
        np.concatenate([padded(expr.weights) for expr in exprs], axis),
        np.concatenate([expr.constant for expr in exprs], axis),
    )


def stack(parts: Iterable[Any], axis: int = 0) -> Expr:
    """Unlike NumPy's, it broadcasts its parts first."""
    exprs = [as_expr(part) for part in parts]
    shape = np.broadcast_shapes(*(expr.shape for expr in exprs))
    new_axis = (*[slice(None)] * range(len(shape) + 1)[axis], None)
    return concatenate((expr.broadcast(shape)[new_axis] for expr in exprs), axis)


def _mask(condition: Any) -> Any:
    if isinstance(condition, Expr | Rows):
        _refused("A choice by a variable's value")()
    return np.asarray(condition, np.bool_)


_FOR_NUMPY: dict[Any, Callable[..., Any]] = {
    np.sum: Expr.sum,
    np.mean: lambda expr, axis=None: expr.sum(axis) / (expr.constant.size if axis is None else expr.shape[axis]),
    np.where: lambda mask, a, b: as_expr(a) * _mask(mask) + as_expr(b) * ~_mask(mask),
    np.dot: lambda a, b: as_expr(a) @ b,
    np.stack: stack,
    np.concatenate: concatenate,
    np.reshape: Expr.reshape,
    np.shape: lambda expr: expr.shape,
    np.delete: lambda expr, where: expr[np.delete(np.arange(len(expr)), where)],
}


# A linear model: variables, rows and an objective to minimise.

_NEGLIGIBLE = 1e-11


class Cone(NamedTuple):
    """For each row, the norm of `xs` is at most `t`."""

    name: str
    t: Expr
    xs: Expr


Groups = tuple[tuple[str, Bools], ...]


@dataclass
class Model:
    """Variables and rows come in named groups. `cuts.optimise_with_cuts` keeps the `cones` and `lazy_rows`.

    Each of the `lazy_rows` adds to a model those of its rows that a solution breaks.
    """

    lower: Floats = field(default_factory=lambda: np.empty(0))
    upper: Floats = field(default_factory=lambda: np.empty(0))
    integer: Bools = field(default_factory=lambda: np.empty(0, np.bool_))
    row_lower: Floats = field(default_factory=lambda: np.empty(0))
    row_upper: Floats = field(default_factory=lambda: np.empty(0))
    objective: Expr = field(default_factory=lambda: as_expr(0.0))
    entries: tuple[tuple[Ints, Ints, Floats], ...] = ((np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)),)
    groups: Groups = ()
    row_groups: Groups = ()
    cones: tuple[Cone, ...] = ()
    lazy_rows: tuple[Callable[["Model", Floats], None], ...] = ()

    def variables(self, name: str, upper: ArrayLike, shape: tuple[int, ...], *, integer: bool = False) -> Expr:
        """Variables from 0 to `upper`. Where that is 0, no variable is made."""
        upper = np.broadcast_to(np.asarray(upper, dtype=np.float64), shape)
        real = np.asarray(upper > 0)
        ids = np.zeros(shape, np.int64)
        ids[real] = len(self.lower) + np.arange(real.sum())
        self.lower = np.append(self.lower, np.zeros(real.sum()))
        self.upper = np.append(self.upper, upper[real])
        self.integer = np.append(self.integer, np.full(real.sum(), integer))
        self.groups += ((name, real),)
        return Expr(ids[..., None], real[..., None].astype(np.float64), np.zeros(shape))

    def labels(self) -> list[str]:
        return _labels(self.groups)

    def row_labels(self) -> list[str]:
        return _labels(self.row_groups)

    def short(self, name: str, value: Expr) -> Expr:
        """A variable for a long, non-negative sum, so that the rows that use it stay short."""
        if not value.weights.any():
            return value
        short = self.variables(name, np.inf, value.shape)
        self.add(f"{name}_sum", short == value)
        return short

    def add(self, name: str, rows: Rows, where: ArrayLike = True) -> None:
        """Add the rows for which `where` holds."""
        real = np.broadcast_to(np.asarray(where, np.bool_), rows.expr.shape)
        expr = rows.expr[real]
        ids = len(self.row_lower) + np.arange(len(expr.constant))
        row, term = (np.abs(expr.weights) > _NEGLIGIBLE).nonzero()
        self.entries += ((ids[row], expr.variables[row, term], expr.weights[row, term]),)
        self.row_lower = np.append(self.row_lower, rows.lower - expr.constant)
        self.row_upper = np.append(self.row_upper, rows.upper - expr.constant)
        self.row_groups += ((name, real),)

    def add_if(self, name: str, binary: Expr, rows: Rows, where: ArrayLike = True) -> None:
        """Add rows that need hold only where `binary` is 1, with the least big-M that the bounds allow."""
        least, most = self.range_of(rows.expr)
        if rows.upper == 0:
            self.add(f"{name}_max", rows.expr <= most.clip(0) * (1 - binary), np.asarray(where) & (most > 0))
        if rows.lower == 0:
            self.add(f"{name}_min", rows.expr >= least.clip(max=0) * (1 - binary), np.asarray(where) & (least < 0))

    def range_of(self, expr: Expr) -> tuple[Floats, Floats]:
        """The least and the most that an expression of bounded variables can be, term by term."""
        reach = expr.weights * np.where(expr.weights != 0, np.append(self.upper, 0.0)[expr.variables], 0.0)
        return expr.constant + reach.clip(max=0).sum(axis=-1), expr.constant + reach.clip(0).sum(axis=-1)

    def pay(self, cost_eur: Operand) -> None:
        """Add every entry to the objective."""
        self.objective += as_expr(cost_eur).sum()

    def fixed(self, variables: Expr, values: ArrayLike) -> "Model":
        """A copy in which these plain variables have these values."""
        other = copy.copy(self)
        other.add("fixed", variables == values)
        return other

    def linear(self, values: Floats | None) -> "Model":
        """A copy in which the integers are fixed at these values, or else may be fractions."""
        other = copy.copy(self)
        other.integer = np.zeros_like(self.integer)
        if values is not None:
            other.lower, other.upper = (np.where(self.integer, values.round(), end) for end in (self.lower, self.upper))
        return other

    def as_floors(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The rows as weights @ x + constant >= 0: each term's row, variable and weight, and then the constants."""
        matrix, floored, capped = self.matrix().tocsr(), np.isfinite(self.row_lower), np.isfinite(self.row_upper)
        both = sparse.vstack([matrix[floored], -matrix[capped]]).tocoo()
        constant = np.append(-self.row_lower[floored], self.row_upper[capped])
        return both.row.astype(np.int64), both.col.astype(np.int64), both.data, constant

    def matrix(self) -> sparse.coo_array:
        """The rows' coefficients, sorted by row and then by variable."""
        rows, variables, weights = (np.concatenate(part) for part in zip(*self.entries, strict=True))
        matrix = sparse.csr_array((weights, (rows, variables)), shape=(len(self.row_lower), len(self.lower)))
        matrix.sum_duplicates()
        matrix.data[np.abs(matrix.data) <= _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        return matrix.tocoo()

    def costs(self) -> Floats:
        costs = np.bincount(self.objective.variables, self.objective.weights, len(self.lower))
        return costs[: len(self.lower)].astype(np.float64)

    def arrays(self, whole: bool = False) -> dict[str, Any]:
        """The model as plain arrays, for another process. If `whole`, every variable is an integer."""
        matrix = self.matrix()
        return {
            "variables": (self.lower, self.upper, self.integer | whole),
            "rows": (self.row_lower, self.row_upper),
            "entries": (matrix.row, matrix.col, matrix.data),
            "costs": self.costs(),
            "offset": float(self.objective.constant),
        }


def _labels(groups: Groups) -> list[str]:
    """Each one's group and its place in it, counted from 1: `on_12_3`. A second group of one name is `on.2`."""
    labels, seen = [], Counter[str]()
    for name, real in groups:
        seen[name] += 1
        stem = name if seen[name] == 1 else f"{name}.{seen[name]}"
        labels += ["_".join(map(str, [stem, *at])) for at in (np.argwhere(real) + 1).tolist()]
    return labels
