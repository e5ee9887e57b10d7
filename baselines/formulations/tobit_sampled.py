"""A user's estimator in the corrective rule. For each set, it is sampled and replaced by its chords."""

import dataclasses

import numpy as np

from fcuc_bench.baselines.dispatch.curves import Curves, no_curves
from fcuc_bench.baselines.formulations.corrective import corrective
from fcuc_bench.baselines.problem import Formulation
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Batched, Wrapped
from fcuc_bench.frequency import survivor_inertia
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System

PIECES = 8
_SHAPE_TOLERANCE_MW = 1e-3
_BISECTIONS = 24


def sampled_tobit(estimator: Wrapped, system: System) -> Formulation:
    known: dict[tuple[bytes, float], tuple[Floats, Floats]] = {}

    def curves(online: Bools, demand_mw: Floats) -> Curves:
        if not len(online):
            return no_curves(online)
        keys = [(row.tobytes(), d * estimator.by_demand) for row, d in zip(online, demand_mw, strict=True)]
        if new := list({key: k for k, key in enumerate(keys) if key not in known}.values()):
            found = _probe(system, estimator, online[new], demand_mw[new])
            known.update(zip((keys[k] for k in new), zip(*found, strict=True), strict=True))
        return Curves(*(np.array(part) for part in zip(*(known[key] for key in keys), strict=True)))

    return dataclasses.replace(corrective(curves), symmetric=estimator.symmetric)


def _probe(system: System, call: Batched, online: Bools, demand_mw: Floats) -> Curves:
    """Find where each curve leaves zero, then take its chords from there to the unit's largest output."""
    row, lost = online.nonzero()
    curves = Curves(*np.zeros((2, *online.shape, PIECES)))
    if not len(row):
        return curves

    def estimate(lost_mw: Floats, others_mw: Floats = system.p_min_mw) -> Floats:
        dispatch_mw = online[row] * others_mw
        dispatch_mw[np.arange(len(row)), lost] = lost_mw
        values_mw = call(dispatch_mw, demand_mw[row])[np.arange(len(row)), lost]
        refuse(~np.isfinite(values_mw), "is not a finite number")
        return values_mw.clip(0)

    def refuse(bad: Bools, cause: str) -> None:
        for k in np.flatnonzero(bad):
            members = ", ".join(np.array(system.unit_names)[online[row[k]]])
            raise InputError(
                f"The estimate for the outage of {system.unit_names[lost[k]]}, with {members} online, {cause}. "
                "The MIP takes any function of which units survive that is convex and never falling in the "
                "lost power. The method 'learned' takes any function at all."
            )

    cap_mw = system.limits.rocof_hz_per_s * survivor_inertia(system, online)[row, lost]
    low_mw = system.p_min_mw[lost]
    top_mw = high_mw = np.maximum(np.minimum(system.p_max_mw[lost], cap_mw), low_mw)
    moved = np.abs(estimate(top_mw) - estimate(top_mw, system.p_max_mw)) > _SHAPE_TOLERANCE_MW
    refuse(moved, "depends on the other units' output")
    floor_mw = estimate(low_mw)
    for _ in range(_BISECTIONS):
        middle_mw = (low_mw + high_mw) / 2
        risen = estimate(middle_mw) > floor_mw + 1e-9
        low_mw, high_mw = np.where(risen, low_mw, middle_mw), np.where(risen, middle_mw, high_mw)
    knots_mw = np.linspace(high_mw, top_mw, PIECES, axis=1)
    values_mw = np.column_stack([estimate(knot_mw) for knot_mw in knots_mw.T])
    steps_mw = np.diff(values_mw, axis=1)
    refuse((values_mw.min(axis=1) < floor_mw - _SHAPE_TOLERANCE_MW), "falls as more power is lost")
    bends_down = (np.diff(steps_mw, axis=1) < -_SHAPE_TOLERANCE_MW).any(axis=1)
    refuse(bends_down | (values_mw[:, 0] > floor_mw + _SHAPE_TOLERANCE_MW), "is not convex in the lost power")
    slope = np.maximum.accumulate(steps_mw / np.diff(knots_mw, axis=1).clip(1e-5), axis=1).clip(0)
    curves.slope[row, lost, 1:] = slope
    curves.intercept_mw[row, lost] = np.column_stack([floor_mw, values_mw[:, :-1] - slope * knots_mw[:, :-1]])
    return curves
