"""How fast the MIPs are. `literal` and `days` need `fcuc import paper`.

python tools/mip_speed.py literal|days|large|growth
"""

import argparse
import dataclasses
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.mip.formulations import tobit_literal
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Settings
from fcuc_bench.paper.study import CASES, SAMPLE_DAY
from fcuc_bench.scenarios.priority_list import warm_start

LARGE = "lanzarote-fuerteventura"


def state(solution: fb.Solution) -> str:
    if solution.objective_eur is None or solution.bound_eur is None:
        return f"{solution.status}, bound {solution.bound_eur or 0:,.0f}"
    return f"{solution.objective_eur:,.0f} EUR, gap {1 - solution.bound_eur / solution.objective_eur:.3%}"


def literal() -> None:
    """Each case by the fast formulation, then as printed, with the same back end and gap."""
    day = fb.load_scenario(SAMPLE_DAY)
    for case, (method, price) in CASES.items():
        fast = fb.solve(day, method, ufls_cost=price, gap=OPTIMAL_GAP)
        line = None if method == "standard" else fb.load_estimator(day.system, "published")
        started = time.perf_counter()
        settings = Settings(price, time_limit=300, gap=OPTIMAL_GAP, estimator=line)
        slow = tobit_literal.solve(day, settings, settings.start_search())
        slow_s = time.perf_counter() - started
        ratio = f"{'' if slow.status == 'optimal' else 'over '}{slow_s / fast.solve_time_s:,.0f} x"
        print(
            f"{case}: fast {fast.solve_time_s:.2f} s ({state(fast)}); literal {slow_s:.0f} s ({state(slow)}); {ratio}",
            flush=True,
        )


def _status(name: str, case: str) -> str:
    method, price = CASES[case]
    return fb.solve(name, method, ufls_cost=price).status


def days() -> None:
    jobs, started = list(product((day.name for day in fb.load_suite("paper")), CASES)), time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        statuses = list(pool.map(_status, *zip(*jobs, strict=True)))
    print(f"{statuses.count('optimal')} of {len(jobs)} optimal in {time.perf_counter() - started:.1f} s on two cores")


def large() -> None:
    for method in ("standard", "tobit-certified"):
        solutions = [fb.solve(day, method, time_limit=10) for day in fb.load_suite(LARGE, "test")]
        gaps = [1 - (s.bound_eur or 0) / (s.objective_eur or np.nan) for s in solutions]
        times_s = [s.solve_time_s for s in solutions]
        print(f"{method}: worst gap {np.max(gaps):.3%}; median {np.median(times_s):.1f} s, most {max(times_s):.1f} s")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def resized(count: int, hours: int) -> fb.Scenario:
    """The large island with `count` of its units, each at its own cost, and demand in proportion."""
    base = fb.load_system(LARGE)
    picks = [base.units[i * 11 % 24] for i in range(count)]
    units = [
        dataclasses.replace(u, name=f"G{i}", no_load_eur_per_h=u.no_load_eur_per_h * (1 + i / 1000))
        for i, u in enumerate(picks)
    ]
    system = dataclasses.replace(base, units=tuple(units))
    series_mw = np.vstack([fb.load_scenario(f"{LARGE}/day-{day}").series_mw for day in range(197, 204)])[:hours]
    series_mw *= (system.p_max_mw.sum() - system.p_max_mw.max()) / (base.p_max_mw.sum() - base.p_max_mw.max())
    initial_hours, initial_mw = warm_start(system, series_mw[0, 0], series_mw[0] @ [1, -1, -1])
    return fb.Scenario("resized", system, *series_mw.T, initial_hours=initial_hours, initial_mw=initial_mw)


def growth() -> None:
    for count, hours in ((9, 24), (12, 24), (24, 24), (36, 24), (48, 24), (24, 48), (24, 96), (24, 168)):
        solutions = (
            fb.solve(resized(count, hours), m, gap=0.005, time_limit=120) for m in ("standard", "tobit-certified")
        )
        print(f"{count} units, {hours} h:", *(f"{s.solve_time_s:.1f} s ({state(s)});" for s in solutions), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (literal, days, large, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
