"""`preventive-cone`: a limit on the nadir with several speeds of response, as second-order cones.

From Badesa, Teng and Strbac, arXiv:1909.06671. Responses R_j ramp up in times T_j. With H half of the
`inertia_mw_s_per_hz` that survives, p the loss, Δ the allowed drop, and "done" for the responses that are complete by
the nadir:

    (H - Σ_done R_j T_j / (4Δ)) Σ_rest R_j / T_j >= (p - Σ_done R_j)² / (4Δ)

Which are done would take binaries. Instead we let each speed make up a part x_j <= R_j of the loss, and ask that
Σ x_j² T_j / R_j <= 4 Δ H. The best split has all that are not done reach their parts at the same time, which gives
their inequality.
"""

from functools import lru_cache, partial

import numpy as np
from scipy import signal

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.formulations.published import allowed_drop_hz
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.rule_lp import formulation_from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.store import Store

_MOST_UNIT_SPEEDS = 3
_TIME_STEPS = 400
_NADIR_ROUNDS = 10


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation for the settings' allowed drop."""
    note = "The times in which responses ramp up are ours, from each device's own model."
    if scenario.system.converters_take_part:
        note += " It counts plants and pumps in the steady state, but not in the nadir."
    return formulation_from_rule(
        partial(add_nadir_constraints, drop_hz=allowed_drop_hz(scenario.system, settings)),
        "preventive-cone",
        note=note,
        infeasible_reason="no set of units has the inertia and response to keep the nadir within the allowed drop",
    )


def add_nadir_constraints(hour: Hour, drop_hz: float) -> None:
    """Require for every event that reserve covers the loss in the steady state, and that for the nadir:

    Σ x_j >= p        x_j <= R_j        x_j² <= y_j R_j        Σ y_j T_j <= 4 Δ H

    y_j stands for x_j² / R_j. The reserve is the survivors' headroom, the power that stores and plants can add (their
    room) and any pumping that can be dropped. It must also cover any margin for forecast error.
    """
    system = hour.system
    events = hour.events
    unit_s, store_s = delivery_times_s(system, drop_hz)
    times_s = np.concatenate([unit_s, store_s])
    speeds_s = np.unique(times_s[np.isfinite(times_s)])
    slowest_s = speeds_s.max(initial=1)
    store_response_mw = events.store_room_mw * [_lasting_share(store, slowest_s) for store in system.stores]
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    x_mw = hour.variables((len(events), len(speeds_s)), name="part")
    y_mw = hour.variables((len(events), len(speeds_s)), name="area")
    for j, speed_s in enumerate(speeds_s):
        response_mw = events.of_survivors(headroom_mw * (unit_s == speed_s)) + store_response_mw @ (store_s == speed_s)
        hour.require(x_mw[:, j] <= response_mw, name="response")
        hour.cone(y_mw[:, j] + response_mw, [2 * x_mw[:, j], y_mw[:, j] - response_mw], name="ramp")
    hour.require(x_mw.sum(1) >= events.loss_mw, name="loss")
    hour.require(y_mw @ speeds_s <= 2 * drop_hz * events.inertia_mw_s_per_hz, name="nadir")
    reserve_mw = events.of_survivors(headroom_mw * np.isfinite(unit_s)) + events.room_mw + events.pumping_mw
    margin_mw = hour.margin_mw * (~events.survives @ hour.on)
    hour.require(reserve_mw >= events.loss_mw + margin_mw, name="steady")


def _lasting_share(store: Store, slowest_s: float) -> float:
    """Return the share of its power that a store can hold until the slowest response is in. A battery holds all."""
    if store.shifts_energy:
        return 1.0
    return min(3600 * store.energy_mwh / max(store.power_mw * slowest_s, 1e-9), 1.0)


@lru_cache(maxsize=8)
def delivery_times_s(system: System, drop_hz: float) -> tuple[Floats, Floats]:
    """Return each unit's T and each store's. It is infinite for one that does not respond.

    A unit's T is how long its equivalent ramp takes over its whole range. The units are put in up to three groups, and
    each takes the T of its slowest. A store's T is that of the ramp with its mean delay, when frequency falls at the
    RoCoF limit.
    """
    ramp_mw_per_s = _equivalent_ramps_mw_per_s(system, drop_hz)
    range_mw = system.p_max_mw - system.p_min_mw
    responds = (ramp_mw_per_s > 0) & (range_mw > 0)
    unit_s = np.full(len(responds), np.inf)
    if responds.any():
        ungrouped_s = range_mw[responds] / ramp_mw_per_s[responds]
        group_s = np.quantile(ungrouped_s, np.arange(1, _MOST_UNIT_SPEEDS + 1) / _MOST_UNIT_SPEEDS, method="higher")
        unit_s[responds] = group_s[np.searchsorted(group_s, ungrouped_s)]
    store_s = np.full(len(system.stores), np.inf)
    for k, store in enumerate(system.stores):
        if store.power_mw:
            store_s[k] = 2 * store.lag_s + (store.deadband_hz + store.full_response_hz) / system.limits.rocof_hz_per_s
    return unit_s, store_s


def _equivalent_ramps_mw_per_s(system: System, drop_hz: float) -> Floats:
    """Return, for each governor, the ramp that gives as much energy by the nadir as its transfer function does.

    Frequency falls to the allowed drop along the parabola that the formula assumes. The time of the nadir is the whole
    fleet's under those ramps, which a few rounds find.
    """
    progress = np.linspace(0, 1, _TIME_STEPS + 1)
    parabola_hz = drop_hz * progress * (2 - progress)
    nadir_s = 2 * drop_hz / system.limits.rocof_hz_per_s
    ramp_mw_per_s = np.zeros(len(system.units))
    for _ in range(_NADIR_ROUNDS):
        step_s = nadir_s / _TIME_STEPS
        for i, unit in enumerate(system.units):
            # The governor is (1 + b1 s) / (1 + a1 s + a2 s²), here by backward differences.
            a1 = unit.a1_s / step_s
            a2 = unit.a2_s2 / step_s**2
            b1 = unit.b1_s / step_s
            filtered_drop_hz = signal.lfilter([1 + b1, -b1], [1 + a1 + a2, -a1 - 2 * a2, a2], parabola_hz)
            ramp_mw_per_s[i] = 2 * system.gain_mw_per_hz[i] * filtered_drop_hz.mean() / nadir_s
        if not ramp_mw_per_s.any():
            break
        nadir_s = float(np.sqrt(2 * drop_hz * system.inertia_mw_s_per_hz.sum() / ramp_mw_per_s.sum()))
    return ramp_mw_per_s
