"""Make the shipped references: both oracles on each island's test days.

    python -m tools.data.make_references [ISLAND ...] [--part PART] [--days LABEL ...]

`own-price` includes the oracle on the days as they really happen for the default seeds, with half the time limit.
`trade-off` has the days at that track's other UFLS prices. `trips` has the real days with trips, and is the only part
that is shipped for a system whose hourly track has them. `forecast` has only the days as they are forecast, at their
own price, and is the part that is shipped for the `generated` suite. `relays` has the days under that rule, at the
prices of the island's board. The suites with plants have `oracle`, which leaves out commit-oracle, and `first-seed`,
the real days of seed 0, with trips where the system has them. The suites of further years have only that.

Three parts need more passes over their worst days:

    python -m tools.data.make_references lanzarote-fuerteventura --part own-price --above 0.05
    python -m tools.data.make_references lanzarote-fuerteventura --part own-price --above 0.05 --time-limit 60
    python -m tools.data.make_references lanzarote-fuerteventura --part trade-off --above 1 --time-limit 90
    python -m tools.data.make_references generated --above 0.25 --time-limit 60
"""

import argparse
import dataclasses
import math
from concurrent.futures import ProcessPoolExecutor
from itertools import product, repeat
from pathlib import Path

import fcuc_bench as fb
from fcuc_bench._util.clock import working_time_s
from fcuc_bench.baselines.oracles import commit_oracle
from fcuc_bench.baselines.oracles.references import SHIPPED, read_references, reference_key, write_references
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import is_proven
from fcuc_bench.benchmark.options import TRACKS
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.scenarios.systems import BUILT_IN

_HOURLY = ("la-palma-renewable",)
_RELAY_PRICES = {"la-palma": TRACKS["trade-off"].price_factors, "lanzarote-fuerteventura": (1,)}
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


