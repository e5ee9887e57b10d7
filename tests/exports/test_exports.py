"""`fcuc export`, and solvers' solution files."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from ortools.math_opt.io.python import mps_converter
from ortools.math_opt.python import mathopt

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.open_model import model_for_export
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.exports.formats import csv_files, mps_lines, pglib_document
from fcuc_bench.scenarios.system_files import read_unit_table
from tests.cli.test_cli import invoke
from tests.support.helpers import day_of, fcuc, load_first_hours, system_of, unit
from tests.support.solving import small_days

DAY = load_first_hours("la-palma/day-200", 2)


def solved(text):
    model = mathopt.Model.from_model_proto(mps_converter.mps_to_model_proto(text))
    return mathopt.solve(model, mathopt.SolverType.GSCIP)


@given(small_days())
def test_an_mps_file_has_our_optimum(day):
    ours = fb.solve(day, "standard")
    theirs = solved("".join(mps_lines(model_for_export(day, "standard", Settings()).model, "standard", day.system)))
    assert theirs.has_primal_feasible_solution() == (ours.status == "optimal")
    assert ours.schedule is None or theirs.objective_value() == pytest.approx(ours.objective_eur, rel=2e-4)


def test_from_an_export_through_a_solver_to_a_leaderboard(tmp_path):
    day = dataclasses.replace(DAY, name="exported/two")
    fb.register_scenario(day)
    said = invoke("export", "exported", "--format", "mps", "--ufls-cost", 50_000, "--out", tmp_path).stdout
    assert "cannot hold the simulator" in said
    result = solved((tmp_path / "exported_two.mps").read_text(encoding="utf-8"))
    assert result.objective_value() == pytest.approx(fb.solve(day, ufls_cost=50_000).objective_eur, rel=1e-4)
    lines = (f"{variable.name} {value}" for variable, value in result.variable_values().items())
    (tmp_path / "exported_two.sol").write_text("\n".join(lines), encoding="utf-8")
    scored = json.loads(invoke("score", day.name, tmp_path / "exported_two.sol", "--json").stdout)
    assert scored["violations"] == []
    row = fb.bench({"theirs": tmp_path}, [day], out=tmp_path / "run").results.iloc[0]
    assert row.total_cost_eur == pytest.approx(scored["total_cost_eur"])
    fb.write_schedule(tmp_path / "two.csv", day.system, fb.solve(day, "standard").schedule * 0.99)
    row = fb.bench({"theirs": tmp_path}, [day], out=tmp_path / "run").results.iloc[0]
    assert (row.status, "different schedules" in row.message) == ("error", True)
    assert "7 `G7`" in (tmp_path / "README-mps.md").read_text(encoding="utf-8")
    with pytest.raises(fb.InputError, match="this is the model"):
        fb.read_schedule(tmp_path / "exported_two.mps", day.system)


PAIR = system_of(unit("A"), unit("B"))
STYLES = {
    "gurobi.sol": "# Objective value = 9\non_1_1 1\non_1_2 -0\noutput_1_1 2.5e+00\noutput_1_2 1e-2\noutput_2_2 4\n",
    "highs.sol": "Optimal\n# Columns 2\noutput_1_1 2.5\noutput_2_2 4\n# Dual solution values\noutput_1_1 7\n",
    "pretty.sol": "Columns\n    Index Status Lower Upper Primal Dual Type Name\n"
    "   0   0 10 2.5   Continuous output_1_1\n  1 BS 0 inf 4 0 Continuous output_2_2\n",
    "scip.sol": "objective value: 9\r\noutput_1_1      2.5 \t(obj:0)\r\noutput_2_2   4 \t(obj:3)\r\n",
    "cbc.txt": "Optimal - objective value 9\n      7 output_1_1   2.5   31\n      9 output_2_2    4   0\n",
    "glpk.out": "   No. Column name  Activity\n 3 output_1_1   *   2.5   0  10\n 4 output_2_2\n           4   0   10\n",
    "cplex.xml": '<variable name="output_1_1" index="3" value="2.5"/>\n'
    '<variable name="output_2_2" index="5" value="4"/>',
    "gurobi.json": '{"Vars": [{"VarName": "output_1_1", "X": "2.5"}, {"VarName": "output_2_2", "X": 4}]}',
    "values.json": '{"output_1_1": 2.5, "output_2_2": 4}',
    "values.csv": "name,value\noutput_1_1,2.5\noutput_2_2,4\n",
}


@pytest.mark.parametrize("name", STYLES)
def test_each_solvers_style_is_read(tmp_path, name):
    (tmp_path / name).write_bytes(STYLES[name].encode())
    assert fb.read_schedule(tmp_path / name, PAIR).tolist() == [[2.5, 0], [0, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Model status\nInfeasible\n", "may have found no solution"),
        ("on_1_1 1\noutput_3_1 2\n", "line 2: output_3_1 is not of this scenario, which has 2 hours"),
        ("on_1_1 0.4\noutput_1_1 2\n", "line 1: on_1_1 is 0.4, not 0 or 1"),
        ("output_1_1 nan\n", "line 1: output_1_1 has no value"),
        ("output_1_1 2\noutput_1_2 0\n", "is for 1 hours and 2 units, not for 2 and 2"),
        ("output_1_1 -2\n", "output_1_1 is -2"),
        ("output_1_1 2,5\n", "line 1: output_1_1 has no value"),
        ("on_1_1 1\non_2_1 1\n", "holds no variable such as output_1_1"),
    ],
)
def test_a_bad_solution_file_is_named(tmp_path, text, message):
    (tmp_path / "a.sol").write_text(text, encoding="utf-8")
    with pytest.raises(fb.InputError, match=message):
        fb.read_schedule(tmp_path / "a.sol", PAIR, 2)


def test_a_unit_may_be_named_as_a_variable_is(tmp_path):
    system = system_of(unit("output_1_1"), unit("B"))
    fb.write_schedule(tmp_path / "a.csv", system, [[2, 3]])
    assert fb.read_schedule(tmp_path / "a.csv", system).tolist() == [[2, 3]]


def pglib_cost(document, schedule_mw):
    """By the format's own definition."""
    cost = 0
    for generator, output_mw in zip(document["thermal_generators"].values(), schedule_mw.T, strict=True):
        curve = pd.DataFrame(generator["piecewise_production"])
        off_h = generator["time_down_t0"]
        assert curve.mw.iloc[0] == generator["power_output_minimum"]
        assert curve.mw.iloc[-1] == generator["power_output_maximum"]
        assert generator["startup"][0]["lag"] == generator["time_down_minimum"]
        for mw in output_mw:
            if mw and off_h:
                cost += [step["cost"] for step in generator["startup"] if step["lag"] <= off_h][-1]
            cost = cost + np.interp(mw, curve.mw, curve.cost) * (mw > 0)
            off_h = 0 if mw else off_h + 1
    return cost


