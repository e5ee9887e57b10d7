"""Measure the accuracy and the speed of the event simulator.

    python -m tools.speed.event_speed

The events are all the outages in `standard`'s schedules for La Palma's validation days.
"""

import argparse
import time

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench.physics.frequency import as_hours
from fcuc_bench.physics.relays import simulate_relays, simulator_setup

_ROUNDS = 3
_CALLS_PER_ROUND = 10
_FINE_STEP_S = 0.001


def print_accuracy(system: fb.System, dispatch_mw: Floats, demand_mw: Floats) -> None:
    """Print how many events shed another amount at a step of 1 ms, and how many do better than optimal UFLS."""
    hours = as_hours(system, dispatch_mw, demand_mw)
    usual = simulate_relays(system, *hours)
    fine = simulate_relays(system, *hours, simulator_setup(system, _FINE_STEP_S)._replace(settles=False))
    differs = np.abs(usual.shed_mw - fine.shed_mw) > 1e-6
    print(f"Of {np.count_nonzero(dispatch_mw):,} events, {differs.sum()} shed otherwise at 1 ms")
    beats_optimal = usual.within_limits & (usual.shed_mw < fb.optimal_ufls(system, dispatch_mw) - 0.01)
    print(f"{beats_optimal.sum()} keep the limits with less than optimal UFLS")


def time_per_event_s(system: fb.System, dispatch_mw: Floats, demand_mw: Floats) -> float:
    """Return the mean processor time that the simulation of one outage takes."""
    started = time.process_time()
    for _ in range(_CALLS_PER_ROUND):
        fb.relay_shed(system, dispatch_mw, demand_mw)
    return (time.process_time() - started) / _CALLS_PER_ROUND / int(np.count_nonzero(dispatch_mw))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    days = fb.load_suite("la-palma", "validation")
    system = days[0].system
    demand_mw = np.concatenate([day.demand_mw for day in days])
    dispatch_mw = np.vstack([np.asarray(fb.solve(day, "standard").schedule) for day in days])
    print_accuracy(system, dispatch_mw, demand_mw)
    for _ in range(_ROUNDS):
        print(f"{1e6 * time_per_event_s(system, dispatch_mw, demand_mw):.1f} µs an event", flush=True)


if __name__ == "__main__":
    main()
