"""Rows for ramps, and for the ceilings of a start and a stop."""

import numpy as np

from fcuc_bench.baselines.constraints.commitment import Switching
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario


def ramp_limits(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """All four ramps, as the paper states them: by the commitment alone, in which a unit that is off makes 0 MW."""
    system, first = scenario.system, np.arange(scenario.hours) == 0
    rise_mw = fleet.output_mw - fleet.output_mw.earlier(1) - np.outer(first, scenario.initial_mw)
    was_on = fleet.on.earlier(1) + np.outer(first, scenario.initial_hours > 0)
    for name, change_mw, running_mw, switching_mw, stays, applies in (
        ("ramp_up", rise_mw, system.ramp_up_mw_per_h, system.start_ramp_mw, was_on, True),
        ("ramp_down", -rise_mw, system.ramp_down_mw_per_h, system.stop_ramp_mw, fleet.on, scenario.in_service),
    ):
        can_bind = np.minimum(running_mw, switching_mw) < system.p_max_mw
        model.add(name, change_mw <= switching_mw + (running_mw - switching_mw) * stays, where=can_bind & applies)


def running_ramps(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """The same ramps on the output above Pmin, which also holds fractional commitments to them (Damci-Kurt, 2016).

    A ramp as wide as the unit's range needs no row, but for a stop in the first hour.
    """
    system, first, (on, start, stop) = scenario.system, (np.arange(scenario.hours) == 0)[:, None], switching
    above_mw, initially = fleet.output_mw - system.p_min_mw * on, first * (scenario.initial_hours > 0)
    rise_mw = above_mw - above_mw.earlier(1) - initially * (scenario.initial_mw - system.p_min_mw)
    up_mw, down_mw, range_mw = system.ramp_up_mw_per_h, system.ramp_down_mw_per_h, system.p_max_mw - system.p_min_mw
    model.add(
        "ramp_up",
        rise_mw <= up_mw * on + (system.start_ramp_mw - system.p_min_mw - up_mw) * start,
        where=up_mw < range_mw,
    )
    most_fall_mw = down_mw * (on.earlier(1) + initially) + (system.stop_ramp_mw - system.p_min_mw - down_mw) * stop
    can_bind = (down_mw < range_mw) | (first & (scenario.initial_mw > system.stop_ramp_mw))
    model.add("ramp_down", -rise_mw <= most_fall_mw, where=can_bind & scenario.in_service)


def start_and_stop_limits(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """The first and the last hour of a run have their own ceilings, unless the stop is forced."""
    system = scenario.system
    up_mw, down_mw = system.p_max_mw - system.start_ramp_mw, system.p_max_mw - system.stop_ramp_mw
    starting_mw, stopping_mw = up_mw * switching.start, down_mw * (switching.stop * scenario.in_service).earlier(-1)
    headroom_mw, brief = system.p_max_mw * fleet.on - fleet.output_mw, system.column("min_up_h") == 1
    model.add("start_stop_limit", headroom_mw >= starting_mw + stopping_mw, where=~brief & (up_mw + down_mw > 0))
    model.add("start_limit", headroom_mw >= starting_mw, where=brief & (up_mw > 0))
    model.add("stop_limit", headroom_mw >= stopping_mw, where=brief & (down_mw > 0))