@given(
    testing.systems(3, 5, real_rules=True).flatmap(lambda system: testing.scenarios(system, 2, 8, restrictions=True))
)
def test_a_schedule_costs_the_same_in_pglib(day):
    document = json.loads(json.dumps(pglib_document(day)))
    schedule_mw = fb.solve(day, "no-reserve", gap=0.05).schedule
    renewables = document["renewable_generators"].values()
    for key, generation_mw in (("maximum", day.net_demand_mw), ("minimum", day.most_generation_mw)):
        assert document["demand"] - sum(np.array(r[f"power_output_{key}"]) for r in renewables) == pytest.approx(
            generation_mw
        )
    if schedule_mw is not None:
        assert pglib_cost(document, schedule_mw) == pytest.approx(
            fb.score(day, schedule_mw).operation_cost_eur, abs=0.1
        )


def test_the_tables_hold_the_days_exactly(tmp_path):
    assert fcuc("export", "quick", "--out", tmp_path).returncode == 0
    series, initial, settings = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("series", "initial", "system"))
    for day in fb.load_suite("quick"):
        rows = series[series.scenario == day.name]
        state = initial[initial.scenario == day.name]
        keys = {"initial_hours": state.initial_hours, "initial_mw": state.initial_mw, "must_take_mw": rows.must_take_mw}
        assert day == fb.Scenario("x", day.system, rows.demand_mw, rows.wind_mw, rows.solar_mw, **keys)
    units = [fb.Unit(**keys) for keys in read_unit_table(tmp_path / "units.csv")]
    again = dataclasses.replace(day, system=dataclasses.replace(day.system, units=units))
    plan_mw = fb.solve(day).schedule
    assert fb.score(again, plan_mw) == fb.score(day, plan_mw)
    assert dict(settings.to_numpy())["rocof_hz_per_s"] == "2.5"
    assert "fcuc bench --suite quick --methods ./mine" in (tmp_path / "README-csv.md").read_text(encoding="utf-8")
    assert "\n'=A1," in csv_files([day_of(system_of(unit("=A1"), unit("B")), [3])])["units.csv"]


@pytest.mark.slow
def test_refusals_write_nothing_and_spare_other_files(tmp_path):
    (tmp_path / "README-csv.md").write_text("mine", encoding="utf-8")
    for args, message in (
        (["--out", "."], "not from an export"),
        (["--out", "new", "--format", "pglb"], "Did you mean 'pglib'"),
        (["--out", "new", "--format", "pglib", "--method", "standard"], "need --format mps"),
        (["--out", "new", "--format", "mps", "--method", "oracle"], "not one linear model"),
    ):
        result = fcuc("export", "la-palma/day-200", *args, cwd=tmp_path)
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert [(path.name, path.read_text(encoding="utf-8")) for path in tmp_path.iterdir()] == [("README-csv.md", "mine")]
    for _ in range(2):
        assert (
            "cannot hold the RoCoF cap"
            in invoke("export", "quick", "--format", "pglib", "--out", tmp_path / "new").stdout
        )
    assert len(list(tmp_path.glob("new/la-palma_day-*.json"))) == 4
