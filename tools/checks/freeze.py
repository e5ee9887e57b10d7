"""Record what users see, or compare with a record.

python -m tools.checks.freeze FILE [--compare] [--only REGEX] [--time]

Run it in a checkout of the earlier commit, and then with --compare in the later one. It uses public names alone. It
covers every method's solutions and scores under both shedding rules, hashes, seeded trajectories, two-stage plans,
imports and estimators. With --time it also records each case's warm time, as the best of several runs.
Use a quiet machine: a search that is cut short by its time limit gives another result.
"""

import argparse
import dataclasses
import hashlib
import json
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import fcuc_bench as fb
from fcuc_bench import estimation, scenarios

Result = dict[str, Any]
Case = tuple[str, Callable[[], Result]]

SERIES_FILES = Path(__file__).resolve().parents[2] / "tests" / "cases"
_MIPS = "no-reserve", "standard", "tobit", "tobit-certified", "tobit-headroom"
_RIVALS = "analytical", "corrective-analytical", "preventive-analytical", "preventive-logistic", "preventive-cone"
_SEARCHES = "oracle", "preventive", "commit-oracle", "priority-list", "greedy", "stochastic", "mpc"
_FOR_RELAYS = "oracle", "relay-steps", "commit-oracle", "greedy", "stochastic"
_CONTROLS = "random", "first-candidate", "discounted", "ppo-fleet"
_SOLUTION_FIELDS = "status", "objective_eur", "bound_eur", "estimated_ufls_mw", "message"
_SCORE_FIELDS = "total_cost_eur", "simulated_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw", "lowest_frequency_hz"
_RAMPS = {"ramp_up_mw_per_h": 1.5, "ramp_down_mw_per_h": 1.5, "start_ramp_mw": 7, "stop_ramp_mw": 7}


def digest(*arrays: Any) -> str:
    """Return a short hash of every bit of some arrays."""
    content = b"".join(np.asarray(array, np.float64).tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:12]


def fields_of(record: object, names: tuple[str, ...]) -> Result:
    return {name: getattr(record, name) for name in names}


def shortened(name: str, hours: int, **unit_keys: Any) -> fb.Scenario:
    """Return some hours of a day from 06:00, with `unit_keys` changed on every unit."""
    day = fb.load_scenario(name)
    units = tuple(dataclasses.replace(unit, **unit_keys) for unit in day.system.units)
    system = dataclasses.replace(day.system, units=units)
    demand_mw, wind_mw, solar_mw = day.series_mw[6 : 6 + hours].T
    return fb.Scenario(f"{name} {hours} h", system, demand_mw, wind_mw, solar_mw, initial_mw=day.initial_mw)


def fast_response_rule(hour: Any) -> None:
    """State the tutorial's formulation, which stands for any user's."""
    system = hour.system
    events = hour.events
    fast_mw = hour.variables(len(system.units))
    hour.require(fast_mw <= system.p_max_mw * hour.on - hour.output_mw)
    hour.require(fast_mw <= 0.6 * system.gain_mw_per_hz * hour.on)
    hour.shed(events.loss_mw - events.of_survivors(fast_mw) - 0.3 * events.inertia_mw_s_per_hz - events.room_mw)


def solve(day: fb.Scenario, method: Any, **options: Any) -> Result:
    """Return a method's solution for a day, and its score."""
    solution = fb.solve(day, method, **options)
    result = fields_of(solution, _SOLUTION_FIELDS)
    if solution.schedule is not None:
        score = fb.score(day, solution.schedule, shedding=options.get("shedding"))
        result |= {"schedule": digest(solution.schedule), **fields_of(score, _SCORE_FIELDS)}
    return result


def play_two_stage(day: fb.Scenario, shedding: str) -> Result:
    """Return what the operator makes of the priority list's plan on several real days, and the scores."""
    plan_mw = fb.solve(day, "priority-list").schedule
    assert plan_mw is not None
    result: Result = {"played": digest(*(fb.play_plan(day, plan_mw, seed) for seed in range(8)))}
    score = fb.score_plan(day, plan_mw, 1, shedding=shedding, dynamics_error=0.1)
    return result | fields_of(score, _SCORE_FIELDS)