def both_oracles(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    oracle = fb.solve(day, "oracle", time_limit=time_limit_s)
    started, ramps, settings = working_time_s(), day.system.ramps_can_bind, Settings(time_limit=time_limit_s)
    commit = commit_oracle.solve(day, settings, settings.start_budget(), oracle)
    commit = dataclasses.replace(commit, solve_time_s=working_time_s() - started + ramps * oracle.solve_time_s)
    if oracle.status == "feasible" and (commit.objective_eur or math.inf) < (oracle.objective_eur or 0):
        note = f"{oracle.message} The search ran out of time, and this is commit-oracle's schedule, which is cheaper."
        found = {name: getattr(commit, name) for name in ("schedule", "objective_eur", "estimated_ufls_mw")}
        oracle = dataclasses.replace(oracle, **found, message=note)
    print(day.name, *(f"{s.objective_eur} >= {s.bound_eur}" for s in (oracle, commit)), sep="  ", flush=True)
    return {reference_key(day, "oracle"): oracle, reference_key(day, "commit-oracle"): commit}


def own_price(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    found = both_oracles(day, time_limit_s)
    for real in map(day.realise, TRACKS["hourly"].seeds):
        found[reference_key(real, "oracle")] = fb.solve(real, "oracle", time_limit=time_limit_s / 2)
    return found


def trade_off(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    days = (at_ufls_price(day, factor * day.system.ufls_eur_per_mw) for factor in TRACKS["trade-off"].price_factors[1:])
    return {key: found for priced in days for key, found in both_oracles(priced, time_limit_s).items()}


def with_trips(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    reals = [day.realise(seed, trips=True) for seed in TRACKS["hourly"].seeds]
    return {reference_key(real, "oracle"): fb.solve(real, "oracle", time_limit=time_limit_s) for real in reals}


def under_relays(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    factors, day = _RELAY_PRICES.get(day.system.name, (1,)), fb.load_scenario(day, shedding="relays")
    days = (at_ufls_price(day, factor * day.system.ufls_eur_per_mw) for factor in factors)
    return {key: found for priced in days for key, found in both_oracles(priced, time_limit_s).items()}


def oracle_alone(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    oracle = fb.solve(day, "oracle", time_limit=time_limit_s)
    print(day.name, f"{oracle.objective_eur} >= {oracle.bound_eur}", flush=True)
    return {reference_key(day, "oracle"): oracle}


def first_seed(day: fb.Scenario, time_limit_s: float) -> dict[str, fb.Solution]:
    return oracle_alone(day.realise(0, day.system.hourly_trips), time_limit_s)


def again(island: str, path: Path, above_pct: float, time_limit_s: float) -> dict[str, fb.Solution]:
    """A file's references, with those of the test days solved again whose oracle is this far from its bound."""
    solutions = read_references(path)
    for plain, factor in product(fb.load_suite(island, "test"), TRACKS["trade-off"].price_factors):
        day = at_ufls_price(plain, factor * plain.system.ufls_eur_per_mw)
        old = solutions.get(reference_key(day, "oracle"))
        if old and (old.objective_eur or 0) > (old.bound_eur or 0) * (1 + above_pct / 100):
            ((key, new),) = oracle_alone(day, time_limit_s).items()
            solutions[key] = better_of(old, new)
    return solutions


def better_of(old: fb.Solution, new: fb.Solution) -> fb.Solution:
    """The cheaper schedule with the higher bound, and the time of both solves."""
    cheaper = min(new, old, key=lambda own: own.objective_eur or math.inf)
    bound_eur = max(own.bound_eur or 0.0 for own in (old, new))
    status = "optimal" if is_proven(cheaper.objective_eur or math.inf, bound_eur) else cheaper.status
    return dataclasses.replace(
        cheaper, status=status, bound_eur=bound_eur, solve_time_s=old.solve_time_s + new.solve_time_s
    )


def shipped_parts(suite: str) -> tuple[str, ...]:
    if suite == "generated":
        return ("forecast",)
    if BUILT_IN[suite].weeks:
        return ("first-seed",)
    if fb.load_system(suite).converters_take_part:
        return ("oracle", *["first-seed"] * (suite in _HOURLY))
    if fb.load_system(suite).hourly_trips:
        return ("trips",)
    return ("own-price", "trade-off", *["relays"] * (suite in _RELAY_PRICES))


def main() -> None:
    parts = {"own-price": (own_price, ""), "trade-off": (trade_off, "-trade-off"), "trips": (with_trips, "-trips")}
    parts["forecast"] = both_oracles, "-forecast"
    parts["oracle"] = oracle_alone, "-oracle"
    parts["first-seed"] = first_seed, "-first-seed"
    parts["relays"] = under_relays, "-relays"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("islands", nargs="*", default=(*BUILT_IN, "generated"))
    parser.add_argument("--part", choices=parts, help="by default, those that are shipped")
    parser.add_argument("--time-limit", type=float, help="seconds for each solve; by default those of the shipped ones")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--above", type=float, metavar="PCT", help="solve again only the days with a larger gap")
    parser.add_argument("--days", nargs="+", metavar="LABEL", help="solve only these, such as day-017; keep the rest")
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        for island, (part, (make, ending)) in product(args.islands, parts.items()):
            if part != args.part if args.part else part not in shipped_parts(island):
                continue
            path = SHIPPED / f"references-{island}{ending}.json"
            usual_s = next(_TIME_LIMITS_S[key] for key in (f"{island} {part}", island, part) if key in _TIME_LIMITS_S)
            time_limit_s = args.time_limit or usual_s
            if args.above is not None:
                write_references(path, again(island, path, args.above, time_limit_s))
                continue
            days = fb.load_suite(island, "test")
            solutions = {}
            if args.days:
                days = [day for day in days if day.name.partition("/")[2] in args.days]
                solutions = read_references(path)
            for found in pool.map(make, days, repeat(time_limit_s)):
                solutions |= found
            write_references(path, solutions)


if __name__ == "__main__":
    main()
