"""Check our exports in other tools, and time `no-reserve` beside Egret. This is `make egret`.

    python -m tools.speed.beside_egret [SCENARIO ...]

Each day is solved three times: by us, by Egret from our pglib export, and by HiGHS from our MPS export. All use HiGHS
on one core, to a gap of 0.01 %. Egret has no RoCoF limit, so ours is raised until it cannot bind.
"""

import argparse
import dataclasses
import json
import logging
import statistics
import tempfile
import time
from pathlib import Path

import highspy
from egret.data.model_data import ModelData
from egret.models.unit_commitment import create_tight_unit_commitment_model
from egret.parsers.pglib_uc_parser import create_model_data_dict
from pyomo.contrib.appsi.solvers import Highs

import fcuc_bench as fb
from fcuc_bench.baselines.open_model import model_for_export
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Settings
from fcuc_bench.exports.formats import mps_lines, pglib_document
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios import scenario_names
from tools.results.pages import put_in_page

LARGE_DAYS = scenario_names("lanzarote-fuerteventura", "test")[::4]
DAYS = (*scenario_names("quick"), *LARGE_DAYS)
TIME_LIMIT_S = 300


def without_rocof_limit(day: fb.Scenario) -> fb.Scenario:
    limits = dataclasses.replace(day.system.limits, rocof_hz_per_s=1000)
    return dataclasses.replace(day, system=dataclasses.replace(day.system, limits=limits))


def solve_in_egret(day: fb.Scenario, folder: Path) -> tuple[float, float]:
    """Export the day to `folder`, and return Egret's objective and the seconds that it took to build and solve."""
    path = folder / "day.json"
    path.write_text(json.dumps(pglib_document(day)), encoding="utf-8")
    data = ModelData(create_model_data_dict(str(path)))
    started = time.perf_counter()
    solver = Highs()
    solver.config.mip_gap = OPTIMAL_GAP
    solver.config.time_limit = TIME_LIMIT_S
    solver.highs_options = {"threads": 1}
    result = solver.solve(create_tight_unit_commitment_model(data))
    return result.best_feasible_objective, time.perf_counter() - started


def solve_in_highs(day: fb.Scenario, folder: Path) -> tuple[float, float]:
    """Solve the day's MPS file. Return the solution's cost of operation with any penalties, and the seconds taken."""
    model = model_for_export(day, "no-reserve", Settings()).model
    (folder / "day.mps").write_text("".join(mps_lines(model, "no-reserve", day.system)), encoding="utf-8")
    solver = highspy.Highs()
    started = time.perf_counter()
    for option, value in (("output_flag", False), ("threads", 1), ("time_limit", float(TIME_LIMIT_S))):
        solver.setOptionValue(option, value)
    solver.readModel(str(folder / "day.mps"))
    solver.run()
    solver.writeSolution(str(folder / "day.sol"), 0)
    time_s = time.perf_counter() - started
    score = fb.score(day, fb.read_schedule(folder / "day.sol", day.system))
    return score.operation_cost_eur + score.penalty_eur, time_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("more", nargs="*", help="more scenarios, such as those of a pglib import")
    logging.disable(logging.WARNING)
    rows = []
    ratios = {}
    for name in (*DAYS, *parser.parse_args().more):
        day = without_rocof_limit(fb.load_scenario(name))
        fb.solve(first_hours(day, 2), "no-reserve")  # Loads the kernels.
        ours = fb.solve(day, "no-reserve", gap=OPTIMAL_GAP, time_limit=TIME_LIMIT_S)
        with tempfile.TemporaryDirectory() as scratch:
            egret_eur, egret_s = solve_in_egret(day, Path(scratch))
            mps_eur, mps_s = solve_in_highs(day, Path(scratch))
        costs = [f"{cost_eur:,.2f}" for cost_eur in (ours.objective_eur, egret_eur, mps_eur)]
        times = [f"{time_s:.2f}" for time_s in (ours.solve_time_s, egret_s, mps_s)]
        ratios[name] = egret_s / ours.solve_time_s
        rows.append([name, *costs, *times, f"{ratios[name]:.1f}"])
    header = ["Day", "Ours EUR", "Egret EUR", "MPS EUR", "Ours s", "Egret s", "MPS s", "Egret / ours"]
    table = markdown_table(header, rows, text_columns=1)
    median = statistics.median(ratios[name] for name in LARGE_DAYS)
    text = f"{table}\nOn the 24 units, the median of Egret's time over ours is {median:.1f}.\n\n"
    print(text)
    put_in_page("egret", text)


if __name__ == "__main__":
    main()
