"""Arrays of linear expressions that broadcast as NumPy's do.

OR-Tools' own expressions cost microseconds a term, which is more than the fast formulation takes to solve.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Union

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.support.arrays import Floats, Ints

Operand = Union["Expr", ArrayLike]


class Rows(NamedTuple):
    """lower <= expr <= upper"""

    expr: "Expr"
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Expr:
    """Each entry is constant + sum(weights * x[variables]); the terms lie along a last, hidden axis."""

    variables: Ints
    weights: Floats
    constant: Floats

    # Makes NumPy leave `array * expr` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def broadcast(self, shape: tuple[int, ...]) -> "Expr":
        terms = (*shape, self.variables.shape[-1])
        spread = np.broadcast_to
        return Expr(spread(self.variables, terms), spread(self.weights, terms), spread(self.constant, shape))

    def __getitem__(self, index: Any) -> "Expr":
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

    def __mul__(self, factor: ArrayLike) -> "Expr":
        factor = np.asarray(factor, dtype=np.float64)
        a = self.broadcast(np.broadcast_shapes(self.shape, factor.shape))
        return Expr(a.variables, a.weights * factor[..., None], np.asarray(a.constant * factor))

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
        axis %= len(self.shape)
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
    constant = np.asarray(value, dtype=np.float64)
    return Expr(np.zeros((*constant.shape, 0), np.int64), np.zeros((*constant.shape, 0)), constant)
