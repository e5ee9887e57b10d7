"""What an island really lives through: its relays wait and then cut whole blocks, and its generators may trip."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench.devices.store import responding
from fcuc_bench.kernels.layout import pack
from fcuc_bench.shedding.rule import SheddingRule
from fcuc_bench.shedding.simulator import BLACKOUT, FIRST_BLOCK, PAST_LIMITS, Course, Setup, run_events
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.support.filters import FINEST_STEP_S, governor_filter, lag_filter
from fcuc_bench.system import System

HORIZON_S = 60.0
_ANY_RATE = -1e30


class WholeEvents(NamedTuple):
    """By hour and event. `shed_mw` is customers' load, and all demand in a blackout. `acts_s` is as in `Course`."""

    shed_mw: Floats
    blackout: Bools
    within_limits: Bools
    lowest_hz: Floats
    highest_hz: Floats
    acts_s: Floats


@lru_cache(maxsize=64)
def setup_of(system: System, step_s: float | None = None, relays: bool = True) -> Setup:
    """By default the step is that of optimal UFLS, but no longer than a breaker takes."""
    blocks = {relay.block: relay.demand_pct / 100 for relay in system.relays}
    if step_s is None:
        quickest_s = min((relay.breaker_s for relay in system.relays), default=np.inf)
        step_s = min(float(pack(system).grid["step_s"][0]), max(quickest_s, FINEST_STEP_S))
    return Setup(
        stages=np.array(_stages(system, list(blocks)) if relays else [], np.float64).reshape(-1, 6),
        shares=np.array([0.0] * FIRST_BLOCK + list(blocks.values())),
        unit_filters=np.array([governor_filter(loop, step_s) for loop in system.loops]),
        store_filters=np.array([lag_filter(store.lag_s, step_s) for store in responding(system)]).reshape(-1, 3),
        step_s=step_s,
        horizon_s=HORIZON_S,
        governors_close=system.governors_close,
        collapse_hz=system.protection.on(system).collapse_hz if relays else system.nominal_hz,
        settles=True,
    )


def _stages(system: System, blocks: list[str]) -> list[tuple[float, ...]]:
    """The generators' protection and the frequency limits are timed just as the relays are."""
    nominal_hz, limits, protection = system.nominal_hz, system.limits, system.protection.on(system)
    watches = [
        (BLACKOUT, 1, nominal_hz - protection.under_hz, protection.under_s),
        (BLACKOUT, -1, protection.over_hz - nominal_hz, protection.over_s),
        (BLACKOUT, 1, protection.collapse_hz, 0.0),
        (BLACKOUT, -1, protection.collapse_hz, 0.0),
        (PAST_LIMITS, 1, nominal_hz - limits.lowest_hz, 0.0),
        (PAST_LIMITS, 1, nominal_hz - limits.sustained_hz, limits.sustained_s),
    ]
    stages: list[tuple[float, ...]] = [(*watch, _ANY_RATE, delay_s, 0.0) for *watch, delay_s in watches]
    for relay in system.relays:
        action, rate = (
            FIRST_BLOCK + blocks.index(relay.block),
            -relay.rocof_hz_per_s if relay.rocof_hz_per_s else _ANY_RATE,
        )
        stages.append((action, 1, nominal_hz - relay.frequency_hz, rate, relay.delay_s, relay.breaker_s))
    return stages


def whole_events(
    system: System,
    dispatch_mw: Floats,
    demand_mw: Floats,
    level_mwh: Floats,
    setup: Setup | None = None,
    instant_shed_mw: float = 0.0,
) -> WholeEvents:
    setup, shape = setup or setup_of(system), (len(dispatch_mw), len(system.events))
    acts_s = np.full((*shape, len(setup.shares)), np.inf)
    course = Course(acts_s, np.zeros(shape), np.zeros(shape), np.zeros((*shape, 0)))
    run_events(*pack(system), setup, dispatch_mw, level_mwh, demand_mw, instant_shed_mw, 1, course)
    acts_s[acts_s > acts_s[..., [BLACKOUT]].clip(max=setup.horizon_s)] = np.inf
    acted = acts_s < np.inf
    blackout, blocks_mw = acted[..., BLACKOUT], (acted * setup.shares).sum(axis=-1) * demand_mw[:, None]
    return WholeEvents(
        shed_mw=np.where(blackout, demand_mw[:, None], blocks_mw + instant_shed_mw),
        blackout=blackout,
        within_limits=~(blackout | acted[..., PAST_LIMITS]),
        lowest_hz=system.nominal_hz - course.deepest_hz,
        highest_hz=system.nominal_hz + course.rise_hz,
        acts_s=acts_s,
    )


def traces_hz(
    system: System,
    dispatch_mw: Floats,
    demand_mw: Floats,
    level_mwh: Floats,
    acts_s: Floats,
    step_s: float,
    stride: int,
    duration_s: float = HORIZON_S,
    instant_shed_mw: float = 0.0,
) -> Floats:
    """Events again, with the actions that they took: Hz by hour, event and time, and NaN in a blackout."""
    setup = setup_of(system, step_s, relays=False)._replace(horizon_s=duration_s, settles=False)
    shape, time_s = acts_s.shape[:2], np.arange(round(duration_s / step_s) // stride + 1) * stride * step_s
    course = Course(acts_s.copy(), np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(time_s))))
    run_events(*pack(system), setup, dispatch_mw, level_mwh, demand_mw, instant_shed_mw, stride, course)
    return np.where(time_s > acts_s[..., [BLACKOUT]], np.nan, system.nominal_hz - course.drop_hz)


def customers_lost_mw(system: System, dispatch_mw: Floats, demand_mw: Floats, level_mwh: Floats) -> Floats:
    """A blackout lasts far longer than shedding does, so it counts several times."""
    events = whole_events(system, dispatch_mw, demand_mw, level_mwh)
    return np.where(events.blackout, system.protection.blackout_factor, 1.0) * events.shed_mw


RELAYS = SheddingRule(customers_lost_mw, convex=False)
