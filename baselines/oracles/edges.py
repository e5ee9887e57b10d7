"""Whether a schedule lives off the simulator's errors, or off its own last decimals."""

import numpy as np

from fcuc_bench.kernels.stages import PAST_LIMITS
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hours_of
from fcuc_bench.shedding.relays import setup_of, whole_events
from fcuc_bench.support.arrays import Bools, Floats

FINE_STEP_S = 0.001
_DECIMALS = 3
# Another integrator's timers may be a step off, which is as if the loss were off by this share.
_DOUBT = 6e-4


def on_an_edge(scenario: Scenario, schedule_mw: Floats, t: int) -> bool:
    """Whether this hour opens other blocks once it is rounded, and replayed in fine steps."""
    system = scenario.system

    def opened(own_mw: Floats, step_s: float | None, loss_factor: float) -> Bools:
        hour = hours_of(scenario, own_mw).take([t])
        events = whole_events(system, *hour, setup_of(system, step_s)._replace(loss_factor=loss_factor))
        # In a blackout it no longer matters which blocks had opened.
        acted = (events.acts_s < np.inf) | events.blackout[..., None]
        return np.delete(acted, PAST_LIMITS, axis=-1)

    scored, rounded_mw = opened(schedule_mw, None, 1.0), schedule_mw.round(_DECIMALS)
    return any((opened(rounded_mw, FINE_STEP_S, 1 + doubt) != scored).any() for doubt in (-_DOUBT, _DOUBT))