def run_benchmark(methods: list[str], day: fb.Scenario, track: str) -> Result:
    """Return each method's score on a track with forecast error, as a board has it."""
    with tempfile.TemporaryDirectory() as folder:
        run = fb.bench(methods, [day], track=track, seeds=[1], reference=False, out=folder)
    return dict(zip(run.results["method"], run.results["total_cost_eur"], strict=True))


def play_at_random(env_id: str, suite: str, **options: Any) -> Result:
    """Return a hash of all that 64 environments show in 60 seeded random steps."""
    env = gym.make_vec(f"fcuc_bench/{env_id}", 64, suite=suite, split="test", threads=1, **options)
    seen = [env.reset(seed=1)[0]]
    env.action_space.seed(1)
    for _ in range(60):
        observations, rewards, _, _, info = env.step(env.action_space.sample())
        seen += [observations, rewards, info.get("ufls_mw", 0), info.get("violation_amounts", 0)]
    return {"trajectory": digest(*seen)}


def hash_suite(name: str) -> Result:
    system = fb.load_system(name)
    days = fb.load_suite(name, "test")
    return {"system": [system.content_hash, system.dynamics_hash], "days": [day.content_hash for day in days]}


def hash_generated_islands() -> Result:
    return {"days": [day.content_hash for day in fb.load_suite("generated", "test")]}


def import_file(path: Path) -> Result:
    """Return the days that a series file gives with no options, or the reason why it is refused."""
    try:
        with warnings.catch_warnings(action="ignore"):
            report = scenarios.import_series("frozen", "el-hierro", path)
    except fb.InputError as error:
        return {"refused": True, "message": str(error).replace(str(path.parent), "")}
    return {"days": digest(*(day.series_mw for day in report.scenarios.values())), "labels": list(report.scenarios)}


def certify_estimators(name: str) -> Result:
    """Return a hash of a system's outage data, and of what each certified estimator says of random dispatches."""
    system = fb.load_system(name)
    outages = estimation.outage_data(system, 500)["train"].select_dtypes("number")
    online = np.random.default_rng(0).random((200, len(system.units))) < 0.7
    dispatch_mw = online * (system.p_min_mw + system.p_max_mw) / 2
    return {
        "outages": digest(outages),
        "certified": digest(estimation.certify(system).estimate(dispatch_mw)),
        "headroom": digest(estimation.certify_headroom(system).estimate(dispatch_mw)),
    }


def solving_cases() -> Iterator[Case]:
    la_palma = fb.load_scenario("la-palma/day-200")
    short = shortened("la-palma/day-200", 6)
    large = shortened("lanzarote-fuerteventura/day-200", 4)
    ramped = shortened("la-palma/day-200", 5, **_RAMPS)
    battery = shortened("la-palma-battery/day-200", 10)
    ramped_battery = shortened("la-palma-battery/day-200", 4, **_RAMPS)
    renewable = shortened("la-palma-renewable/day-200", 2)
    hydro = shortened("el-hierro-hydro/day-200", 3)
    under_optimal_ufls = (
        (la_palma, (*_MIPS, *_RIVALS, *_SEARCHES, *_CONTROLS, "corrective-tree", "ppo", "ppo-dispatch")),
        (fb.load_scenario("el-hierro/day-017"), (*_MIPS, *_RIVALS, *_SEARCHES)),
        (ramped, (*_MIPS, *_RIVALS, *_SEARCHES)),
        (battery, (*_MIPS, *_SEARCHES)),
        (shortened("la-palma-battery/day-200", 2), ("preventive-cone",)),
        (ramped_battery, ("standard", "tobit-headroom", "oracle")),
        (shortened("la-palma-ultracap/day-200", 6), (*_MIPS, "oracle", "preventive")),
        (large, (*_MIPS, "corrective-analytical", "preventive-logistic", "oracle", "preventive", "stochastic")),
        (fb.Scenario("too much", la_palma.system, [30, 65, 30]), ("standard", "tobit", "oracle", "preventive")),
        (shortened("la-palma/day-200", 2), ("tobit-literal",)),
    )
    methods: tuple[str, ...]
    for day, methods in under_optimal_ufls:
        for method in methods:
            yield f"solve: {method} on {day.name}", partial(solve, day, method)
    under_relays = (
        (short, (*_FOR_RELAYS, "ppo-dispatch")),
        (renewable, (*_FOR_RELAYS, "standard", "tobit-headroom", "ppo-dispatch", *_CONTROLS)),
        (hydro, ("oracle", "relay-steps", "standard", "greedy")),
    )
    for day, methods in under_relays:
        for method in methods:
            yield f"solve: {method} on {day.name}, relays", partial(solve, day, method, shedding="relays")
    for day in (short, ramped, large):
        simulator = partial(fb.optimal_ufls, day.system)
        yield f"solve: learned on {day.name}", partial(solve, day, "learned", estimator=simulator)
        yield f"solve: margin on {day.name}", partial(solve, day, "standard", margin_sigmas=2)
    for day in (short, ramped, battery, large):
        yield f"solve: a user's rule on {day.name}", partial(solve, day, fb.formulation(fast_response_rule))
    for day in (la_palma, ramped, battery, large, renewable):
        for shedding in ("optimal", "relays"):
            yield f"two-stage: {day.name}, {shedding}", partial(play_two_stage, day, shedding)
    for track in ("hourly", "two-stage"):
        methods_of_track = ["stochastic", "greedy", "standard", "discounted", "ppo-dispatch"]
        yield f"bench: {track}", partial(run_benchmark, methods_of_track, short, track)


