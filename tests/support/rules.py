"""Each formulation's constraints on one outage, written from its equations for `brute_force_rule`.

A rule gets an `Outage` and returns its alternatives, of which one must hold. Each alternative is a list of linear forms
that may not be negative. A linear form is an array: a weight for each variable, and last a constant.
"""

from typing import NamedTuple

import numpy as np


class Outage(NamedTuple):
    """The loss of one unit. `inertia` (MW s) and `gain` (MW) are the survivors' H and K, and `demand` is in MW.

    These are linear forms: the constant `one`, and in MW the lost power `p`, the survivors' `reserve`, the `ufls` that
    is paid for, and each survivor's `headroom`.
    """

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

    def plane(self, weights):
        """Return the linear form with these weights of (1, H, K, p, R)."""
        constant, per_inertia, per_gain, per_loss, per_reserve = weights
        intercept = constant + per_inertia * self.inertia + per_gain * self.gain
        return intercept * self.one + per_loss * self.p + per_reserve * self.reserve

    def headroom_beyond_share(self, power):
        """Return each survivor's headroom less its share of `power`, when governors share that by their gains."""
        units = self.system.units
        return [self.headroom[i] - units[i].gain_pu * units[i].rating_mva / self.gain * power for i in self.survivors]


def no_rule(outage):
    return [[]]


def half_of_reserve(outage):
    """UFLS >= p - R / 2"""
    return [[outage.ufls - outage.p + 0.5 * outage.reserve]]


def logistic(weights):
    """Return the rule of static reserve and a plane that may not be negative."""
    return lambda outage: [[outage.reserve - outage.p, outage.plane(weights)]]


def preventive_analytical(drop_hz):
    """Return the rule H R + D d T f0 p / 4 >= f0 T p² / (4 Δ) and R >= p - D d / 2, with 600 tangents for p²."""

    def rule(outage):
        f0 = outage.system.nominal_hz
        points_mw = np.linspace(0, outage.system.p_max_mw.max(), 600)
        tangents = (2 * point_mw * outage.p - point_mw * point_mw * outage.one for point_mw in points_mw)
        left_side = outage.inertia * outage.reserve + 0.01 * outage.demand * 4.5 * f0 / 4 * outage.p
        steady_state = outage.reserve - outage.p + 0.01 * outage.demand / 2 * outage.one
        return [[steady_state, *(left_side - f0 * 4.5 / (4 * drop_hz) * square for square in tangents)]]

    return rule


def corrective_analytical(drop_hz):
    """Return the rule that sheds the loss above the critical one, for which the governors keep headroom."""

    def rule(outage):
        critical = drop_hz / outage.system.nominal_hz * np.sqrt(2 * outage.inertia * outage.gain / 8.26) * outage.one
        return [[outage.ufls - outage.p + critical, *outage.headroom_beyond_share(critical)]]

    return rule


def tree(splits, leaves):
    """Return the rule that sheds what a tree says, and keeps headroom for the rest. Each leaf is an alternative."""

    def rule(outage):
        first, second = map(outage.plane, splits)
        small, large = map(outage.plane, leaves)
        cases = [([-first], 0 * outage.one), ([first, -second], small), ([first, second], large)]
        headroom = outage.headroom_beyond_share(outage.p - outage.ufls)
        return [[*sides, outage.ufls - leaf, leaf - outage.ufls, *headroom] for sides, leaf in cases]

    return rule
