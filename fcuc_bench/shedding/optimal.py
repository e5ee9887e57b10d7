"""Optimal UFLS: the least load that, shed at the instant of an event, keeps frequency within its limits."""

import numpy as np

from fcuc_bench.kernels.critical import find_critical
from fcuc_bench.kernels.dynamics import AS_FILED, drawn_island
from fcuc_bench.kernels.events import fill_events, hour_case, online_and_events, pumping_mw
from fcuc_bench.kernels.lanes import WIDTH
from fcuc_bench.kernels.layout import pack
from fcuc_bench.kernels.swing import CRITICAL, LOSS
from fcuc_bench.shedding.rule import SheddingRule
from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.jit import apart, kernel
from fcuc_bench.system import System


@apart
def least_shedding(
    units: Records,
    grid: Records,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    limited: bool,
    ufls_mw: Floats,
) -> None:
    """For as many events as `ufls_mw` holds: optimal UFLS if headroom is `limited`, else unavoidable.

    Pumping that the relays can drop goes first, and is not counted.
    """
    online, events = online_and_events(units, grid, dispatch_mw, series_mw[0])
    while len(events) and events[-1] >= len(ufls_mw):
        events = events[:-1]
    case = hour_case(grid, len(online), grid[0].converter_filter, series_mw[0])
    critical_mw = case.lanes[CRITICAL]
    ufls_mw.fill(0.0)
    for first in range(0, len(events), WIDTH):
        own = events[first : first + WIDTH]
        fill_events(case, units, grid, online, own, dispatch_mw, level_mwh, series_mw, limited)
        for lane in range(len(own)):
            ufls_mw[own[lane]] = critical_mw[lane] = max(case.lanes[LOSS, lane], 0.0)
        find_critical(case, grid, not limited, critical_mw)
        for lane in range(len(own)):
            ufls_mw[own[lane]] = max(ufls_mw[own[lane]] - critical_mw[lane] - pumping_mw(case, grid, lane), 0.0)


@kernel
def _each_hour(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, limited: bool
) -> Floats:
    ufls_mw = np.empty((len(dispatch_mw), grid[0].events))
    for row in range(len(dispatch_mw)):
        least_shedding(units, grid, dispatch_mw[row], level_mwh[row], series_mw[row], limited, ufls_mw[row])
    return ufls_mw


def optimal_mw(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = AS_FILED
) -> Floats:
    return _each_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, True)


def unavoidable_mw(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = AS_FILED
) -> Floats:
    """If the units had unlimited headroom."""
    return _each_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, False)


def _records(system: System, factors: Floats) -> tuple[Records, Records]:
    return drawn_island(*pack(system), factors) if factors.size else pack(system)


OPTIMAL = SheddingRule(optimal_mw, convex=True)
