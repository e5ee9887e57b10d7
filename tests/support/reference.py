"""The frequency model written a second time, plainly and slowly, to check the simulator against.

It integrates the differential equations themselves, with none of the simulator's digital filters or shortcuts.
The state is the drop of frequency, then each governor's lag and its rate, then each store's output and spent energy.
"""

from typing import NamedTuple

import numba
import numpy as np


class _Island(NamedTuple):
    """What survives an outage.

    A row of `governors` is gain, b1, a1, a2, and room down and up. A row of `stores` is gain, deadband, lag, room down
    and up, and energy in MW s.
    """

    governors: np.ndarray
    stores: np.ndarray
    inertia: float
    damping: float


def reference_ufls(outage, limited=True):
    """Return optimal UFLS by bisection on the loss; or unavoidable UFLS, if the units' room is not `limited`."""
    system = outage.system
    limits = system.limits
    island = _survivors(outage, limited=limited)
    deepest_hz = system.nominal_hz - limits.lowest_hz
    sustained_hz = system.nominal_hz - limits.sustained_hz
    steady_mw = island.damping * sustained_hz
    for gain, *_, room_up_mw in island.governors:
        steady_mw += min(gain * sustained_hz, room_up_mw)
    for gain, deadband_hz, _, _, room_up_mw, energy_mw_s in island.stores:
        if energy_mw_s == np.inf:
            steady_mw += min(gain * (sustained_hz - deadband_hz), room_up_mw)
    safe_mw = 0.0
    unsafe_mw = trial_mw = min(outage.lost_mw, steady_mw)
    while unsafe_mw - safe_mw > 5e-4:
        if _keeps_limits(island, trial_mw, deepest_hz, sustained_hz, limits.sustained_s):
            safe_mw = trial_mw
        else:
            unsafe_mw = trial_mw
        trial_mw = (safe_mw + unsafe_mw) / 2
    return outage.lost_mw - safe_mw


def reference_event(outage, loss_factor=1.0):
    """Return the load shed under the relays, whether there is a blackout, and the lowest and highest frequency.

    Each stage must have its own block, and the generators' protection must be the default.
    """
    system = outage.system
    nominal_hz = system.nominal_hz
    relays = [
        (
            relay.demand_pct / 100 * outage.demand_mw,
            nominal_hz - relay.frequency_hz,
            -(relay.rocof_hz_per_s or np.inf),
            relay.delay_s,
            relay.breaker_s,
        )
        for relay in system.relays
    ]
    protection = np.array([nominal_hz - system.limits.lowest_hz, 3, 0.04 * nominal_hz, 1, 0.1 * nominal_hz])
    island = _survivors(outage, governors_close=system.governors_close)
    shed_mw, blackout, deepest_hz, shallowest_hz = _run_relays(
        island, loss_factor * outage.lost_mw, np.array(relays, float), protection
    )
    return outage.demand_mw if blackout else shed_mw, blackout, nominal_hz - deepest_hz, nominal_hz - shallowest_hz


def _survivors(outage, *, limited=True, governors_close=False):
    system = outage.system
    inertia = sum(store.inertia_mw_s_per_hz for store in system.stores)
    governors = []
    for i, (unit, output_mw) in enumerate(zip(system.units, outage.dispatch_mw, strict=False)):
        if output_mw > 0 and i != outage.lost:
            inertia += 2 * unit.inertia_s * unit.rating_mva / system.nominal_hz
            gain = unit.gain_pu * unit.rating_mva / system.nominal_hz
            # A pole this fast is beyond the step, and too fast to matter.
            a2 = unit.a2_s2 if unit.a2_s2 > 0.002 * unit.a1_s else 0.0
            floor_mw = 0.0 if governors_close else unit.p_min_mw
            room_mw = (floor_mw - output_mw, unit.p_max_mw - output_mw) if limited else (-1e9, 1e9)
            governors.append((gain, unit.b1_s, unit.a1_s, a2, *room_mw))
    damping = system.damping_pu * outage.demand_mw / system.nominal_hz
    return _Island(np.array(governors), _stores(outage), inertia, damping)


def _stores(outage):
    """Return the rows of `_Island.stores`. Batteries are half full as the hour begins."""
    battery_outputs_mw = iter(outage.dispatch_mw[outage.system.battery_columns])
    rows = []
    for store in outage.system.stores:
        if store.shifts_energy:
            output_mw = next(battery_outputs_mw, 0.0)
            left_mwh = max(store.energy_mwh / 2 - max(output_mw, 0), 0)
            room_up_mw = max(0, min(store.power_mw, left_mwh / 0.25) - output_mw)
            energy_mw_s = np.inf
        else:
            output_mw = 0.0
            room_up_mw = store.power_mw
            energy_mw_s = store.energy_mwh * 3600
        room_down_mw = -(store.charge_mw or store.power_mw) - output_mw
        gain = store.power_mw / (store.full_response_hz - store.deadband_hz)
        rows.append((gain, store.deadband_hz, store.lag_s, room_down_mw, room_up_mw, energy_mw_s))
    return np.array(rows, float).reshape(-1, 6)


