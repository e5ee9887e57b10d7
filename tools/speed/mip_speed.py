"""Measure the speed and the results of the MIPs, for the figures in the manual.

    python -m tools.speed.mip_speed literal|days|large|growth|rule|cone|learned
    python -m tools.speed.mip_speed rivals DATA    # the folder that holds la-palma/rivals

`literal`, `days` and `rivals` need the paper's days, so run `fcuc import paper` first. `CASES` has the method and the
UFLS price of each of the paper's three cases.
"""

import argparse
import dataclasses
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fcuc_bench as fb
from fcuc_bench.baselines.formulations import tobit_literal
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Settings
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.scenarios.priority_list import warm_started_scenario
from fcuc_bench.scoring.score import schedule_levels_mwh
from fcuc_bench.studies.paper.study import CASES, SAMPLE_DAY
from tools.speed.timing import peak_memory_mb

LARGE = "lanzarote-fuerteventura"


def describe_solution(solution: fb.Solution) -> str:
    """Return the objective and the proven gap as text, or the status and the bound if there is no gap."""
    if solution.objective_eur is None or solution.bound_eur is None:
        return f"{solution.status}, bound {solution.bound_eur or 0:,.0f}"
    return f"{solution.objective_eur:,.0f} EUR, gap {1 - solution.bound_eur / solution.objective_eur:.3%}"


def time_literal_formulation() -> None:
    """Solve each of the paper's cases by our fast formulation and as printed, with the same back end and gap."""
    day = fb.load_scenario(SAMPLE_DAY)
    for case, (method, price) in CASES.items():
        fast = fb.solve(day, method, ufls_cost=price, gap=OPTIMAL_GAP)
        estimator = None if method == "standard" else fb.load_estimator(day.system, "published")
        started = time.perf_counter()
        settings = Settings(price, time_limit=300, gap=OPTIMAL_GAP, estimator=estimator)
        slow = tobit_literal.solve(day, settings, settings.start_budget())
        slow_s = time.perf_counter() - started
        ratio = f"{slow_s / fast.solve_time_s:,.0f} x"
        if slow.status != "optimal":
            ratio = f"over {ratio}"
        fast_text = f"fast {fast.solve_time_s:.2f} s ({describe_solution(fast)})"
        print(f"{case}: {fast_text}; literal {slow_s:.0f} s ({describe_solution(slow)}); {ratio}", flush=True)


def _solve_case(day_name: str, case: str) -> str:
    """Solve one of the paper's cases on a day, and return the status."""
    method, price = CASES[case]
    return fb.solve(day_name, method, ufls_cost=price).status


def time_paper_days() -> None:
    """Solve all the paper's cases on all its days on two cores, and print how many are proven optimal."""
    jobs = list(product((day.name for day in fb.load_suite("paper")), CASES))
    started = time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        statuses = list(pool.map(_solve_case, *zip(*jobs, strict=True)))
    print(f"{statuses.count('optimal')} of {len(jobs)} optimal in {time.perf_counter() - started:.1f} s on two cores")


def time_large_island() -> None:
    """Give each of the large island's test days 10 s, and print the worst proven gap, the times and the memory."""
    for method in ("standard", "tobit-certified"):
        solutions = [fb.solve(day, method, time_limit=10) for day in fb.load_suite(LARGE, "test")]
        gaps = [1 - (solution.bound_eur or 0) / (solution.objective_eur or np.nan) for solution in solutions]
        times_s = [solution.solve_time_s for solution in solutions]
        print(f"{method}: worst gap {np.max(gaps):.3%}; median {np.median(times_s):.1f} s, most {max(times_s):.1f} s")
    print(f"Peak memory {peak_memory_mb():.0f} MB")


def resized_scenario(unit_count: int, hours: int) -> fb.Scenario:
    """Return the large island with this many units and hours, and demand in proportion to its N-1 capacity."""
    base = fb.load_system(LARGE)
    units = []
    for i in range(unit_count):
        # A stride of 11 mixes the sizes, and the costs differ slightly so that no two units are interchangeable.
        unit = base.units[i * 11 % 24]
        units.append(dataclasses.replace(unit, name=f"G{i}", no_load_eur_per_h=unit.no_load_eur_per_h * (1 + i / 1000)))
    system = dataclasses.replace(base, units=tuple(units))
    series_mw = np.vstack([fb.load_scenario(f"{LARGE}/day-{day}").series_mw for day in range(197, 204)])[:hours]
    series_mw *= (system.p_max_mw.sum() - system.p_max_mw.max()) / (base.p_max_mw.sum() - base.p_max_mw.max())
    return warm_started_scenario("resized", system, *series_mw.T)


def time_growth() -> None:
    """Print the time to a proven gap of 0.5 %, by the numbers of units and hours."""
    for unit_count, hours in ((9, 24), (12, 24), (24, 24), (36, 24), (48, 24), (24, 48), (24, 96), (24, 168)):
        texts = []
        for method in ("standard", "tobit-certified"):
            solution = fb.solve(resized_scenario(unit_count, hours), method, gap=0.005, time_limit=120)
            texts.append(f"{solution.solve_time_s:.1f} s ({describe_solution(solution)});")
        print(f"{unit_count} units, {hours} h:", *texts, flush=True)


