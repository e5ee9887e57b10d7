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
