"""The cheapest path through each set in each hour, with or without a battery's level beside the set."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.support.jit import kernel


class TransitionCosts(NamedTuple):
    """What a path pays beyond its columns: by hour, for each set and each start and stop. It begins at set `first`."""

    set_eur: Floats
    sizes: Ints
    start_eur: Floats
    stop_eur: Floats
    first: int


class Nodes(NamedTuple):
    """Each column has one cost."""

    cost_eur: Floats

    def through(self, hour: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
        """By hour and set. `place` is each column's set."""
        node_eur = np.full(transitions.set_eur.shape, np.inf)
        node_eur[hour, place] = self.cost_eur
        node_eur += transitions.set_eur
        return _through(node_eur, *transitions[1:])

    def along(self, columns: Ints) -> float:
        return float(self.cost_eur[columns].sum())


class Edges(NamedTuple):
    """Each column has a cost for each level before its hour and each after it. So have the first and last levels."""

    cost_eur: Floats
    first_eur: Floats
    last_eur: Floats

    def through(self, hour: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
        return _through_levels(self, np.searchsorted(hour, np.arange(len(transitions.set_eur) + 1)), place, transitions)

    def along(self, columns: Ints) -> float:
        value_eur = self.first_eur
        for cost_eur in self.cost_eur[columns]:
            value_eur = (value_eur[:, None] + cost_eur).min(axis=0)
        return float((value_eur + self.last_eur).min())


@kernel
def switch_sets(value_eur: Floats, sizes: Ints, up_eur: Floats, down_eur: Floats) -> None:
    """Let each set be reached from any other, one class at a time, at the cost of the units switched.

    Each pass takes the first axis and puts it last, so that its loops are long and run in vector registers.
    """
    before, after, unit = value_eur.copy(), np.empty(len(value_eur)), 0
    for size in sizes:
        rest = len(value_eur) // size
        if size == 2:
            off, on, up, down = before[:rest], before[rest:], up_eur[unit], down_eur[unit]
            for k in range(rest):
                after[2 * k], after[2 * k + 1] = _least(off[k], on[k] + down), _least(on[k], off[k] + up)
        else:
            for k in range(rest):
                best = after[k * size] = before[k]
                for count in range(1, size):
                    best = after[k * size + count] = _least(before[count * rest + k], best + up_eur[unit + count - 1])
                best = before[(size - 1) * rest + k]
                for count in range(size - 2, -1, -1):
                    best = _least(before[count * rest + k], best + down_eur[unit + count])
                    after[k * size + count] = _least(after[k * size + count], best)
        before, after, unit = after, before, unit + size - 1
    for k in range(len(value_eur)):
        value_eur[k] = before[k]


@kernel
def _least(a: float, b: float) -> float:
    """`min` looks for NaN, which is far slower."""
    return a if a < b else b


@kernel
def _through(node_eur: Floats, sizes: Ints, start_eur: Floats, stop_eur: Floats, first: int) -> Floats:
    """The cost of the best path through each set in each hour."""
    hours, sets = node_eur.shape
    through_eur, value_eur = np.empty((hours, sets)), np.full(sets, np.inf)
    value_eur[first] = 0.0
    for t in range(hours):
        switch_sets(value_eur, sizes, start_eur[t], stop_eur[t])
        for k in range(sets):
            through_eur[t, k] = value_eur[k] = value_eur[k] + node_eur[t, k]
    value_eur.fill(0.0)
    for t in range(hours - 1, -1, -1):
        for k in range(sets):
            through_eur[t, k] += value_eur[k]
            value_eur[k] += node_eur[t, k]
        switch_sets(value_eur, sizes, stop_eur[t], start_eur[t])
    return through_eur


@kernel
def _through_levels(edges: Edges, bounds: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
    """The same with levels. The columns of hour t are those from `bounds[t]` to `bounds[t + 1]`."""
    (hours, sets), levels = transitions.set_eur.shape, len(edges.first_eur)
    through_eur, after_eur = np.full((hours, sets), np.inf), np.full((len(place), levels), np.inf)
    value_eur = np.full((levels, sets), np.inf)
    value_eur[:, transitions.first] = edges.first_eur
    for t in range(hours):
        for j in range(levels):
            switch_sets(value_eur[j], transitions.sizes, transitions.start_eur[t], transitions.stop_eur[t])
        for c in range(bounds[t], bounds[t + 1]):
            for j in range(levels):
                before_eur = value_eur[j, place[c]] + transitions.set_eur[t, place[c]]
                for k in range(levels):
                    after_eur[c, k] = _least(after_eur[c, k], before_eur + edges.cost_eur[c, j, k])
        value_eur.fill(np.inf)
        for c in range(bounds[t], bounds[t + 1]):
            value_eur[:, place[c]] = after_eur[c]
    for j in range(levels):
        value_eur[j].fill(edges.last_eur[j])
    for t in range(hours - 1, -1, -1):
        rest_eur = value_eur[:, place[bounds[t] : bounds[t + 1]]].T.copy()
        value_eur.fill(np.inf)
        for c in range(bounds[t], bounds[t + 1]):
            ahead_eur = rest_eur[c - bounds[t]]
            for j in range(levels):
                best_eur = np.inf
                for k in range(levels):
                    best_eur = _least(best_eur, edges.cost_eur[c, j, k] + ahead_eur[k])
                value_eur[j, place[c]] = best_eur + transitions.set_eur[t, place[c]]
                through_eur[t, place[c]] = _least(through_eur[t, place[c]], after_eur[c, j] + ahead_eur[j])
        for j in range(levels):
            switch_sets(value_eur[j], transitions.sizes, transitions.stop_eur[t], transitions.start_eur[t])
    return through_eur
