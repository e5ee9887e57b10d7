"""The frequency model written a second time, plainly and slowly: Runge-Kutta at 5 ms, and bisection."""

import numba
import numpy as np


@numba.njit
def _rates(state, table, stores, inertia, damping, loss_mw, out):
    drop, deficit = state[0], loss_mw - damping * state[0]
    for i in range(len(table)):
        gain, b1, a1, a2, low, high = table[i]
        x, v = state[1 + 2 * i], state[2 + 2 * i]
        if a2 > 0:
            out[1 + 2 * i], out[2 + 2 * i] = v, (drop - x - a1 * v) / a2
        else:
            v = (drop - x) / a1
            out[1 + 2 * i], out[2 + 2 * i] = v, 0.0
        deficit -= min(max(gain * (x + b1 * v), low), high)
    for k in range(len(stores)):
        gain, band, lag, low, high, energy = stores[k]
        j = 1 + 2 * (len(table) + k)
        asked = min(max(gain * (max(drop - band, 0) + min(drop + band, 0)), low), high)
        given = state[j] if state[j + 1] < energy else 0.0
        out[j], out[j + 1] = (asked - state[j]) / lag, given
        deficit -= given
    out[0] = deficit / inertia


@numba.njit
def _holds(table, stores, inertia, damping, loss_mw, deepest, sustained, longest_s, step_s):
    size = 1 + 2 * (len(table) + len(stores))
    state, probe, k = np.zeros(size), np.zeros(size), np.zeros((5, size))
    since = 0.0
    for n in range(int(80 / step_s)):
        before = state[0]
        for stage, reach in enumerate((0.0, 0.5, 0.5, 1.0)):
            for j in range(len(state)):
                probe[j] = state[j] + reach * step_s * k[stage, j]
            _rates(probe, table, stores, inertia, damping, loss_mw, k[stage + 1])
        for j in range(len(state)):
            state[j] += step_s / 6 * (k[1, j] + 2 * k[2, j] + 2 * k[3, j] + k[4, j])
        if before <= sustained < state[0]:
            since = (n + (sustained - before) / (state[0] - before)) * step_s
        if max(before, state[0]) > sustained:
            share = 1.0 if state[0] > sustained else (before - sustained) / (before - state[0])
            if (n + share) * step_s - since > longest_s or state[0] > deepest:
                return False
    return True


def _stores(outage):
    """Batteries are half full as the hour begins."""
    rows, outputs_mw = [], iter(outage.dispatch_mw[outage.system.battery_columns])
    for s in outage.system.stores:
        mw, up_mw = next(outputs_mw, 0.0) if s.shifts_energy else 0.0, s.power_mw
        if s.shifts_energy:
            up_mw = max(0, min(s.power_mw, max(s.energy_mwh / 2 - max(mw, 0), 0) / 0.25) - mw)
        down_mw, gain = (s.charge_mw or s.power_mw) + mw, s.power_mw / (s.full_response_hz - s.deadband_hz)
        rows.append((gain, s.deadband_hz, s.lag_s, -down_mw, up_mw, np.inf if s.shifts_energy else s.energy_mwh * 3600))
    return np.array(rows, float).reshape(-1, 6)


def _survivors(outage, room_of):
    system, rows = outage.system, []
    inertia = sum(store.inertia_mw_s_per_hz for store in system.stores)
    for i, (unit, mw) in enumerate(zip(system.units, outage.dispatch_mw, strict=False)):
        if mw > 0 and i != outage.lost:
            inertia += 2 * unit.inertia_s * unit.rating_mva / system.nominal_hz
            # A pole this fast is beyond the step, and too fast to matter.
            a2 = unit.a2_s2 if unit.a2_s2 > 0.002 * unit.a1_s else 0.0
            rows.append(
                (unit.gain_pu * unit.rating_mva / system.nominal_hz, unit.b1_s, unit.a1_s, a2, *room_of(unit, mw))
            )
    return np.array(rows), inertia, system.damping_pu * outage.demand_mw / system.nominal_hz


@numba.njit
def _whole_event(table, stores, inertia, damping, loss_mw, relays, trips):
    step_s, size = 0.001, 1 + 2 * (len(table) + len(stores))
    state, first, second = np.zeros(size), np.zeros(size), np.zeros(size)
    held_s, opens_s = np.zeros(len(relays)), np.full(len(relays), np.inf)
    under_s = over_s = shed_mw = deepest = highest = 0.0
    for n in range(1, 60_001):
        _rates(state, table, stores, inertia, damping, loss_mw - shed_mw, first)
        _rates(state + step_s * first, table, stores, inertia, damping, loss_mw - shed_mw, second)
        state += step_s / 2 * (first + second)
        drop, shed_mw = state[0], 0.0
        deepest, highest = max(deepest, drop), min(highest, drop)
        for k in range(len(relays)):
            mw, level, rate, delay_s, breaker_s = relays[k]
            held_s[k] = held_s[k] + step_s if drop > level and second[0] > rate else 0.0
            if held_s[k] > delay_s:
                opens_s[k] = min(opens_s[k], n * step_s + breaker_s)
            shed_mw += mw * (opens_s[k] <= n * step_s)
        under_s = under_s + step_s if drop > trips[0] else 0.0
        over_s = over_s + step_s if -drop > trips[2] else 0.0
        if under_s > trips[1] or over_s > trips[3] or abs(drop) > trips[4]:
            return shed_mw, True, deepest, highest
    return shed_mw, False, deepest, highest


def reference_event(outage, scale=1.0):
    """Shed, blackout, lowest and highest Hz, by Heun's method. Each stage must have its own block."""
    system, f0 = outage.system, outage.system.nominal_hz
    table, inertia, damping = _survivors(
        outage, lambda u, mw: (u.p_min_mw * (not system.governors_close) - mw, u.p_max_mw - mw)
    )
    relays = [
        (
            r.demand_pct / 100 * outage.demand_mw,
            f0 - r.frequency_hz,
            -(r.rocof_hz_per_s or np.inf),
            r.delay_s,
            r.breaker_s,
        )
        for r in system.relays
    ]
    trips = np.array([f0 - system.limits.lowest_hz, 3, 0.04 * f0, 1, 0.1 * f0])
    shed_mw, blackout, deepest, highest = _whole_event(
        table, _stores(outage), inertia, damping, scale * outage.lost_mw, np.array(relays, float), trips
    )
    return outage.demand_mw if blackout else shed_mw, blackout, f0 - deepest, f0 - highest


def reference_ufls(outage, limited=True):
    system, limits, stores = outage.system, outage.system.limits, _stores(outage)
    table, inertia, damping = _survivors(
        outage, lambda u, mw: (u.p_min_mw - mw, u.p_max_mw - mw) if limited else (-1e9, 1e9)
    )
    deepest, sustained = system.nominal_hz - limits.lowest_hz, system.nominal_hz - limits.sustained_hz
    lasting = stores[stores[:, 5] == np.inf]
    steady_mw = np.minimum(table[:, 0] * sustained, table[:, 5]).sum() + damping * sustained
    steady_mw += np.minimum(lasting[:, 0] * (sustained - lasting[:, 1]), lasting[:, 4]).sum()
    low, high = 0.0, min(outage.lost_mw, steady_mw)
    trial = high
    while high - low > 5e-4:
        holds = _holds(table, stores, inertia, damping, trial, deepest, sustained, limits.sustained_s, 0.005)
        low, high = (trial, high) if holds else (low, trial)
        trial = (low + high) / 2
    return outage.lost_mw - low
