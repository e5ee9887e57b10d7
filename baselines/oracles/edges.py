"""Keep a schedule from living off the simulator's errors, or off its own last decimals."""

import numpy as np

from fcuc_bench.baselines.dispatch.annealing import Cooling
from fcuc_bench.baselines.oracles.candidates import own_hours, scored
from fcuc_bench.baselines.oracles.racing import Annealer
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.kernels.stages import PAST_LIMITS
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hours_of
from fcuc_bench.shedding.relays import setup_of, whole_events
from fcuc_bench.support.arrays import Bools, Floats

_FINE_STEP_S = 0.001
_DECIMALS = 3
# Another integrator's timers may be a step off, which is as if the loss were off by this share.
_DOUBT = 6e-4
_CLEARANCES = 0.0008, 0.0015, 0.003, 0.006, 0.012, 0.025
_TRIALS = 80


def cleared_of_edges(annealer: Annealer, best: Incumbent, budget: Budget) -> tuple[Incumbent, int]:
    """Bring each hour as near to the relays' edges as is safe. Also returns how many could not be cleared of them."""
    scenario, edgy_hours = annealer.scenario, 0
    for t in range(scenario.hours):
        assert best.schedule_mw is not None
        trial_mw, is_clear = best.schedule_mw.copy(), not _on_an_edge(scenario, best.schedule_mw, t)
        for clearance in _CLEARANCES[: 1 if is_clear else None]:
            own = own_hours(scenario, best.schedule_mw, np.array([t]))
            annealer.improve(own, np.arange(1), Cooling(_TRIALS, 0.0, clearance), budget)
            trial_mw[t] = own.dispatch_mw[0]
            trial = scored(scenario, trial_mw)
            if trial.schedule_mw is not None and not _on_an_edge(scenario, trial.schedule_mw, t):
                best, is_clear = best.merge(trial) if is_clear else trial, True
                break
        edgy_hours += not is_clear
    return best, edgy_hours


def _on_an_edge(scenario: Scenario, schedule_mw: Floats, t: int) -> bool:
    """Whether this hour opens other blocks once it is rounded, and replayed in fine steps."""
    system = scenario.system

    def opened(own_mw: Floats, step_s: float | None, loss_factor: float) -> Bools:
        hour = hours_of(scenario, own_mw).take([t])
        events = whole_events(system, *hour, setup_of(system, step_s)._replace(loss_factor=loss_factor))
        # In a blackout it no longer matters which blocks had opened.
        acted = (events.acts_s < np.inf) | events.blackout[..., None]
        return np.delete(acted, PAST_LIMITS, axis=-1)

    as_scored, rounded_mw = opened(schedule_mw, None, 1.0), schedule_mw.round(_DECIMALS)
    return any((opened(rounded_mw, _FINE_STEP_S, 1 + doubt) != as_scored).any() for doubt in (-_DOUBT, _DOUBT))
