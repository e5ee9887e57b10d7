"""What the conventional relays shed after an event, and how frequency then runs."""

import numpy as np

from fcuc_bench.kernels.events import fill_events, goes_dark, hour_case, loss_mw, online_and_events
from fcuc_bench.kernels.lanes import WIDTH, any_above, larger, load, smaller, store
from fcuc_bench.kernels.layout import pack
from fcuc_bench.kernels.swing import INERTIA, LOSS, advance, start_run
from fcuc_bench.shedding.rule import SheddingRule
from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.filters import RELAY_STEP_S
from fcuc_bench.support.jit import kernel
from fcuc_bench.system import System

HORIZON_S = 60.0
# A stride so long that no trace is kept.
NO_TRACE = 10**9

# Columns of the table of stages.
_BLOCK, _SHARE, _DROP_HZ, _RATE_HZ_PER_S, _DELAY_S, _BREAKER_S = range(6)
# Rows of the lanes' present values.
_DROP, _RATE, _DEEPEST, _HIGHEST = range(4)


def stage_table(system: System) -> Floats:
    blocks = [relay.block for relay in system.relays]
    rows = [
        (
            blocks.index(relay.block),
            relay.demand_pct / 100,
            system.nominal_hz - relay.frequency_hz,
            -(relay.rocof_hz_per_s or np.inf),
            relay.delay_s,
            relay.breaker_s,
        )
        for relay in system.relays
    ]
    return np.array(rows, dtype=np.float64).reshape(-1, 6)


@kernel
def _watch(stages: Floats, now: Floats, time_s: float, held_s: Floats, opens_s: Floats) -> float:
    """Time each stage's conditions, trip those that held long enough, and return the next opening."""
    for s in range(len(stages)):
        stage = stages[s]
        for lane in range(WIDTH):
            if now[_DROP, lane] >= stage[_DROP_HZ] and now[_RATE, lane] >= stage[_RATE_HZ_PER_S]:
                held_s[s, lane] += RELAY_STEP_S
                if held_s[s, lane] >= stage[_DELAY_S] - 1e-9:
                    block = int(stage[_BLOCK])
                    opens_s[block, lane] = min(opens_s[block, lane], time_s + stage[_BREAKER_S])
            else:
                held_s[s, lane] = 0.0
    soonest = np.inf
    for opening in opens_s.flat:
        if 0 <= opening < soonest:
            soonest = opening
    return soonest


@kernel
def run_outages(
    units: Records,
    grid: Records,
    stages: Floats,
    dispatch_mw: Floats,
    level_mwh: Floats,
    demand_mw: float,
    instant_shed_mw: float,
    steps: int,
    stride: int,
    only: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each event (or just event `only`, if that is not -1): MW shed, the deepest drop, the highest rise, and
    the drop at every `stride` steps. With no inertia left the island goes dark and all that was lost is shed.
    """
    online, events = online_and_events(units, grid, dispatch_mw, demand_mw)
    nominal_hz, count = grid[0].nominal_hz, grid[0].events
    shed_mw, deepest_hz, rise_hz = np.zeros(count), np.zeros(count), np.zeros(count)
    trace_hz = np.zeros((count, steps // stride + 1))
    first_pickup_hz = np.inf
    for s in range(len(stages)):
        first_pickup_hz = min(first_pickup_hz, stages[s, _DROP_HZ])
    for first in range(0, len(events), WIDTH):
        lost = events[first : first + WIDTH]
        if only >= 0 and not lost[0] <= only <= lost[-1]:
            continue
        case = hour_case(grid, len(online), grid[0].store_relay_filter, dispatch_mw, level_mwh, demand_mw)
        lanes = case.lanes
        fill_events(case, units, grid, online, lost, dispatch_mw, demand_mw, True)
        start_run(case)
        for j in range(len(online)):
            for k in range(5):
                case.filters[j, k] = units[online[j]].relay_filter[k]
        for lane in range(len(lost)):
            shed_mw[lost[lane]] = instant_shed_mw
            lanes[LOSS, lane] -= instant_shed_mw
        now, held_s = np.zeros((4, WIDTH)), np.zeros((len(stages), WIDTH))
        opens_s = np.full((len(stages), WIDTH), np.inf)
        drop = deepest = highest = load(now, _DROP)
        rate = last_rate = load(lanes, LOSS) / load(lanes, INERTIA)
        next_opening_s, watching = np.inf, False
        for step in range(1, steps + 1):
            drop, new_rate = advance(case, RELAY_STEP_S, load(lanes, LOSS), drop, rate, last_rate)
            drop, last_rate, rate = smaller(drop, nominal_hz), rate, new_rate
            deepest, highest = larger(deepest, drop), smaller(highest, drop)
            store(now, _DROP, drop)
            time_s = step * RELAY_STEP_S
            if watching or any_above(drop, first_pickup_hz) or time_s >= next_opening_s - 1e-9:
                watching = any_above(drop, first_pickup_hz)
                store(now, _RATE, rate)
                next_opening_s = _watch(stages, now, time_s, held_s, opens_s)
            if time_s >= next_opening_s - 1e-9:
                old_loss = load(lanes, LOSS)
                for block in range(len(stages)):
                    for lane in range(len(lost)):
                        if 0 <= opens_s[block, lane] <= time_s + 1e-9:
                            opens_s[block, lane] = -1.0
                            lanes[LOSS, lane] -= stages[block, _SHARE] * demand_mw
                            shed_mw[lost[lane]] += stages[block, _SHARE] * demand_mw
                jump = (load(lanes, LOSS) - old_loss) / load(lanes, INERTIA)
                rate, last_rate = rate + jump, last_rate + jump
            if step % stride == 0:
                for lane in range(len(lost)):
                    trace_hz[lost[lane], step // stride] = now[_DROP, lane]
        store(now, _DEEPEST, deepest)
        store(now, _HIGHEST, highest)
        for lane in range(len(lost)):
            deepest_hz[lost[lane]], rise_hz[lost[lane]] = now[_DEEPEST, lane], -now[_HIGHEST, lane]
            if goes_dark(case, grid, lane):
                shed_mw[lost[lane]] = loss_mw(grid, lost[lane], dispatch_mw, demand_mw)
                deepest_hz[lost[lane]], rise_hz[lost[lane]] = nominal_hz, 0.0
                trace_hz[lost[lane], 1:].fill(nominal_hz)
    return shed_mw, deepest_hz, rise_hz, trace_hz


def relays_mw(system: System, dispatch_mw: Floats, demand_mw: Floats, level_mwh: Floats) -> Floats:
    steps, stages = round(HORIZON_S / RELAY_STEP_S), stage_table(system)
    hours = zip(dispatch_mw, level_mwh, demand_mw, strict=True)
    return np.array([run_outages(*pack(system), stages, *hour, 0.0, steps, NO_TRACE, -1)[0] for hour in hours])


RELAYS = SheddingRule(relays_mw, convex=False)
