"""Make the shipped references, which are the oracles' solutions of each suite's test days.

    python -m tools.data.make_references [ISLAND ...] [--part PART] [--days LABEL ...]

`oracle` chooses the commitment and the dispatch, and `commit-oracle` the commitment alone. A day is solved as it is
forecast, or as it really happens for a seed. A suite's references come in parts, each in a file: `PARTS` has the
function that solves a day for each part, and `shipped_parts` says which parts a suite has.

Three parts need more passes over their worst days:

    python -m tools.data.make_references lanzarote-fuerteventura --part own-price --above 0.05
    python -m tools.data.make_references lanzarote-fuerteventura --part own-price --above 0.05 --time-limit 60
    python -m tools.data.make_references lanzarote-fuerteventura --part trade-off --above 1 --time-limit 90
    python -m tools.data.make_references generated --above 0.25 --time-limit 60

Seven weeks in which the plants cap the wind or sun were given more time:

    python -m tools.data.make_references la-palma-hard --time-limit 40 --days week-018 week-020 week-021 week-022
    python -m tools.data.make_references la-palma-shifted --time-limit 40 --days week-003 week-004 week-007
"""

import argparse
import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat
from pathlib import Path

import fcuc_bench as fb
from fcuc_bench._util.clock import working_time_s
from fcuc_bench.baselines.oracles import commit_oracle
from fcuc_bench.baselines.oracles.references import (
    SHIPPED_DATA_FOLDER,
    read_references,
    reference_key,
    write_references,
)
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import is_proven
from fcuc_bench.benchmark.options import TRACKS
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.scenarios.systems import BUILT_IN

# Solutions by the key of their day and method.
References = dict[str, fb.Solution]

_PLANT_SUITES_WITH_HOURLY_BOARD = ("la-palma-renewable",)
_RELAY_PRICE_FACTORS = {"la-palma": TRACKS["trade-off"].price_factors, "lanzarote-fuerteventura": (1,)}
# Seconds for each solve: by suite and part, else by suite, else by part.
_TIME_LIMITS_S = {
    "lanzarote-fuerteventura trade-off": 20,
    "la-palma-ultracap": 60,
    "la-palma-battery": 60,
    "la-palma-renewable": 16,
    "el-hierro-hydro": 10,
    "own-price": 30,
    "trade-off": 90,
    "relays": 30,
    "trips": 60,
    "forecast": 20,
    "first-seed": 20,
    "oracle": 30,
}


