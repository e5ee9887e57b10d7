"""Ramp limits, in the paper's form and in a form with a tighter linear relaxation.

Arrays are (hours, units). In the equations, u, v and w are 1 if a unit is on, starts or stops, and p is its output. RU
and RD are its ramp limits while it runs; SU and SD are its most output in the first and the last hour of a run. A unit
that goes out of service stops at once, so no limit holds on that fall.
"""

import numpy as np

from fcuc_bench.baselines.constraints.commitment import Switching
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario


def add_ramp_limit_constraints(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """Add all four ramp limits as the paper states them, with no need of v and w.

    p[t] - p[t-1] <= SU + (RU - SU) * u[t-1]
    p[t-1] - p[t] <= SD + (RD - SD) * u[t]
    """
    system = scenario.system
    is_first_hour = np.arange(scenario.hours) == 0
    rise_mw = fleet.output_mw - fleet.output_mw.earlier(1) - np.outer(is_first_hour, scenario.initial_mw)
    was_on = fleet.on.earlier(1) + np.outer(is_first_hour, scenario.initial_hours > 0)

    max_rise_mw = system.start_ramp_mw + (system.ramp_up_mw_per_h - system.start_ramp_mw) * was_on
    can_bind = np.minimum(system.ramp_up_mw_per_h, system.start_ramp_mw) < system.p_max_mw
    model.add("ramp_up", rise_mw <= max_rise_mw, where=can_bind)

    max_fall_mw = system.stop_ramp_mw + (system.ramp_down_mw_per_h - system.stop_ramp_mw) * fleet.on
    can_bind = np.minimum(system.ramp_down_mw_per_h, system.stop_ramp_mw) < system.p_max_mw
    model.add("ramp_down", -rise_mw <= max_fall_mw, where=can_bind & scenario.in_service)


def add_tight_ramp_limit_constraints(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """Add the ramp limits on q = p - Pmin * u, which also bind where u is a fraction (Damci-Kurt, 2016).

        q[t] - q[t-1] <= RU * u[t] + (SU - Pmin - RU) * v[t]
        q[t-1] - q[t] <= RD * u[t-1] + (SD - Pmin - RD) * w[t]

    A limit as wide as the unit's range is left out, except for a stop in the first hour, since the limits on starts and
    stops then cover it.
    """
    system = scenario.system
    on, start, stop = switching
    up_mw = system.ramp_up_mw_per_h
    down_mw = system.ramp_down_mw_per_h
    range_mw = system.p_max_mw - system.p_min_mw
    is_first_hour = (np.arange(scenario.hours) == 0)[:, None]
    initially_on = is_first_hour * (scenario.initial_hours > 0)
    above_min_mw = fleet.output_mw - system.p_min_mw * on
    rise_mw = above_min_mw - above_min_mw.earlier(1) - initially_on * (scenario.initial_mw - system.p_min_mw)

    max_rise_mw = up_mw * on + (system.start_ramp_mw - system.p_min_mw - up_mw) * start
    model.add("ramp_up", rise_mw <= max_rise_mw, where=up_mw < range_mw)

    max_fall_mw = down_mw * (on.earlier(1) + initially_on) + (system.stop_ramp_mw - system.p_min_mw - down_mw) * stop
    can_bind = (down_mw < range_mw) | (is_first_hour & (scenario.initial_mw > system.stop_ramp_mw))
    model.add("ramp_down", -rise_mw <= max_fall_mw, where=can_bind & scenario.in_service)


def add_start_and_stop_limits(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """Add the limits on output in the first and the last hour of a run.

        Pmax * u[t] - p[t] >= (Pmax - SU) * v[t] + (Pmax - SD) * w[t+1]

    A unit that may run for a single hour has a constraint for each of the two terms, as both can apply at once.
    """
    system = scenario.system
    start_derating_mw = system.p_max_mw - system.start_ramp_mw
    stop_derating_mw = system.p_max_mw - system.stop_ramp_mw
    starting_mw = start_derating_mw * switching.start
    stopping_mw = stop_derating_mw * (switching.stop * scenario.in_service).earlier(-1)
    headroom_mw = system.p_max_mw * fleet.on - fleet.output_mw
    may_run_one_hour = system.column("min_up_h") == 1
    can_bind = start_derating_mw + stop_derating_mw > 0
    model.add("start_stop_limit", headroom_mw >= starting_mw + stopping_mw, where=~may_run_one_hour & can_bind)
    model.add("start_limit", headroom_mw >= starting_mw, where=may_run_one_hour & (start_derating_mw > 0))
    model.add("stop_limit", headroom_mw >= stopping_mw, where=may_run_one_hour & (stop_derating_mw > 0))
