"""A linear model: variables, rows and an objective to minimise."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fcuc_bench.baselines.milp.expression import Expr, Operand, Rows, as_expr
from fcuc_bench.support.arrays import Bools, Floats, Ints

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
