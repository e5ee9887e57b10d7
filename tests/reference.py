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


def reference_ufls(outage, limited=True):
    system, limits, rows, stores = outage.system, outage.system.limits, [], _stores(outage)
    inertia = sum(store.inertia_mw_s_per_hz for store in system.stores)
    for i, (unit, mw) in enumerate(zip(system.units, outage.dispatch_mw, strict=False)):
        if mw > 0 and i != outage.lost:
            inertia += 2 * unit.inertia_s * unit.rating_mva / system.nominal_hz
            room = (unit.p_min_mw - mw, unit.p_max_mw - mw) if limited else (-1e9, 1e9)
            # A pole this fast is beyond the step, and too fast to matter.
            a2 = unit.a2_s2 if unit.a2_s2 > 0.002 * unit.a1_s else 0.0
            rows.append((unit.gain_pu * unit.rating_mva / system.nominal_hz, unit.b1_s, unit.a1_s, a2, *room))
    table, damping = np.array(rows), system.damping_pu * outage.demand_mw / system.nominal_hz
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
