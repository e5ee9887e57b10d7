"""An estimator as the MIP sees it: for fixed survivors, a convex curve of the lost power."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Bools, Floats


class Curves(NamedTuple):
    """max(0, slope * lost_mw + intercept_mw over the pieces), by commitment, lost unit and piece.

    Slopes rise from piece to piece.
    """

    slope: Floats
    intercept_mw: Floats

    def at(self, output_mw: Floats) -> Floats:
        lines_mw = self.slope * output_mw[..., None] + self.intercept_mw
        return np.asarray(lines_mw.max(axis=-1, initial=0.0) * (output_mw > 0))


def no_curves(online: Bools) -> Curves:
    return Curves(*np.zeros((2, *online.shape, 0)))


def hinge_curves(threshold_mw: Floats, slope: Floats) -> Curves:
    return Curves(slope[..., None], (-slope * threshold_mw)[..., None])


def convex_floor(knots_mw: Floats, values_mw: Floats, least_mw: Floats) -> Curves:
    """The highest convex curve that never falls and is below these points, but is at least `least_mw`.

    The knots rise along the last axis.
    """
    values_mw = np.minimum.accumulate(values_mw[..., ::-1], axis=-1)[..., ::-1]
    slopes, intercepts_mw = [np.zeros_like(least_mw)], [np.maximum(least_mw, values_mw[..., 0])]
    at_mw, level_mw = knots_mw[..., :1], values_mw[..., :1]
    for _ in range(knots_mw.shape[-1] - 1):
        ahead = knots_mw > at_mw + 1e-9
        chords = np.where(ahead, (values_mw - level_mw) / (knots_mw - at_mw).clip(1e-9), np.inf)
        slopes.append(np.where(ahead.any(axis=-1), chords.min(axis=-1), slopes[-1]))
        intercepts_mw.append(level_mw[..., 0] - slopes[-1] * at_mw[..., 0])
        step = np.where(ahead.any(axis=-1), chords.argmin(axis=-1), -1)[..., None]
        at_mw, level_mw = (np.take_along_axis(part, step, axis=-1) for part in (knots_mw, values_mw))
    slope, intercept_mw = np.stack(slopes, axis=-1), np.stack(intercepts_mw, axis=-1)
    # A piece that the flat one hides is replaced by it, since `fill` takes every piece to be on the curve.
    for k in range(1, slope.shape[-1] - 1):
        rise = slope[..., k + 1] - slope[..., k]
        end_mw = (intercept_mw[..., k] - intercept_mw[..., k + 1]) / rise.clip(1e-12)
        hidden = (rise > 1e-9) & (slope[..., k] * end_mw + intercept_mw[..., k] < intercept_mw[..., 0])
        slope[..., k], intercept_mw[..., k] = (
            slope[..., k] * ~hidden,
            np.where(hidden, intercept_mw[..., 0], intercept_mw[..., k]),
        )
    return Curves(slope, intercept_mw)
