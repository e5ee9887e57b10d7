"""The event simulator on `standard`'s schedules for La Palma's validation days: its accuracy, and its speed.

python -m tools.speed.event_speed [FOLDER]    # a checkout of 72dc2ee, whose relay kernel it is then timed against
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fcuc_bench as fb
from fcuc_bench.physics.frequency import as_hours
from fcuc_bench.physics.relays import setup_of, whole_events

_ROUNDS = 3
_RELEASED = """
import sys, time, numpy as np, fcuc_bench as fb
from fcuc_bench.physics.frequency import relay_response
system, hours = fb.load_system("la-palma"), np.load(sys.argv[1])
for rows in (hours[:1], hours):
    started = time.process_time()
    for row in rows:
        relay_response(system, row[:-1], row[-1], stride=10**9)
print(time.process_time() - started)
"""


def released_s(folder: Path, hours: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "hours.npy"), hours)
        env = os.environ | {"PYTHONPATH": str(folder.resolve())}
        return float(subprocess.check_output([sys.executable, "-c", _RELEASED, path], cwd=scratch, env=env))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder, days = parser.parse_args().folder, fb.load_suite("la-palma", "validation")
    system, demand_mw = days[0].system, np.concatenate([day.demand_mw for day in days])
    dispatch_mw = np.vstack([np.asarray(fb.solve(day, "standard").schedule) for day in days])
    hours, count = as_hours(system, dispatch_mw, demand_mw), np.count_nonzero(dispatch_mw)
    own, fine = (
        whole_events(system, *hours),
        whole_events(system, *hours, setup_of(system, 0.001)._replace(settles=False)),
    )
    print(f"Of {count:,} events, {(np.abs(own.shed_mw - fine.shed_mw) > 1e-6).sum()} shed otherwise at 1 ms")
    thrifty = own.within_limits & (own.shed_mw < fb.optimal_ufls(system, dispatch_mw) - 0.01)
    print(f"{thrifty.sum()} keep the limits with less than optimal UFLS")
    for _ in range(_ROUNDS):
        started = time.process_time()
        for _ in range(10):
            fb.relay_shed(system, dispatch_mw, demand_mw)
        own_s = (time.process_time() - started) / 10
        ratio = (
            f", {released_s(folder, np.column_stack([dispatch_mw, demand_mw])) / own_s:.0f} times as fast"
            if folder
            else ""
        )
        print(f"{1e6 * own_s / count:.1f} µs an event{ratio}", flush=True)


if __name__ == "__main__":
    main()
