"""Small systems and days that tests build on."""

import dataclasses
import os
import subprocess
import sys

import numpy as np

import fcuc_bench as fb

LIMITS = fb.Limits(rocof_hz_per_s=2.5, lowest_hz=47, sustained_hz=48, sustained_s=2)


def unit(name, **changes):
    """10 MW, with 4 MW s/Hz of inertia, so that one survivor already allows a loss of 10 MW."""
    fields = {"p_min_mw": 2, "p_max_mw": 10, "rating_mva": 20, "inertia_s": 5, "gain_pu": 20, "a1_s": 5}
    fields |= {"no_load_eur_per_h": 100, "block_eur_per_mwh": (50, 60), "start_eur": (200, 300, 400)}
    return fb.Unit(name=name, **fields | changes)


def system_of(*units, **changes):
    return fb.System(**{"name": "test", "nominal_hz": 50, "limits": LIMITS, "units": units} | changes)


def fast_beside_slow():
    """Clipping the fast governor winds up the slow one, and frequency then dips twice."""
    return system_of(
        unit("Fast", p_min_mw=1, rating_mva=12, inertia_s=2, a1_s=1),
        unit("Slow", p_min_mw=1, rating_mva=12, inertia_s=5, a1_s=12, gain_pu=25),
        unit("Large", p_min_mw=1, p_max_mw=20, rating_mva=25, inertia_s=3, a1_s=8),
        limits=fb.Limits(rocof_hz_per_s=4, lowest_hz=47, sustained_hz=49, sustained_s=5),
    )


def with_units(system, **changes):
    return dataclasses.replace(system, units=[dataclasses.replace(u, **changes) for u in system.units])


def day_of(system, demand_mw, wind_mw=None, **options):
    return fb.Scenario("test/day", system, demand_mw, wind_mw, **options)


def part_of(name, hours):
    day = fb.load_scenario(name)
    series = dict(zip(("demand_mw", "wind_mw", "solar_mw"), day.series_mw[:hours].T, strict=True))
    return dataclasses.replace(day, **series)


def la_palma_dispatch(**outputs_mw):
    return np.array([outputs_mw.get(f"G{i}", 0.0) for i in range(1, 12)])


def fcuc_command(*args):
    return [sys.executable, "-m", "fcuc_bench", *map(str, args)]


def fcuc(*args, cwd=None, **env):
    """Run the real command in its own process."""
    return subprocess.run(
        fcuc_command(*args), cwd=cwd, env=os.environ | env, capture_output=True, text=True, timeout=600, check=False
    )
