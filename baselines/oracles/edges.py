"""Whether a schedule lives off the simulator's errors, or off its own last decimals."""

import numpy as np

from fcuc_bench.frequency import as_hours
from fcuc_bench.kernels.stages import PAST_LIMITS
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import levels_of
from fcuc_bench.shedding.relays import setup_of, whole_events
from fcuc_bench.support.arrays import Bools, Floats

FINE_STEP_S = 0.001
_DECIMALS = 3
# Another integrator's timers may be a step off, which is as if the loss were this share of the largest output off.
_DOUBT = 4e-4


def on_an_edge(scenario: Scenario, schedule_mw: Floats, hour: Bools) -> Bools:
    """Which of these hours open other blocks once they are rounded, and replayed in fine steps."""
    system, level_mwh = scenario.system, levels_of(scenario, schedule_mw)[:-1]
    edgy = np.zeros(scenario.hours, np.bool_)

    def opened(t: int, dispatch_mw: Floats, step_s: float | None, spared_mw: float) -> Bools:
        hours = as_hours(system, dispatch_mw, scenario.demand_mw[t], level_mwh[t])
        events = whole_events(system, *hours, setup_of(system, step_s), spared_mw)
        # In a blackout it no longer matters which blocks had opened.
        acted = (events.acts_s < np.inf) | events.blackout[..., None]
        return np.delete(acted, PAST_LIMITS, axis=-1)

    for t in np.flatnonzero(hour).tolist():
        scored, rounded_mw = opened(t, schedule_mw[t], None, 0.0), schedule_mw[t].round(_DECIMALS)
        doubt_mw = _DOUBT * np.abs(rounded_mw).max()
        edgy[t] = any((opened(t, rounded_mw, FINE_STEP_S, mw) != scored).any() for mw in (-doubt_mw, doubt_mw))
    return edgy
