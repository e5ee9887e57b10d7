"""An estimator as the MIP sees it: for fixed survivors, a convex curve of the lost power."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcuc_bench.arrays import Bools, Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Batched, batched, takes_demand
from fcuc_bench.estimation.estimators import EstimatorLike, HingeEstimator
from fcuc_bench.frequency import survivor_inertia
from fcuc_bench.system import System

PIECES = 8
_SHAPE_TOLERANCE_MW = 1e-3
_BISECTIONS = 24


class Curves(NamedTuple):
    """max(0, slope * lost_mw + intercept_mw over the pieces), by commitment, lost unit and piece.

    Slopes rise from piece to piece.
    """

    slope: Floats
    intercept_mw: Floats

    def at(self, output_mw: Floats) -> Floats:
        lines_mw = self.slope * output_mw[..., None] + self.intercept_mw
        return np.asarray(lines_mw.max(axis=-1, initial=0.0) * (output_mw > 0))


# Maps commitments (batch, N) and their demands to curves.
CurveMaker = Callable[[Bools, Floats], Curves]


def curve_maker(system: System, estimator: EstimatorLike | None) -> CurveMaker:
    """No estimator means no credit against reserve, as in standard unit commitment."""
    known: dict[tuple[bytes, float], tuple[Floats, Floats]] = {}
    call = None if estimator is None else batched(system, estimator)

    def make(online: Bools, demand_mw: Floats) -> Curves:
        if estimator is None or call is None or not len(online):
            return Curves(*np.zeros((2, *online.shape, 0)))
        if isinstance(estimator, HingeEstimator):
            threshold_mw, slope = estimator.hinges(online, demand_mw)
            return Curves(slope[..., None], (-slope * threshold_mw)[..., None])
        by_demand = takes_demand(estimator)
        keys = [(row.tobytes(), d if by_demand else 0.0) for row, d in zip(online, demand_mw, strict=True)]
        if new := list({key: k for k, key in enumerate(keys) if key not in known}.values()):
            found = _probe(system, call, online[new], demand_mw[new])
            known.update(zip((keys[k] for k in new), zip(*found, strict=True), strict=True))
        return Curves(*(np.array(part) for part in zip(*(known[key] for key in keys), strict=True)))

    return make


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
                "lost power."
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