def fast_response(hour: Any) -> None:
    """Add the formulation of docs/tutorials/write-a-formulation.md to an hour."""
    system = hour.system
    events = hour.events
    fast_mw = hour.variables(len(system.units))
    hour.require(fast_mw <= system.p_max_mw * hour.on - hour.output_mw)
    hour.require(fast_mw <= 0.6 * system.gain_mw_per_hz * hour.on)
    hour.shed(events.loss_mw - events.of_survivors(fast_mw) - 0.3 * events.inertia_mw_s_per_hz - events.room_mw)


def time_user_formulation() -> None:
    """Time the tutorial's formulation beside `tobit-headroom`. They take turns on La Palma's test days."""
    methods: list[Any] = ["tobit-headroom", fb.formulation(fast_response)]
    days = fb.load_suite("la-palma", "test")
    for method in methods:
        fb.solve(days[0], method)  # Loads the kernels.
    pairs = [[fb.solve(day, method) for method in methods] for day in days]
    built_in_s, user_s = np.array([[solution.solve_time_s for solution in pair] for pair in pairs]).T
    proven = sum(user_solution.status == "optimal" for _, user_solution in pairs)
    print(f"tobit-headroom {built_in_s.mean():.2f} s, the user's {user_s.mean():.2f} s; {proven} of {len(days)} proven")
    print(f"{user_s.sum() / built_in_s.sum():.1f} x in all, and {(user_s / built_in_s).max():.1f} x on the worst day")


def check_cone_nadirs() -> None:
    """Print the lowest simulated nadir of `preventive-cone`, which aims at 47.5 Hz, on every fourth validation day."""
    for suite in ("la-palma", "la-palma-battery", "la-gomera", "el-hierro"):
        days = fb.load_suite(suite, "validation")[::4]
        nadirs_hz = []
        for day in days:
            schedule_mw = fb.solve(day, "preventive-cone").schedule
            if schedule_mw is not None:
                level_mwh = schedule_levels_mwh(day, schedule_mw)[:-1]
                nadirs_hz.append(fb.frequency_nadir(day.system, schedule_mw, day.demand_mw, level_mwh=level_mwh).min())
        print(f"{suite}: {len(nadirs_hz)} of {len(days)} days served; lowest nadir {min(nadirs_hz):.2f} Hz", flush=True)


def time_learned() -> None:
    """Print the gap to the shipped oracle, and the time, of `learned` with the simulator itself as its estimator."""
    days = fb.load_suite("la-palma", "test")
    system = fb.load_system("la-palma")
    solutions = [fb.solve(day, "learned", estimator=lambda mw: fb.optimal_ufls(system, mw)) for day in days]
    learned_eur = np.array([solution.objective_eur for solution in solutions], float)
    oracle_eur = np.array([best.objective_eur if best else np.nan for best in map(stored_reference, days)], float)
    times_s = [solution.solve_time_s for solution in solutions]
    print(f"Gap {learned_eur.sum() / oracle_eur.sum() - 1:.4%}, worst day {(learned_eur / oracle_eur).max() - 1:.4%}")
    print(f"Mean {np.mean(times_s):.1f} s, most {max(times_s):.1f} s")


def compare_with_rivals(data: Path) -> None:
    """Print the published objectives and times of rival formulations beside ours, on the paper's sample day."""
    rows = []
    for _, run in pd.read_csv(data / "la-palma/rivals/objectives.csv").iterrows():
        price, drop_hz = (None if pd.isna(value) else value for value in (run["ufls_cost_eur_per_mw"], run["drop_hz"]))
        ours = fb.solve(SAMPLE_DAY, run["method"], ufls_cost=price, drop_hz=drop_hz)
        setting = f"{price:,.0f} EUR/MW" if price else f"{drop_hz:g} Hz"
        ours_eur = ours.objective_eur if ours.objective_eur and ours.status == "optimal" else np.nan
        theirs_eur = run["objective_eur"]
        costs = [f"{theirs_eur:,.2f}", f"{ours_eur:,.2f}", f"{100 * (ours_eur / theirs_eur - 1):z.2f}"]
        rows.append([run["method"], setting, *costs, f"{run['their_solve_s']:,.0f}", f"{ours.solve_time_s:.1f}"])
    print(markdown_table(["Method", "At", "Theirs EUR", "Ours EUR", "Difference %", "Their s", "Our s"], rows, 2))


def main() -> None:
    parts = {
        "literal": time_literal_formulation,
        "days": time_paper_days,
        "large": time_large_island,
        "growth": time_growth,
        "rule": time_user_formulation,
        "cone": check_cone_nadirs,
        "learned": time_learned,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "rivals"])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    args = parser.parse_args()
    if args.part == "rivals":
        compare_with_rivals(args.data)
    else:
        parts[args.part]()


if __name__ == "__main__":
    main()