@numba.njit
def _derivatives(state, island, loss_mw, out):
    """Write the rate of change of the state into `out`."""
    drop = state[0]
    deficit_mw = loss_mw - island.damping * drop
    for i in range(len(island.governors)):
        gain, b1, a1, a2, room_down_mw, room_up_mw = island.governors[i]
        j = 1 + 2 * i
        lagged = state[j]
        if a2 > 0:
            lagged_rate = state[j + 1]
            out[j + 1] = (drop - lagged - a1 * lagged_rate) / a2
        else:
            lagged_rate = (drop - lagged) / a1
            out[j + 1] = 0.0
        out[j] = lagged_rate
        deficit_mw -= min(max(gain * (lagged + b1 * lagged_rate), room_down_mw), room_up_mw)
    for k in range(len(island.stores)):
        gain, deadband_hz, lag_s, room_down_mw, room_up_mw, energy_mw_s = island.stores[k]
        j = 1 + 2 * (len(island.governors) + k)
        wanted_mw = gain * (max(drop - deadband_hz, 0) + min(drop + deadband_hz, 0))
        wanted_mw = min(max(wanted_mw, room_down_mw), room_up_mw)
        given_mw = state[j] if state[j + 1] < energy_mw_s else 0.0
        out[j] = (wanted_mw - state[j]) / lag_s
        out[j + 1] = given_mw
        deficit_mw -= given_mw
    out[0] = deficit_mw / island.inertia


@numba.njit
def _keeps_limits(island, loss_mw, deepest_hz, sustained_hz, sustained_s):
    """Return True if frequency keeps its limits for 80 s, by the classical Runge-Kutta method in steps of 5 ms."""
    step_s = 0.005
    size = 1 + 2 * (len(island.governors) + len(island.stores))
    state = np.zeros(size)
    probe = np.zeros(size)
    slopes = np.zeros((5, size))
    beyond_since_s = 0.0
    for n in range(int(80 / step_s)):
        before = state[0]
        for stage, fraction in enumerate((0.0, 0.5, 0.5, 1.0)):
            for j in range(size):
                probe[j] = state[j] + fraction * step_s * slopes[stage, j]
            _derivatives(probe, island, loss_mw, slopes[stage + 1])
        for j in range(size):
            state[j] += step_s / 6 * (slopes[1, j] + 2 * slopes[2, j] + 2 * slopes[3, j] + slopes[4, j])
        after = state[0]
        if before <= sustained_hz < after:
            beyond_since_s = (n + (sustained_hz - before) / (after - before)) * step_s
        if max(before, after) > sustained_hz:
            share = 1.0 if after > sustained_hz else (before - sustained_hz) / (before - after)
            if (n + share) * step_s - beyond_since_s > sustained_s or after > deepest_hz:
                return False
    return True


@numba.njit
def _run_relays(island, loss_mw, relays, protection):
    """Follow an event for 60 s, by Heun's method in steps of 1 ms.

    Return the load shed, whether the protection tripped, and the greatest and the least drop.
    """
    step_s = 0.001
    under_hz, under_limit_s, over_hz, over_limit_s, collapse_hz = protection
    size = 1 + 2 * (len(island.governors) + len(island.stores))
    state = np.zeros(size)
    first_slope = np.zeros(size)
    second_slope = np.zeros(size)
    picked_up_s = np.zeros(len(relays))
    opens_s = np.full(len(relays), np.inf)
    under_s = over_s = shed_mw = deepest_hz = shallowest_hz = 0.0
    for n in range(1, 60_001):
        _derivatives(state, island, loss_mw - shed_mw, first_slope)
        _derivatives(state + step_s * first_slope, island, loss_mw - shed_mw, second_slope)
        state += step_s / 2 * (first_slope + second_slope)
        drop = state[0]
        deepest_hz = max(deepest_hz, drop)
        shallowest_hz = min(shallowest_hz, drop)
        shed_mw = 0.0
        for k in range(len(relays)):
            block_mw, level_hz, rate, delay_s, breaker_s = relays[k]
            picked_up_s[k] = picked_up_s[k] + step_s if drop > level_hz and second_slope[0] > rate else 0.0
            if picked_up_s[k] > delay_s:
                opens_s[k] = min(opens_s[k], n * step_s + breaker_s)
            if opens_s[k] <= n * step_s:
                shed_mw += block_mw
        under_s = under_s + step_s if drop > under_hz else 0.0
        over_s = over_s + step_s if -drop > over_hz else 0.0
        if under_s > under_limit_s or over_s > over_limit_s or abs(drop) > collapse_hz:
            return shed_mw, True, deepest_hz, shallowest_hz
    return shed_mw, False, deepest_hz, shallowest_hz
