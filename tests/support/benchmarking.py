"""Days, methods and made-up results that the tests of the benchmark share."""

import pandas as pd

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.folder import as_frame
from fcuc_bench.benchmark.leaderboard import by_board, rank
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.scenarios.priority_list import priority_schedule
from tests.support.helpers import (
    day_of,
    system_of,
    unit,
    with_relays,
)


def read_results(folder):
    return pd.read_csv(folder / "results.csv").drop(columns="solve_time_s")


DAY = day_of(system_of(*map(unit, "ABC")), [9, 15])


def bench(methods, **options):
    """Run methods on one small day, with no oracle."""
    return fb.bench(methods, [DAY], reference=False, **options)


def reporting(*lines):
    """A planner whose objective is the last line's value."""
    body = "".join(f"    {line}\n" for line in lines[:-1])
    return (
        f"import fcuc_bench as fb\ndef plan(day):\n{body}"
        f"    return fb.Solution('feasible', [[3, 3, 3], [5, 5, 5]], {lines[-1]})\n"
    )


def listed(day):
    """A quick planner: the priority list."""
    return priority_schedule(day).schedule_mw


def objective(run):
    """Return how many rows were reused, and the first row's objective."""
    return run.reused, run.results.objective_eur[0]


def stop_after(rows):
    """Return a progress callback that interrupts a run once it has this many rows."""

    def progress(stage, done, total):
        if stage == "Scheduling" and done >= rows:
            raise KeyboardInterrupt

    return progress


ISLE = with_relays(
    system_of(
        *(unit(name, inertia_s=3.5) for name in "ABCD"), forecast_error=ForecastError(demand=0.1), peak_demand_mw=25
    )
)


def mine(day, margin_sigmas=0.0):
    return fb.solve(day, "no-reserve", margin_sigmas=margin_sigmas)


def plain(day):
    return fb.solve(day, "standard")


def results_with(costs_eur, **fields):
    """By method, a score for each day of four weeks, beside an oracle's 100 EUR."""
    rows = [
        {"method": name, "scenario": f"x/day-{k + 1}", "total_cost_eur": eur}
        for name, by_day in costs_eur.items()
        for k, eur in enumerate(by_day)
    ]
    usual = {"track": "day-ahead", "system": "x", "seed": 0, "oracle_eur": 100, "violations": 0, "chooses": "dispatch"}
    usual["schedule_file"] = "schedule.csv"
    return as_frame([usual | fields | row for row in rows])


USUAL = {"track": "day-ahead", "system": "x", "seed": 0, "chooses": "dispatch", "schedule_file": "schedule.csv"}
USUAL |= {"oracle_eur": 100, "oracle_status": "optimal", "operation_cost_eur": 90, "simulated_ufls_mw": 1}
USUAL |= {"violations": 0, "blackouts": 0, "unplanned_starts": 0, "hours_without_inertia": 0}


def rows_of(costs_eur, **fields):
    """For each method, a row for one day in each of several weeks."""
    return [
        USUAL | {"method": method, "scenario": f"x/day-{7 * week + 1}", "total_cost_eur": cost_eur} | fields
        for method, by_week in costs_eur.items()
        for week, cost_eur in enumerate(by_week)
    ]


def board_of(rows):
    (board,) = boards(rank(as_frame(rows)))
    (results,) = by_board(as_frame(rows))
    return board, results