def all_cases() -> Iterator[Case]:
    yield from solving_cases()
    suites = "la-palma", "la-palma-weeks", "la-palma-ultracap", "lanzarote-fuerteventura"
    for suite in (*suites, "la-palma-renewable", "la-palma-hard", "el-hierro-hydro"):
        yield f"hashes: {suite}", partial(hash_suite, suite)
        for env_id in ("Commit-v0", "Dispatch-v0", "Dispatch-v1", "Fleet-v0"):
            yield f"env: {env_id} on {suite}", partial(play_at_random, env_id, suite, forecast_error=True, trips=True)
    for env_id in ("Commit-v0", "Dispatch-v1", "Fleet-v0"):
        yield f"env: {env_id} under the relays", partial(play_at_random, env_id, "la-palma", shedding="relays")
    yield "hashes: generated", hash_generated_islands
    yield "estimators: el-hierro", partial(certify_estimators, "el-hierro")
    for path in sorted(SERIES_FILES.iterdir()):
        if path.suffix in (".csv", ".xlsx", ".ods"):
            yield f"import: {path.name}", partial(import_file, path)


def best_time_s(case: Callable[[], Result]) -> float:
    """Return the least time of a case that has run before: over up to five runs, which stop after a second."""
    times_s: list[float] = []
    while len(times_s) < 5 and sum(times_s) < 1:
        started = time.perf_counter()
        case()
        times_s.append(time.perf_counter() - started)
    return min(times_s)


def report(name: str, earlier: Result, later: Result) -> bool:
    """Print what differs between two results of a case. Return True if more than the wording of its message does."""
    differing = [key for key in {*earlier, *later} - {"time_s"} if earlier.get(key) != later.get(key)]
    for key in sorted(differing):
        print(f"{name}: {key} was {earlier.get(key)!r}, and is {later.get(key)!r}", flush=True)
    return bool(set(differing) - {"message"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--only", default="", help="a regular expression for the names of the cases to run")
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    record = json.loads(options.file.read_text(encoding="utf-8")) if options.file.exists() else {}
    cases = [(name, case) for name, case in all_cases() if re.search(options.only, name)]
    changed = 0
    time_ratios = {}
    for name, case in cases:
        result = case()
        if options.time:
            result["time_s"] = best_time_s(case)
        if not options.compare:
            record[name] = result
            options.file.write_text(json.dumps(record, indent=1), encoding="utf-8")
            continue
        changed += report(name, record[name], result)
        if options.time:
            time_ratios[name] = result["time_s"] / record[name]["time_s"]
            print(f"{name}: {result['time_s']:.3f} s, {time_ratios[name]:.2f} of its time", flush=True)
    if options.compare:
        print(f"{changed} of {len(cases)} cases changed.")
    if time_ratios:
        ratios = list(time_ratios.values())
        print(f"Times as a share of the record's: median {np.median(ratios):.2f}, most {max(ratios):.2f}.")
    sys.exit(changed > 0)


if __name__ == "__main__":
    # Models and imports that the user has stored must neither decide a result nor be replaced.
    with tempfile.TemporaryDirectory() as home:
        os.environ["FCUC_HOME"] = home
        main()
