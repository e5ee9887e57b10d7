"""Small systems and days that tests build on, and ways to run commands, scripts and clusters in other processes."""

import contextlib
import dataclasses
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

import fcuc_bench as fb

needs_signals = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
STORED = ROOT / "tests" / "stored"
LIMITS = fb.Limits(rocof_hz_per_s=2.5, lowest_hz=47, sustained_hz=48, sustained_s=2)


def unit(name, **changes):
    """Return a unit of 10 MW. With its 4 MW s/Hz of inertia, the RoCoF limit lets it survive a loss of 10 MW."""
    fields = {"p_min_mw": 2, "p_max_mw": 10, "rating_mva": 20, "inertia_s": 5, "gain_pu": 20, "a1_s": 5}
    fields |= {"no_load_eur_per_h": 100, "block_eur_per_mwh": (50, 60), "start_eur": (200, 300, 400)}
    return fb.Unit(name=name, **fields | changes)


def battery(**changes):
    return fb.Store(**{"name": "Battery", "power_mw": 2, "energy_mwh": 3, "full_response_hz": 0.5} | changes)


def ultracapacitor(**changes):
    return fb.Store(**{"name": "Ultra", "power_mw": 2, "energy_mwh": 10 / 3600, "shifts_energy": False} | changes)


def system_of(*units, **changes):
    return fb.System(**{"name": "test", "nominal_hz": 50, "limits": LIMITS, "units": units} | changes)


def fast_beside_slow():
    """Return a system in which frequency dips twice, as the slow governor winds up while the fast one is clipped."""
    return system_of(
        unit("Fast", p_min_mw=1, rating_mva=12, inertia_s=2, a1_s=1),
        unit("Slow", p_min_mw=1, rating_mva=12, inertia_s=5, a1_s=12, gain_pu=25),
        unit("Large", p_min_mw=1, p_max_mw=20, rating_mva=25, inertia_s=3, a1_s=8),
        limits=fb.Limits(rocof_hz_per_s=4, lowest_hz=47, sustained_hz=49, sustained_s=5),
    )


def non_concave_system():
    """Return a system whose critical loss rises with headroom, but is not concave in it."""

    def small_unit(name, p_max_mw, rating_mva, inertia_s, gain_pu, a1_s, b1_s, eur_per_mwh):
        dynamics = {"rating_mva": rating_mva, "inertia_s": inertia_s, "gain_pu": gain_pu, "a1_s": a1_s, "b1_s": b1_s}
        costs = {"no_load_eur_per_h": 50, "block_eur_per_mwh": (eur_per_mwh,), "start_eur": (100,)}
        return unit(name, p_min_mw=1, p_max_mw=p_max_mw, **dynamics, **costs)

    return system_of(
        small_unit("A", 5.0, 6.5, 4.7, 23, 2.9, 0.29, 91),
        small_unit("B", 8.6, 11.2, 2.1, 21, 2.4, 0, 115),
        small_unit("C", 8.7, 11.3, 2.9, 19, 13.3, 3.99, 106),
        limits=fb.Limits(rocof_hz_per_s=5, lowest_hz=47, sustained_hz=49.5, sustained_s=3),
    )


def with_units(system, **changes):
    """Return the system with these changes made to every unit."""
    return dataclasses.replace(system, units=[dataclasses.replace(member, **changes) for member in system.units])


def with_relays(system):
    """Return the system with three relay stages, which together shed half its demand."""
    stages = (49.0, 10, 0.2), (48.6, 15, 0.4), (48.0, 25, 0.3)
    relays = [
        fb.Relay(block=f"B{k}", demand_pct=pct, frequency_hz=hz, delay_s=delay_s, breaker_s=0.1)
        for k, (hz, pct, delay_s) in enumerate(stages)
    ]
    return dataclasses.replace(system, relays=relays)


def day_of(system, demand_mw, wind_mw=None, **options):
    return fb.Scenario("test/day", system, demand_mw, wind_mw, **options)


def load_first_hours(name, hours):
    """Return the first hours of a registered scenario."""
    day = fb.load_scenario(name)
    series = dict(zip(("demand_mw", "wind_mw", "solar_mw"), day.series_mw[:hours].T, strict=True))
    return dataclasses.replace(day, **series)


def la_palma_dispatch(**outputs_mw):
    """Return a dispatch of La Palma's 11 units from keywords such as G7=5.0. The others are off."""
    return np.array([outputs_mw.get(f"G{i}", 0.0) for i in range(1, 12)])


def needs_start_method(start_method):
    """Return a mark that skips a test where `multiprocessing` cannot start processes this way."""
    return pytest.mark.skipif(
        start_method not in multiprocessing.get_all_start_methods(), reason=f"needs {start_method}"
    )


def fcuc_command(*args):
    return [sys.executable, "-m", "fcuc_bench", *map(str, args)]


def fcuc(*args, cwd=None, **env):
    """Run the `fcuc` command in a new process, with these environment variables added, and return the result."""
    return subprocess.run(
        fcuc_command(*args),
        cwd=cwd,
        env=os.environ | env,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
        check=False,
    )


def run_script(folder, script, **env):
    """Run a script in a new process from this folder, assert that it succeeds, and return what it printed."""
    (folder / "script.py").write_text(textwrap.dedent(script), encoding="utf-8")
    command = [sys.executable, "script.py"]
    result = subprocess.run(
        command, cwd=folder, env=os.environ | env, capture_output=True, encoding="utf-8", check=False
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def wait_for(condition):
    """Wait until `condition()` is true, or fail the test after two minutes."""
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("waited two minutes")


@contextlib.contextmanager
def cluster(folder, workers=1, **env):
    """Start a Dask cluster on loopback, and yield its address and its workers' processes.

    Each process has a separate folder and data home, so none sees the client's files.
    """
    pytest.importorskip("distributed")
    address_file = folder / "scheduler.json"
    processes = []

    def start(name, *args):
        home = folder / f"{name}-{len(processes)}"
        home.mkdir()
        command = [sys.executable, "-m", f"distributed.cli.dask_{name}", *args, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        processes.append(
            subprocess.Popen(
                command, cwd=home, env=os.environ | env | {"FCUC_HOME": str(home)}, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0", "--scheduler-file", address_file)
        wait_for(lambda: address_file.exists() and address_file.read_text(encoding="utf-8").endswith("}"))
        address = json.loads(address_file.read_text(encoding="utf-8"))["address"]
        for _ in range(workers):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def relay_stage(block, demand_pct, frequency_hz, delay_s=0.1):
    return fb.Relay(block=block, demand_pct=demand_pct, frequency_hz=frequency_hz, delay_s=delay_s, breaker_s=0.1)


def eager_island(**changes):
    """Return an island whose first stage opens in events that need no shedding."""
    units = [unit(name, inertia_s=3, a1_s=6, block_eur_per_mwh=(50 + 10 * k,)) for k, name in enumerate("ABCD")]
    relays = [relay_stage("<b>=a", 12, 49.3), relay_stage("b", 10, 48.6), relay_stage("c", 15, 48.1)]
    return system_of(*units, **{"relays": relays, "peak_demand_mw": 26} | changes)
