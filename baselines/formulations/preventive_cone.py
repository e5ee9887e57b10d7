"""`preventive-cone`: a limit on the nadir with several speeds of response, as second-order cones.

From Badesa, Teng and Strbac, arXiv:1909.06671. Responses R_j ramp up in times T_j. With H = M / 2, a loss p, the
allowed drop Δ, and "done" for those that are complete by the nadir:

    (H - Σ_done R_j T_j / (4Δ)) Σ_rest R_j / T_j >= (p - Σ_done R_j)² / (4Δ)

Which are done would take binaries. Instead we let each speed make up a part x_j <= R_j of the loss, and ask that
Σ x_j² T_j / R_j <= 4 Δ H. The best split puts all that are not done at the same time, which is their inequality.

It is written as a user's rule would be, and has no speed-up.
"""

from functools import lru_cache, partial

import numpy as np
from scipy import signal

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.formulations.published import allowed_drop_hz
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.rule_lp import from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.model import Scenario, System

_STEPS, _ROUNDS = 400, 10
_MOST_SPEEDS = 3


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    return from_rule(
        partial(nadir_rule, drop_hz=allowed_drop_hz(scenario.system, settings)),
        "preventive-cone",
        note="The times in which responses ramp up are ours, from each device's own model."
        + " It counts plants and pumps in the steady state, but not in the nadir."
        * scenario.system.converters_take_part,
        unmet="no set of units has the inertia and response to keep the nadir within the allowed drop",
    )


def nadir_rule(hour: Hour, drop_hz: float) -> None:
    system, events = hour.system, hour.events
    unit_s, store_s = delivery_times_s(system, drop_hz)
    speeds_s = np.unique(np.r_[unit_s, store_s][np.isfinite(np.r_[unit_s, store_s])])
    # An ultracapacitor counts only with the power that it can hold until the slowest response is in.
    lasting = [
        1.0 if s.shifts_energy else min(3600 * s.energy_mwh / max(s.power_mw * speeds_s.max(initial=1), 1e-9), 1.0)
        for s in system.stores
    ]
    of_stores_mw = events.store_room_mw * lasting
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    part_mw = hour.variables((len(events), len(speeds_s)), name="part")
    area = hour.variables((len(events), len(speeds_s)), name="area")
    for j, speed_s in enumerate(speeds_s):
        response_mw = events.of_survivors(headroom_mw * (unit_s == speed_s)) + of_stores_mw @ (store_s == speed_s)
        hour.require(part_mw[:, j] <= response_mw, name="response")
        hour.cone(area[:, j] + response_mw, [2 * part_mw[:, j], area[:, j] - response_mw], name="ramp")
    hour.require(part_mw.sum(1) >= events.loss_mw, name="loss")
    hour.require(area @ speeds_s <= 2 * drop_hz * events.inertia_mw_s_per_hz, name="nadir")
    reserve_mw = events.of_survivors(headroom_mw * np.isfinite(unit_s)) + events.room_mw + events.pumping_mw
    margin_mw = hour.margin_mw * (~events.survives @ hour.on)
    hour.require(reserve_mw >= events.loss_mw + margin_mw, name="steady")


@lru_cache(maxsize=8)
def delivery_times_s(system: System, drop_hz: float) -> tuple[Floats, Floats]:
    """Each unit's and store's T. It is infinite for one that does not respond.

    A unit's T is how long its equivalent ramp takes over its whole range. The units are put in up to three speeds,
    each that of its slowest. A store's T is that of the ramp with its mean delay, when frequency falls at the
    RoCoF limit.
    """
    rates_mw_per_s = _equivalent_ramps(system, drop_hz)
    responds = (rates_mw_per_s > 0) & (system.p_max_mw > system.p_min_mw)
    unit_s = np.full(len(responds), np.inf)
    if responds.any():
        own_s = (system.p_max_mw - system.p_min_mw)[responds] / rates_mw_per_s[responds]
        speeds_s = np.quantile(own_s, np.arange(1, _MOST_SPEEDS + 1) / _MOST_SPEEDS, method="higher")
        unit_s[responds] = speeds_s[np.searchsorted(speeds_s, own_s)]
    rocof = system.limits.rocof_hz_per_s
    store_s = [
        2 * s.lag_s + (s.deadband_hz + s.full_response_hz) / rocof if s.power_mw else np.inf for s in system.stores
    ]
    return unit_s, np.array(store_s)


def _equivalent_ramps(system: System, drop_hz: float) -> Floats:
    """For each governor, the ramp in MW/s that gives as much energy by the nadir.

    Frequency falls to the allowed drop along the parabola that the formula assumes. The nadir's time is the whole
    fleet's under those ramps, which a few rounds find.
    """
    share, nadir_s = np.linspace(0, 1, _STEPS + 1), 2 * drop_hz / system.limits.rocof_hz_per_s
    for _ in range(_ROUNDS):
        step_s, rates_mw_per_s = nadir_s / _STEPS, np.zeros(len(system.units))
        for i, unit in enumerate(system.units):
            a1, a2, b1 = unit.a1_s / step_s, unit.a2_s2 / step_s**2, unit.b1_s / step_s
            answer_hz = signal.lfilter([1 + b1, -b1], [1 + a1 + a2, -a1 - 2 * a2, a2], drop_hz * share * (2 - share))
            rates_mw_per_s[i] = 2 * system.gain_mw_per_hz[i] * answer_hz.mean() / nadir_s
        if not rates_mw_per_s.any():
            break
        nadir_s = float(np.sqrt(2 * drop_hz * system.inertia_mw_s_per_hz.sum() / rates_mw_per_s.sum()))
    return rates_mw_per_s
