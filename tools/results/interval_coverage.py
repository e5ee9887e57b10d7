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
from fcuc_bench.benchmark.leaderboard import estimate_gap, interval_of_gap
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.model.scenario import scenario_variant
from fcuc_bench.scenarios.days import synthetic_year
from fcuc_bench.scenarios.priority_list import priority_schedule, warm_started_scenario
from fcuc_bench.scoring.score import settle_schedule
from tools.results.pages import put_in_page

# For each island, the shedding rules to score under.
ISLANDS = {"la-palma": ("optimal", "relays"), "el-hierro": ("optimal",)}
# The suites' days use the draws before this one.
_FIRST_DRAW = 1000
_WEEKS_A_SEASON = 13


def one_year(island: str, year_index: int) -> list[dict[str, object]]:
    """Return the costs of the priority list and of `ppo-fleet`, as rows, for four weeks of a synthetic year."""
    system = fb.load_system(island)
    rows = []
    for week in range(year_index % _WEEKS_A_SEASON, 52, _WEEKS_A_SEASON):
        for number in range(7 * week, 7 * week + 7):
            series_mw = synthetic_year(island, _FIRST_DRAW + year_index)[number]
            day = warm_started_scenario(f"year-{year_index}/day-{number + 1}", system, *series_mw.T)
            priority = priority_schedule(day)
            agent_mw = fb.solve(day, "ppo-fleet").schedule
            if not priority.valid or agent_mw is None:
                continue
            for rule in ISLANDS[island]:
                cost_eur, reference_eur = (
                    settle_schedule(scenario_variant(day, shedding=rule), np.asarray(schedule_mw)).total_eur
                    for schedule_mw in (priority.schedule_mw, agent_mw)
                )
                place = {"year": year_index, "rule": rule, "week": week, "scenario": day.name}
                rows.append(place | {"total_cost_eur": cost_eur, "reference_eur": reference_eur})
    return rows


def coverage(rows: pd.DataFrame, truth_pct: float) -> list[str]:
    """Return the share of the years whose interval holds the true gap, and the intervals' median width, as text."""
    verdicts = np.array([interval_of_gap(estimate_gap(year_rows)) for _, year_rows in rows.groupby("year")])
    _, low_pct, high_pct, _ = verdicts.T
    return [
        f"{100 * np.mean((low_pct <= truth_pct) & (truth_pct <= high_pct)):.0f} %",
        f"{np.median(high_pct - low_pct):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=104)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    table = []
    for island in ISLANDS:
        with ProcessPoolExecutor(args.jobs) as pool:
            costs = pd.DataFrame(
                [row for year_rows in pool.map(one_year, repeat(island), range(args.years)) for row in year_rows]
            )
        for rule, rows in costs.assign(weight=1.0, price_factor=1, training_seed=0).groupby("rule"):
            truth_pct = estimate_gap(rows).gap_pct
            by_days = coverage(rows.assign(week=rows["scenario"]), truth_pct)
            table.append([island, str(rule), f"{truth_pct:.1f}", *coverage(rows, truth_pct), *by_days])
    header = ["Island", "Rule", "True gap %", "Held, by weeks", "Width", "Held, by days", "Width"]
    text = markdown_table(header, table, text_columns=2)
    print(text)
    put_in_page("interval-coverage", text + "\n")


if __name__ == "__main__":
    main()
