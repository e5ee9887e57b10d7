"""Each formulation's rule on one outage, written from its equations for `brute_force_rule`.

A rule gets an `Outage` and returns its alternatives, of which one must hold. Each is a list of linear forms that
may not be negative.
"""

from typing import NamedTuple

import numpy as np


class Outage(NamedTuple):
    """`one`, `p`, `reserve`, `ufls` and each survivor's `headroom` are linear forms; the others are numbers."""

    system: object
    survivors: list
    demand: float
    inertia: float
    gain: float
    one: np.ndarray
    p: np.ndarray
    reserve: np.ndarray
    ufls: np.ndarray
    headroom: dict

    def row(self, weights):
        w = weights
        return (w[0] + w[1] * self.inertia + w[2] * self.gain) * self.one + w[3] * self.p + w[4] * self.reserve

    def shared(self, power):
        units = self.system.units
        return [self.headroom[i] - units[i].gain_pu * units[i].rating_mva / self.gain * power for i in self.survivors]


def no_rule(o):
    return [[]]


def half_of_reserve(o):
    return [[o.ufls - o.p + 0.5 * o.reserve]]


def logistic(weights):
    return lambda o: [[o.reserve - o.p, o.row(weights)]]


def preventive_analytical(drop_hz):
    def rule(o):
        f0, top = o.system.nominal_hz, o.system.p_max_mw.max()
        squares = (2 * at * o.p - at * at * o.one for at in np.linspace(0, top, 600))
        linear = o.inertia * o.reserve + 0.01 * o.demand * 4.5 * f0 / 4 * o.p
        return [
            [o.reserve - o.p + 0.01 * o.demand / 2 * o.one, *(linear - f0 * 4.5 / (4 * drop_hz) * s for s in squares)]
        ]

    return rule


def corrective_analytical(drop_hz):
    def rule(o):
        critical = drop_hz / o.system.nominal_hz * np.sqrt(2 * o.inertia * o.gain / 8.26) * o.one
        return [[o.ufls - o.p + critical, *o.shared(critical)]]

    return rule


def tree(splits, leaves):
    def rule(o):
        (first, second), (small, large) = map(o.row, splits), map(o.row, leaves)
        cases = ([-first], 0 * o.one), ([first, -second], small), ([first, second], large)
        return [[*sides, o.ufls - leaf, leaf - o.ufls, *o.shared(o.p - o.ufls)] for sides, leaf in cases]

    return rule
