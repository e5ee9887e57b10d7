"""How fast the MIPs are. `literal`, `days` and `rivals` need `fcuc import paper`.

python -m tools.speed.mip_speed literal|days|large|growth|headroom|rule|cone|learned
python -m tools.speed.mip_speed rivals DATA    # the folder that holds la-palma/rivals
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
from fcuc_bench.scenarios.priority_list import warm_day
from fcuc_bench.scoring.score import levels_of
from fcuc_bench.studies.paper.study import CASES, SAMPLE_DAY
from tools.speed.peak_memory import peak_mb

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
        slow = tobit_literal.solve(day, settings, settings.start_budget())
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
    print(f"Peak memory {peak_mb():.0f} MB")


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
    return warm_day("resized", system, *series_mw.T)


def growth() -> None:
    for count, hours in ((9, 24), (12, 24), (24, 24), (36, 24), (48, 24), (24, 48), (24, 96), (24, 168)):
        solutions = (
            fb.solve(resized(count, hours), m, gap=0.005, time_limit=120) for m in ("standard", "tobit-certified")
        )
        print(f"{count} units, {hours} h:", *(f"{s.solve_time_s:.1f} s ({state(s)});" for s in solutions), flush=True)


def headroom() -> None:
    """Both methods on each of La Palma's test days in turn, so that they meet the same machine."""
    methods = "tobit", "tobit-headroom"
    solutions = [[fb.solve(day, method) for method in methods] for day in fb.load_suite("la-palma", "test")]
    plain_s, headroom_s = np.mean([[solution.solve_time_s for solution in pair] for pair in solutions], axis=0)
    proven = sum(solution.status == "optimal" for pair in solutions for solution in pair)
    print(
        f"tobit {plain_s:.2f} s, tobit-headroom {headroom_s:.2f} s: {headroom_s / plain_s:.2f} x; {proven} of 56 proven"
    )


def fast_response(hour: Any) -> None:
    """The rule of docs/tutorials/write-a-formulation.md."""
    system, events = hour.system, hour.events
    fast_mw = hour.variables(len(system.units))
    hour.require(fast_mw <= system.p_max_mw * hour.on - hour.output_mw)
    hour.require(fast_mw <= 0.6 * system.gain_mw_per_hz * hour.on)
    hour.shed(events.loss_mw - events.of_survivors(fast_mw) - 0.3 * events.inertia_mw_s_per_hz - events.room_mw)


def rule() -> None:
    """A user's piecewise-linear rule beside `tobit-headroom`, on each of La Palma's test days in turn."""
    methods: list[Any] = ["tobit-headroom", fb.formulation(fast_response)]
    days = fb.load_suite("la-palma", "test")
    solutions = [[fb.solve(day, method) for method in methods] for day in (days[0], *days)][1:]
    built_in_s, own_s = np.array([[solution.solve_time_s for solution in pair] for pair in solutions]).T
    proven = sum(pair[1].status == "optimal" for pair in solutions)
    print(f"tobit-headroom {built_in_s.mean():.2f} s, the rule {own_s.mean():.2f} s; {proven} of {len(days)} proven")
    print(f"{own_s.sum() / built_in_s.sum():.1f} x in all, and {(own_s / built_in_s).max():.1f} x on the worst day")


def cone() -> None:
    """How well `preventive-cone` keeps its 47.5 Hz in the simulator, on every fourth validation day."""
    for suite in ("la-palma", "la-palma-battery", "la-gomera", "el-hierro"):
        days = fb.load_suite(suite, "validation")[::4]
        found = [(day, fb.solve(day, "preventive-cone").schedule) for day in days]
        lowest_hz = [
            fb.frequency_nadir(day.system, mw, day.demand_mw, level_mwh=levels_of(day, mw)[:-1]).min()
            for day, mw in found
            if mw is not None
        ]
        print(f"{suite}: {len(lowest_hz)} of {len(days)} days served; lowest nadir {min(lowest_hz):.2f} Hz", flush=True)


def learned() -> None:
    """With the simulator as its estimator, against the shipped oracle."""
    days, system = fb.load_suite("la-palma", "test"), fb.load_system("la-palma")
    solutions = [fb.solve(day, "learned", estimator=lambda mw: fb.optimal_ufls(system, mw)) for day in days]
    own_eur, oracle_eur = np.array(
        [
            [getattr(found, "objective_eur", np.nan) for found in (own, stored_reference(day))]
            for own, day in zip(solutions, days, strict=True)
        ]
    ).T
    times_s = [solution.solve_time_s for solution in solutions]
    print(f"Gap {own_eur.sum() / oracle_eur.sum() - 1:.4%}, worst day {(own_eur / oracle_eur).max() - 1:.4%}")
    print(f"Mean {np.mean(times_s):.1f} s, most {max(times_s):.1f} s")


def rivals(data: Path) -> None:
    rows = []
    for _, run in pd.read_csv(data / "la-palma/rivals/objectives.csv").iterrows():
        price, drop_hz = (None if pd.isna(value) else value for value in (run["ufls_cost_eur_per_mw"], run["drop_hz"]))
        ours = fb.solve(SAMPLE_DAY, run["method"], ufls_cost=price, drop_hz=drop_hz)
        setting = f"{price:,.0f} EUR/MW" if price else f"{drop_hz:g} Hz"
        ours_eur = ours.objective_eur if ours.objective_eur and ours.status == "optimal" else np.nan
        figures = (
            f"{run['objective_eur']:,.2f}",
            f"{ours_eur:,.2f}",
            f"{100 * (ours_eur / run['objective_eur'] - 1):z.2f}",
        )
        rows.append([run["method"], setting, *figures, f"{run['their_solve_s']:,.0f}", f"{ours.solve_time_s:.1f}"])
    print(markdown_table(["Method", "At", "Theirs EUR", "Ours EUR", "Difference %", "Their s", "Our s"], rows, 2))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (literal, days, large, growth, headroom, rule, cone, learned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "rivals"])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    args = parser.parse_args()
    rivals(args.data) if args.part == "rivals" else parts[args.part]()
