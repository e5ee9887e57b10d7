"""Whether a commitment can serve an hour: the output that its units can reach, against what the hour needs.

A commitment says which units are online. Each online unit has a range of output, which its limits, its ramps and its
RoCoF cap set. The cap is the output whose sudden loss would just meet the limit on the rate of change of frequency.
The ranges add up to the commitment's `Reach`, and it can serve the hour if that overlaps the hour's `Needs`.

Three functions compare the two, for three purposes:

- `violation_mw` measures how far a commitment is from serving the hour.
- `shortfall_mw` ranks commitments, and also asks for margins against forecast error.
- `can_balance` says yes or no for many commitments at once, within a solver's tolerance.

None of them knows about batteries. A caller that has some either adds their ranges to the units', or widens the needs.
`units` and `grid` are the record arrays of `physics.records`.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.vectors import sum_of
from fcuc_bench._util.arrays import Bools, Floats, Records
from fcuc_bench.model.unit import allowed_fall_mw, allowed_rise_mw, online_inertia, rocof_cap_mw

# `shortfall_mw` overlooks this much, and returns it for every secure commitment.
SLACK_MW = 1e-5
# In `shortfall_mw`, a MW of violation counts for this many MW of missing margin.
_VIOLATION_WEIGHT = 1e3
# The excess of having no unit online. It is just enough to count as a violation: an hour with no demand is valid with
# every unit off, and that must rank ahead of any unit's surplus.
_NO_MACHINE_MW = 0.002


class Reach(NamedTuple):
    """The least and the most that a commitment can generate, and the excess that `output_range` returns for it."""

    least_mw: float
    most_mw: float
    excess_mw: float


class Needs(NamedTuple):
    """The least and the most that may be generated in an hour.

    The margins are the room that a secure commitment keeps for more net demand (up) and for less (down).
    """

    least_mw: float
    most_mw: float
    margin_up_mw: float = 0.0
    margin_down_mw: float = 0.0


@kernel
def output_range(units: Records, grid: Records, on: Floats, last_mw: Floats, low_mw: Floats, high_mw: Floats) -> float:
    """Write each unit's range of output into `low_mw` and `high_mw`, and return the commitment's excess in MW.

    A unit is online where `on` is positive. `last_mw` is the previous hour's output; if it is empty, ramps are ignored.
    A unit whose ceiling is below its floor is held at the floor, and the difference adds to the excess: the MW by
    which the commitment breaks a rule whatever its dispatch. So does having no unit online, where one is needed.
    """
    inertia = online_inertia(units, on)
    excess_mw = _NO_MACHINE_MW if grid[0].needs_machine and not inertia else 0.0
    for i in range(len(units)):
        unit = units[i]
        floor_mw = ceiling_mw = 0.0
        if on[i] > 0:
            floor_mw = unit.p_min_mw
            ceiling_mw = min(unit.p_max_mw, rocof_cap_mw(grid, unit, inertia))
            if len(last_mw):
                floor_mw = max(floor_mw, last_mw[i] - allowed_fall_mw(unit, unit.p_min_mw))
                ceiling_mw = min(ceiling_mw, last_mw[i] + allowed_rise_mw(unit, last_mw[i]))
        excess_mw += max(floor_mw - ceiling_mw, 0.0)
        low_mw[i] = floor_mw
        high_mw[i] = max(floor_mw, ceiling_mw)
    return excess_mw


@kernel
def commitment_ranges(units: Records, grid: Records, online: Floats, last_mw: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `output_range` for each row of `online`: the units' least outputs, their most, and the excesses."""
    low_mw = np.empty(online.shape)
    high_mw = np.empty(online.shape)
    excess_mw = np.empty(len(online))
    for row in range(len(online)):
        excess_mw[row] = output_range(units, grid, online[row], last_mw, low_mw[row], high_mw[row])
    return low_mw, high_mw, excess_mw


@inlined
def total_reach(low_mw: Floats, high_mw: Floats, excess_mw: float) -> Reach:
    """Return the reach of a commitment, from what `output_range` gives for it."""
    return Reach(sum_of(low_mw), sum_of(high_mw), excess_mw)


@inlined
def needs_from_row(row_mw: Floats) -> Needs:
    """Return the needs that are stored, field by field, in the first four entries of an array."""
    return Needs(row_mw[0], row_mw[1], row_mw[2], row_mw[3])


@inlined
def _imbalances_mw(reach: Reach, needs: Needs) -> tuple[float, float]:
    """Return the demand that must go unserved, and the surplus that must be generated. Negative values are room."""
    return needs.least_mw - reach.most_mw, reach.least_mw - needs.most_mw


@inlined
def violation_mw(reach: Reach, needs: Needs) -> float:
    """Return the MW by which a commitment must break the rules in an hour, or 0 if it can serve it without margins."""
    unserved_mw, surplus_mw = _imbalances_mw(reach, needs)
    return reach.excess_mw + (max(unserved_mw, 0.0) + max(surplus_mw, 0.0))


@inlined
def shortfall_mw(reach: Reach, needs: Needs) -> float:
    """Return how far a commitment is from being secure: its heavily weighted violation, plus the margin that it lacks.

    Both are taken on the worse side only. Every secure commitment gets `SLACK_MW`, so that they all tie.
    """
    unserved_mw, surplus_mw = _imbalances_mw(reach, needs)
    broken_mw = max(max(unserved_mw, surplus_mw, 0.0) + reach.excess_mw - SLACK_MW, 0.0)
    missing_margin_mw = max(unserved_mw + needs.margin_up_mw, surplus_mw + needs.margin_down_mw, SLACK_MW)
    return _VIOLATION_WEIGHT * broken_mw + missing_margin_mw


def can_balance(low_mw: Floats, high_mw: Floats, least_mw: Floats, most_mw: Floats, tolerance_mw: float) -> Bools:
    """Return, for each commitment, whether its units can generate between `least_mw` and `most_mw` in total.

    The units' ranges, `low_mw` and `high_mw`, are (commitments, units). The excess is left to the caller.
    """
    reaches_up = high_mw.sum(axis=1) >= least_mw - tolerance_mw
    reaches_down = low_mw.sum(axis=1) <= most_mw + tolerance_mw
    return np.asarray(reaches_up & reaches_down)