def solve_oracle(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the day by `oracle` alone."""
    oracle = fb.solve(day, "oracle", time_limit=time_limit_s)
    print(day.name, f"{oracle.objective_eur} >= {oracle.bound_eur}", flush=True)
    return {reference_key(day, "oracle"): oracle}


def solve_both_oracles(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the day by both oracles. If `oracle` runs out of time, it takes the cheaper of the two schedules."""
    oracle = fb.solve(day, "oracle", time_limit=time_limit_s)
    settings = Settings(time_limit=time_limit_s)
    started_s = working_time_s()
    commit = commit_oracle.solve(day, settings, settings.start_budget(), oracle)
    commit_time_s = working_time_s() - started_s
    if day.system.ramps_can_bind:
        # commit-oracle then builds on the oracle's solution.
        commit_time_s += oracle.solve_time_s
    commit = dataclasses.replace(commit, solve_time_s=commit_time_s)
    if oracle.status == "feasible" and (commit.objective_eur or math.inf) < (oracle.objective_eur or 0):
        note = f"{oracle.message} The search ran out of time, and this is commit-oracle's schedule, which is cheaper."
        oracle = dataclasses.replace(
            oracle,
            schedule=commit.schedule,
            objective_eur=commit.objective_eur,
            estimated_ufls_mw=commit.estimated_ufls_mw,
            message=note,
        )
    texts = [f"{solution.objective_eur} >= {solution.bound_eur}" for solution in (oracle, commit)]
    print(day.name, *texts, sep="  ", flush=True)
    return {reference_key(day, "oracle"): oracle, reference_key(day, "commit-oracle"): commit}


def solve_at_prices(day: fb.Scenario, price_factors: Sequence[int], time_limit_s: float) -> References:
    """Solve the day by both oracles at these multiples of its UFLS price."""
    solutions: References = {}
    for factor in price_factors:
        solutions |= solve_both_oracles(at_ufls_price(day, factor * day.system.ufls_eur_per_mw), time_limit_s)
    return solutions


def solve_forecast_and_real_days(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the forecast by both oracles, and the real day of each default seed by `oracle` in half the time."""
    solutions = solve_both_oracles(day, time_limit_s)
    for real_day in map(day.realise, TRACKS["hourly"].seeds):
        solutions[reference_key(real_day, "oracle")] = fb.solve(real_day, "oracle", time_limit=time_limit_s / 2)
    return solutions


def solve_higher_prices(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the day at the trade-off track's UFLS prices, but for the first, which is the system's."""
    return solve_at_prices(day, TRACKS["trade-off"].price_factors[1:], time_limit_s)


def solve_with_trips(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the real day of each default seed by `oracle`, with units that trip."""
    real_days = [day.realise(seed, trips=True) for seed in TRACKS["hourly"].seeds]
    return {reference_key(real, "oracle"): fb.solve(real, "oracle", time_limit=time_limit_s) for real in real_days}


def solve_under_relays(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the day with the relays as its shedding rule, at the prices of its island's board."""
    price_factors = _RELAY_PRICE_FACTORS.get(day.system.name, (1,))
    return solve_at_prices(fb.load_scenario(day, shedding="relays"), price_factors, time_limit_s)


def solve_first_seed(day: fb.Scenario, time_limit_s: float) -> References:
    """Solve the real day of seed 0 by `oracle`, with trips if the system's hourly track has them."""
    return solve_oracle(day.realise(0, day.system.hourly_trips), time_limit_s)


PARTS: dict[str, Callable[[fb.Scenario, float], References]] = {
    "own-price": solve_forecast_and_real_days,
    "trade-off": solve_higher_prices,
    "trips": solve_with_trips,
    "forecast": solve_both_oracles,
    "oracle": solve_oracle,
    "first-seed": solve_first_seed,
    "relays": solve_under_relays,
}


def shipped_parts(suite: str) -> list[str]:
    """Return the parts of a suite's references that the package has."""
    if suite == "generated":
        return ["forecast"]
    if BUILT_IN[suite].weeks:
        return ["first-seed"]
    system = fb.load_system(suite)
    if system.converters_take_part:
        return ["oracle", "first-seed"] if suite in _PLANT_SUITES_WITH_HOURLY_BOARD else ["oracle"]
    if system.hourly_trips:
        return ["trips"]
    if suite in _RELAY_PRICE_FACTORS:
        return ["own-price", "trade-off", "relays"]
    return ["own-price", "trade-off"]


def part_path(suite: str, part: str) -> Path:
    suffix = "" if part == "own-price" else f"-{part}"
    return SHIPPED_DATA_FOLDER / f"references-{suite}{suffix}.json"


def default_time_limit_s(suite: str, part: str) -> float:
    return next(_TIME_LIMITS_S[key] for key in (f"{suite} {part}", suite, part) if key in _TIME_LIMITS_S)


def improve_worst_days(suite: str, path: Path, above_pct: float, time_limit_s: float) -> References:
    """Return a file's references, after solving again each day whose oracle is over `above_pct` from its bound."""
    solutions = read_references(path)
    for test_day, factor in product(fb.load_suite(suite, "test"), TRACKS["trade-off"].price_factors):
        day = at_ufls_price(test_day, factor * test_day.system.ufls_eur_per_mw)
        key = reference_key(day, "oracle")
        old = solutions.get(key)
        if old and (old.objective_eur or 0) > (old.bound_eur or 0) * (1 + above_pct / 100):
            solutions[key] = merge_solutions(old, solve_oracle(day, time_limit_s)[key])
    return solutions


def merge_solutions(old: fb.Solution, new: fb.Solution) -> fb.Solution:
    """Return a solution with the cheaper schedule, the higher bound, and the time of both solves."""
    cheaper = min(new, old, key=lambda solution: solution.objective_eur or math.inf)
    bound_eur = max(old.bound_eur or 0.0, new.bound_eur or 0.0)
    status = "optimal" if is_proven(cheaper.objective_eur or math.inf, bound_eur) else cheaper.status
    solve_time_s = old.solve_time_s + new.solve_time_s
    return dataclasses.replace(cheaper, status=status, bound_eur=bound_eur, solve_time_s=solve_time_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("islands", nargs="*", default=(*BUILT_IN, "generated"))
    parser.add_argument("--part", choices=PARTS, help="by default, those that are shipped")
    parser.add_argument("--time-limit", type=float, help="seconds for each solve; by default those of the shipped ones")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--above", type=float, metavar="PCT", help="solve again only the days with a larger gap")
    parser.add_argument("--days", nargs="+", metavar="LABEL", help="solve only these, such as day-017; keep the rest")
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        suites_and_parts = [
            (suite, part) for suite in args.islands for part in ([args.part] if args.part else shipped_parts(suite))
        ]
        for suite, part in suites_and_parts:
            path = part_path(suite, part)
            time_limit_s = args.time_limit or default_time_limit_s(suite, part)
            if args.above is not None:
                write_references(path, improve_worst_days(suite, path, args.above, time_limit_s))
                continue
            days = fb.load_suite(suite, "test")
            solutions = {}
            if args.days:
                days = [day for day in days if day.name.partition("/")[2] in args.days]
                solutions = read_references(path)
            for day_solutions in pool.map(PARTS[part], days, repeat(time_limit_s)):
                solutions |= day_solutions
            write_references(path, solutions)


if __name__ == "__main__":
    main()
