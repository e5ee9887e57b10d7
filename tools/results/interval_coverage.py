"""How often does a board's 95 % interval hold the truth? python -m tools.results.interval_coverage [--years 104]

It draws further synthetic years, takes four weeks of each as the test split does, and runs two quick methods. The gap
is that of one over the other, and the truth is that gap over all the years together.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np
import pandas as pd

import fcuc_bench as fb
from fcuc_bench.benchmark.leaderboard import estimate_of, judge
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.model.scenario import varied
from fcuc_bench.scenarios.days import year
from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day
from fcuc_bench.scoring.score import keep_ledger
from tools.results.make_leaderboards import put_in_page

# For each island, the rules to score under.
ISLANDS = {"la-palma": ("optimal", "relays"), "el-hierro": ("optimal",)}
# The suites' own days use the draws before this one.
_FIRST_DRAW = 1000
_WEEKS_A_SEASON = 13


def one_year(island: str, k: int) -> list[dict[str, object]]:
    system, rows = fb.load_system(island), []
    for week in range(k % _WEEKS_A_SEASON, 52, _WEEKS_A_SEASON):
        for number in range(7 * week, 7 * week + 7):
            day = warm_day(f"year-{k}/day-{number + 1}", system, *year(island, _FIRST_DRAW + k)[number].T)
            listed, agents = priority_schedule(day), fb.solve(day, "ppo-fleet").schedule
            for rule in ISLANDS[island] if listed.valid and agents is not None else ():
                cost_eur, reference_eur = (
                    keep_ledger(varied(day, shedding=rule), np.asarray(own)).total_eur
                    for own in (listed.schedule_mw, agents)
                )
                place = {"year": k, "rule": rule, "week": week, "scenario": day.name}
                rows.append(place | {"total_cost_eur": cost_eur, "reference_eur": reference_eur})
    return rows


def coverage(rows: pd.DataFrame, truth_pct: float) -> list[str]:
    verdicts = np.array([judge(estimate_of(own)) for _, own in rows.groupby("year")])
    _, low_pct, high_pct, _ = verdicts.T
    return [
        f"{100 * np.mean((low_pct <= truth_pct) & (truth_pct <= high_pct)):.0f} %",
        f"{np.median(high_pct - low_pct):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=104)
    parser.add_argument("--jobs", type=int, default=2)
    args, table = parser.parse_args(), []
    for island in ISLANDS:
        with ProcessPoolExecutor(args.jobs) as pool:
            found = pd.DataFrame([row for own in pool.map(one_year, repeat(island), range(args.years)) for row in own])
        for rule, rows in found.assign(weight=1.0, price_factor=1, training_seed=0).groupby("rule"):
            truth_pct = estimate_of(rows).gap_pct
            by_days = coverage(rows.assign(week=rows["scenario"]), truth_pct)
            table.append([island, str(rule), f"{truth_pct:.1f}", *coverage(rows, truth_pct), *by_days])
    header = ["Island", "Rule", "True gap %", "Held, by weeks", "Width", "Held, by days", "Width"]
    print(text := markdown_table(header, table, text_columns=2))
    put_in_page("interval-coverage", text + "\n")


if __name__ == "__main__":
    main()
