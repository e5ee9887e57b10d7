"""Make the shipped references: both oracles on each island's test days.

    python tools/make_references.py [ISLAND ...]

They include the oracle on the days as they really happen for the default seeds, with half the time limit.
"""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor

import fcuc_bench as fb
from fcuc_bench.baselines.oracles import best_commitment
from fcuc_bench.baselines.oracles.references import SHIPPED, reference_key, write_references
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.tracks import TRACKS
from fcuc_bench.scenarios.systems import ISLANDS
from fcuc_bench.support.clock import working_time_s


def real_days(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    days = map(day.realise, TRACKS["hourly"].seeds)
    return {reference_key(real, "oracle"): fb.solve(real, "oracle", time_limit=time_limit_s) for real in days}


def references_of(name: str, time_limit_s: float) -> dict[str, fb.Solution]:
    day = fb.load_scenario(name)
    oracle = fb.solve(day, "oracle", time_limit=time_limit_s)
    started, ramps = working_time_s(), day.system.ramps_can_bind
    settings = Settings(time_limit=time_limit_s)
    commit = best_commitment.solve(day, settings, settings.start_search(), oracle)
    commit = dataclasses.replace(commit, solve_time_s=working_time_s() - started + ramps * oracle.solve_time_s)
    found = {reference_key(day, "oracle"): oracle, reference_key(day, "commit-oracle"): commit}
    found |= real_days(day, time_limit_s / 2)
    print(name, *(f"{s.objective_eur} >= {s.bound_eur}" for s in (oracle, commit)), sep="  ", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("islands", nargs="*", default=ISLANDS)
    parser.add_argument("--time-limit", type=float, default=30.0, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        for island in args.islands:
            names = [day.name for day in fb.load_suite(island, "test")]
            days = pool.map(references_of, names, [args.time_limit] * len(names))
            solutions = {key: solution for found in days for key, solution in found.items()}
            write_references(SHIPPED / f"references-{island}.json", solutions)


if __name__ == "__main__":
    main()
