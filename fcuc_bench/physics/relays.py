"""What an island really lives through: its relays wait and then cut whole blocks, and its generators may trip."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.model import System
from fcuc_bench.model.system import with_shedding
from fcuc_bench.physics.dynamics import AS_FILED, drawn_units, scale_setup
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.shedding_rule import SheddingRule
from fcuc_bench.physics.simulator import Course, compiled_new_course, new_course, run_events
from fcuc_bench.physics.stages import BLACKOUT, HORIZON_S, PAST_LIMITS, Setup, longest_step_s, packed_setup, setup_at

# How an event ends, from best to worst.
HELD, PAST_LIMIT, DARK = range(3)


class WholeEvents(NamedTuple):
    """By hour and event. `shed_mw` is customers' load, and all demand in a blackout. `acts_s` is as in `Course`."""

    shed_mw: Floats
    blackout: Bools
    within_limits: Bools
    lowest_hz: Floats
    highest_hz: Floats
    acts_s: Floats

    @property
    def grade(self) -> Ints:
        return np.where(self.blackout, DARK, np.where(self.within_limits, HELD, PAST_LIMIT))


@lru_cache(maxsize=64)
def setup_of(system: System, step_s: float | None = None, relays: bool = True) -> Setup:
    return setup_at(system, step_s or longest_step_s(system, float(pack(system).grid["step_s"][0])), relays)


def whole_events(
    system: System,
    dispatch_mw: Floats,
    series_mw: Floats,
    level_mwh: Floats,
    setup: Setup | None = None,
    instant_shed_mw: float = 0.0,
    factors: Floats = AS_FILED,
) -> WholeEvents:
    """`factors` are the wrong dynamics of all hours, or of each."""
    setup = setup or setup_of(system)
    course = new_course(len(dispatch_mw), len(system.events), len(setup.shares), 0)
    _run(system, setup, (dispatch_mw, series_mw, level_mwh), instant_shed_mw, 1, course, factors)
    acted = course.acts_s < np.inf
    blackout = acted[..., BLACKOUT]
    return WholeEvents(
        shed_mw=course.shed_mw + instant_shed_mw * ~blackout,
        blackout=blackout,
        within_limits=~(blackout | acted[..., PAST_LIMITS]),
        lowest_hz=system.nominal_hz - course.deepest_hz,
        highest_hz=system.nominal_hz + course.rise_hz,
        acts_s=course.acts_s,
    )


def traces_hz(
    system: System,
    dispatch_mw: Floats,
    series_mw: Floats,
    level_mwh: Floats,
    acts_s: Floats,
    step_s: float,
    stride: int,
    duration_s: float = HORIZON_S,
    instant_shed_mw: float = 0.0,
    factors: Floats = AS_FILED,
) -> Floats:
    """Events again, with the actions that they took: Hz by hour, event and time, and NaN in a blackout."""
    setup = setup_of(system, step_s, relays=False)._replace(horizon_s=duration_s, settles=False)
    time_s = np.arange(round(duration_s / step_s) // stride + 1) * stride * step_s
    course = new_course(len(acts_s), len(system.events), len(setup.shares), len(time_s))
    course.acts_s[:] = acts_s
    _run(system, setup, (dispatch_mw, series_mw, level_mwh), instant_shed_mw, stride, course, factors)
    return np.where(time_s > acts_s[..., [BLACKOUT]], np.nan, system.nominal_hz - course.drop_hz)


def _run(
    system: System,
    setup: Setup,
    hours: tuple[Floats, Floats, Floats],
    instant_shed_mw: float,
    stride: int,
    course: Course,
    factors: Floats,
) -> None:
    if not factors.size:
        run_events(*pack(system), setup, *hours, instant_shed_mw, stride, course)
    else:
        scratch = setup._replace(unit_filters=setup.unit_filters.copy(), shares=setup.shares.copy())
        by_hour = factors if factors.ndim == 3 else np.tile(factors, (len(hours[0]), 1, 1))
        _run_drawn(*pack(system), setup, scratch, *hours, instant_shed_mw, stride, course, by_hour)


@kernel
def _run_drawn(
    units: Records,
    grid: Records,
    filed: Setup,
    drawn: Setup,
    dispatch_mw: Floats,
    series_mw: Floats,
    level_mwh: Floats,
    instant_shed_mw: float,
    stride: int,
    course: Course,
    factors: Floats,
) -> None:
    for row in range(len(dispatch_mw)):
        scale_setup(filed.unit_filters, filed.shares, factors[row], drawn.unit_filters, drawn.shares)
        end, own_units = row + 1, drawn_units(units, factors[row])
        part = Course(
            course.acts_s[row:end],
            course.shed_mw[row:end],
            course.deepest_hz[row:end],
            course.rise_hz[row:end],
            course.drop_hz[row:end],
        )
        run_events(
            own_units,
            grid,
            drawn,
            dispatch_mw[row:end],
            series_mw[row:end],
            level_mwh[row:end],
            instant_shed_mw,
            stride,
            part,
        )


@compiled_separately
def customers_lost(
    units: Records,
    grid: Records,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    loss_factor: float,
    lost_mw: Floats,
) -> None:
    """One hour's MW by event, on a grid that is packed for this rule. A blackout lasts long, so it counts manifold."""
    g, setup = grid[0], packed_setup(grid, loss_factor)
    course = compiled_new_course(1, g.events, len(setup.shares), 0)
    outputs_mw, levels_mwh = dispatch_mw.reshape(1, len(dispatch_mw)), level_mwh.reshape(1, len(level_mwh))
    run_events(units, grid, setup, outputs_mw, series_mw.reshape(1, 3), levels_mwh, 0.0, np.int64(1), course)  # type: ignore[arg-type]
    lost_mw.fill(0.0)
    for event in range(g.events):
        dark = course.acts_s[0, event, BLACKOUT] < np.inf
        lost_mw[event] = course.shed_mw[0, event] * (g.blackout_factor if dark else 1.0)


@kernel
def _each_hour(units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats) -> Floats:
    lost_mw = np.empty((len(dispatch_mw), grid[0].events))
    for row in range(len(dispatch_mw)):
        customers_lost(units, grid, dispatch_mw[row], level_mwh[row], series_mw[row], 1.0, lost_mw[row])
    return lost_mw


def customers_lost_mw(system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats) -> Floats:
    return _each_hour(*pack(with_shedding(system, "relays")), dispatch_mw, series_mw, level_mwh)


RELAYS = SheddingRule(customers_lost_mw, convex=False)
