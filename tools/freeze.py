"""Record what users see, or compare with a record: python tools/freeze.py FILE [--compare] [--only WORD]

Run it in a checkout of the earlier commit, and then with --compare in the later one. It uses public names alone. It
covers every method's solutions and scores, hashes, and seeded trajectories. Each time is the best of two runs.
"""

import argparse
import dataclasses
import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import fcuc_bench as fb

_MIPS = "no-reserve", "standard", "tobit", "tobit-certified", "tobit-headroom"
_RIVALS = "analytical", "corrective-analytical", "preventive-analytical", "preventive-logistic"
_SEARCHES = "oracle", "preventive", "commit-oracle", "priority-list", "greedy", "stochastic", "mpc"
_SCORE = "total_cost_eur", "simulated_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw", "lowest_frequency_hz"
_SLOW_S = 3.0


def digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(array, np.float64).tobytes() for array in arrays)).hexdigest()[:12]


def shortened(name: str, hours: int, **unit_keys: Any) -> fb.Scenario:
    day = fb.load_scenario(name)
    system = dataclasses.replace(day.system, units=tuple(dataclasses.replace(u, **unit_keys) for u in day.system.units))
    demand_mw, wind_mw, solar_mw = day.series_mw[6 : 6 + hours].T
    return fb.Scenario(f"{name} {hours} h", system, demand_mw, wind_mw, solar_mw, initial_mw=day.initial_mw)


def solved(day: fb.Scenario, method: str, **options: Any) -> dict[str, Any]:
    solution = fb.solve(day, method, **options)
    found = {key: getattr(solution, key) for key in ("status", "objective_eur", "bound_eur", "estimated_ufls_mw")}
    found["message"] = solution.message
    if solution.schedule is not None:
        score = fb.score(day, solution.schedule)
        found |= {"schedule": digest(solution.schedule), **{key: getattr(score, key) for key in _SCORE}}
    return found


def played(name: str, suite: str, envs: int, **options: Any) -> dict[str, Any]:
    env = gym.make_vec(f"fcuc_bench/{name}-v0", envs, suite=suite, split="test", threads=1, **options)
    seen = [env.reset(seed=1)[0]]
    env.action_space.seed(1)
    for _ in range(60):
        observations, rewards, _, _, info = env.step(env.action_space.sample())
        seen += [observations, rewards, info.get("ufls_mw", 0), info.get("violation_amounts", 0)]
    return {"trajectory": digest(*seen)}


def hashed(name: str) -> dict[str, Any]:
    system, days = fb.load_system(name), fb.load_suite(name, "test")
    return {"system": [system.content_hash, system.dynamics_hash], "days": [day.content_hash for day in days]}


def cases() -> Iterator[tuple[str, Callable[[], dict[str, Any]]]]:
    ramps = {"ramp_up_mw_per_h": 1.5, "ramp_down_mw_per_h": 1.5, "start_ramp_mw": 7, "stop_ramp_mw": 7}
    palma, large = fb.load_scenario("la-palma/day-200"), shortened("lanzarote-fuerteventura/day-200", 4)
    ramped, battery = shortened("la-palma/day-200", 5, **ramps), shortened("la-palma-battery/day-200", 10)
    for day, methods in (
        (palma, (*_MIPS, *_RIVALS, *_SEARCHES, "corrective-tree", "ppo", "ppo-fleet")),
        (fb.load_scenario("el-hierro/day-017"), (*_MIPS, *_RIVALS, *_SEARCHES)),
        (ramped, (*_MIPS, *_RIVALS, *_SEARCHES)),
        (battery, (*_MIPS, *_SEARCHES)),
        (shortened("la-palma-battery/day-200", 4, **ramps), ("standard", "tobit-headroom", "oracle")),
        (shortened("la-palma-ultracap/day-200", 6), (*_MIPS, "oracle", "preventive")),
        (large, (*_MIPS, "corrective-analytical", "preventive-logistic", "oracle", "preventive", "stochastic")),
        (fb.Scenario("too much", palma.system, [30, 65, 30]), ("standard", "tobit", "oracle", "preventive")),
    ):
        yield from ((f"{method} on {day.name}", partial(solved, day, method)) for method in methods)
    for day in (shortened("la-palma/day-200", 8), ramped, large):
        simulator = partial(fb.optimal_ufls, day.system)
        yield f"learned on {day.name}", partial(solved, day, "learned", estimator=simulator)
        yield f"margin on {day.name}", partial(solved, day, "standard", margin_sigmas=2)
    for suite in ("la-palma", "la-palma-weeks", "la-palma-ultracap", "lanzarote-fuerteventura"):
        yield f"hashes of {suite}", partial(hashed, suite)
        for name in ("Commit", "Dispatch", "Fleet"):
            yield f"{name}-v0 on {suite}", partial(played, name, suite, 64, forecast_error=True, trips=True)


def timed(case: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], float]:
    """The first run may compile."""
    times_s: list[float] = []
    while len(times_s) < 2 or (len(times_s) < 5 and sum(times_s[1:]) < _SLOW_S / 3):
        started = time.perf_counter()
        result = case()
        times_s.append(time.perf_counter() - started)
    return result, min(times_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    record = json.loads(options.file.read_text(encoding="utf-8")) if options.compare else {}
    ratios, changed = [], 0
    for name, case in ((name, case) for name, case in cases() if options.only in name):
        result, time_s = timed(case)
        if not options.compare:
            record[name] = result, time_s
            options.file.write_text(json.dumps(record, indent=1), encoding="utf-8")
            continue
        earlier, earlier_s = record[name]
        changes = {key: (earlier.get(key), value) for key, value in result.items() if earlier.get(key) != value}
        changed += bool(changes)
        ratios.append(time_s / earlier_s)
        print(f"{name}: {time_s:.2f} s, {ratios[-1]:.2f} of its time. {changes or ''}", flush=True)
    if options.compare:
        print(f"{changed} of {len(ratios)} changed. Times: median {np.median(ratios):.2f}, most {max(ratios):.2f}.")
    sys.exit(changed > 0)


if __name__ == "__main__":
    main()
