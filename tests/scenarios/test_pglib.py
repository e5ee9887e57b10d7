"""Importing pglib-uc instances."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

import fcuc_bench as fb
from fcuc_bench import envs, testing
from fcuc_bench.exports.formats import pglib_document, pglib_omissions
from fcuc_bench.scenarios import import_pglib
from tests.support.helpers import fcuc, load_first_hours

DAY = load_first_hours("la-palma/day-200", 3)


def write_instance(folder, document, name="day.json"):
    (folder / name).write_text(json.dumps(document), encoding="utf-8")
    return folder / name


@pytest.mark.slow
def test_the_published_instance_reaches_egrets_optimum_and_steps(shared):
    report = import_pglib("rts", shared / "pglib-uc/rts_gmlc_2020-07-06.json")
    assert "reserve series was left out" in str(report)
    day = fb.load_scenario("rts/rts_gmlc_2020-07-06")
    assert (day.hours, len(day.system.units), "inertia_s" in day.system.units[0].assumed) == (48, 73, True)
    solution = fb.solve(day, "no-reserve", gap=1e-4, time_limit=300)
    assert solution.objective_eur == pytest.approx(3_721_461.02, rel=2e-4)
    assert solution.bound_eur <= 3_721_461.03
    env = gym.make("fcuc_bench/Dispatch-v0", scenario=day)
    env.reset(seed=0)
    rewards = [env.step(action)[1] for action in envs.schedule_to_actions(day, solution.schedule)]
    assert -sum(rewards) == pytest.approx(fb.score(day, solution.schedule).total_cost_eur, rel=1e-5)
    env = gym.make("fcuc_bench/Commit-v0", scenario=day, forecast_error=True)
    env.reset(seed=0)
    for _ in range(48):
        observation, _, over, _, info = env.step(env.action_masks()[1::2])
        assert observation in env.observation_space
        assert {v.kind for v in info["violations"]} <= {"surplus", "unserved"}
    assert over


@pytest.mark.slow
def test_export_and_import_make_a_round_trip(tmp_path):
    @given(
        testing.systems(3, 5, ramps=True, real_rules=True).flatmap(
            lambda s: testing.scenarios(s, 2, 5, restrictions=True)
        )
    )
    def check_round_trip(day):
        units = [
            dataclasses.replace(u, ramp_up_mw_per_h=max(u.ramp_up_mw_per_h, u.start_ramp_mw - u.p_min_mw + 1e-9))
            for u in day.system.units
        ]
        units = [
            dataclasses.replace(u, stop_ramp_mw=min(u.stop_ramp_mw, u.p_min_mw + u.ramp_down_mw_per_h)) for u in units
        ]
        day = dataclasses.replace(day, system=dataclasses.replace(day.system, units=units), available=None)
        assert list(pglib_omissions(day)) == []
        again = import_pglib("trip", write_instance(tmp_path, pglib_document(day)), dynamics=day.system).scenarios[
            "day"
        ]
        plan_mw = fb.solve(day, "priority-list").schedule
        before = fb.score(day, plan_mw)
        after = fb.score(again, plan_mw)
        assert after.total_cost_eur == pytest.approx(before.total_cost_eur, rel=1e-6)
        assert len(after.violations) == len(before.violations)

    check_round_trip()


def test_the_commands_make_a_round_trip(tmp_path):
    fcuc("export", "quick", "--format", "pglib", "--out", tmp_path)
    result = fcuc("import", "back", "--pglib", *sorted(tmp_path.glob("*.json")), "--dynamics", "la-palma")
    assert (result.returncode, result.stderr) == (0, "")
    for day, again in zip(fb.load_suite("quick"), fb.load_suite("back"), strict=True):
        solution = fb.solve(day, "tobit")
        assert fb.score(again, solution.schedule).total_cost_eur == pytest.approx(
            fb.score(day, solution.schedule).total_cost_eur
        )
        assert fb.solve(again, "tobit").objective_eur == pytest.approx(solution.objective_eur)


def test_every_change_is_reported(tmp_path):
    document = pglib_document(DAY)
    units = document["thermal_generators"]
    units["G1"] |= {"power_output_minimum": 0, "time_up_minimum": 0, "time_down_minimum": 2.5}
    units["G1"]["piecewise_production"] = [{"mw": 0, "cost": 0}, {"mw": 2, "cost": 200.01}, {"mw": 3.82, "cost": 382}]
    units["G2"] |= {"unit_on_t0": 1, "time_up_t0": 0, "power_output_t0": 99, "ramp_startup_limit": 0}
    units["G3"]["power_output_maximum"] = 0
    document["renewable_generators"]["river"] = {"power_output_minimum": [1, 1, 1], "power_output_maximum": [1, 1, 2]}
    report = import_pglib("odd", write_instance(tmp_path, document | {"reserves": [1, 1, 1]}))
    for text in (
        "means off: G1",
        "whole hours: G1",
        "few cents: G1",
        "Pmin: G2",
        "whole hours: G2",
        "is 0: G3",
        "error: river",
    ):
        assert text in str(report)
    day = fb.load_scenario("odd/day")
    assert (day.system.units[0].min_down_h, day.must_take_mw.tolist(), len(day.system.units)) == (3, [1, 1, 1], 10)
    assert np.allclose(day.wind_mw - DAY.wind_mw, [1, 1, 2])
    assert fb.score(day, fb.solve(day, "no-reserve").schedule).violations == []


def test_dynamics_from_a_table(tmp_path):
    rows = "".join(f"{name};9;2,5;20;7\n" for name in DAY.system.unit_names)
    table = tmp_path / "h.csv"
    table.write_text(f"name;rating_mva;inertia_s;gain_pu;a1_s\n{rows}", encoding="utf-8")
    path = write_instance(tmp_path, pglib_document(DAY))
    system = import_pglib("mine", path, dynamics=table).scenarios["day"].system
    assert (system.units[3].inertia_s, system.units[3].assumed, "limits" in system.assumed) == (2.5, (), True)
    with pytest.raises(fb.InputError, match="el-hierro: has no dynamics for"):
        import_pglib("mine", path, dynamics="el-hierro")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.pop("thermal_generators"), "no pglib-uc instance"),
        (lambda d: d["demand"].pop(), "demand: has 2 values, but time_periods is 3"),
        (
            lambda d: d["thermal_generators"]["G2"].pop("startup"),
            "thermal_generators, G2, startup: this key is required",
        ),
        (
            lambda d: d["thermal_generators"]["G2"].update(ramp_up_limit="fast"),
            "G2, ramp_up_limit: must be a valid number",
        ),
        (lambda d: d["thermal_generators"]["G7"]["piecewise_production"][1].update(cost=1e4), "'G7'.*not convex"),
        (lambda d: d["thermal_generators"]["G7"]["piecewise_production"].pop(), "'G7'.*from Pmin to Pmax"),
        (lambda d: d["thermal_generators"].update(dict.fromkeys(map(str, range(900)))), "911 thermal units"),
        (lambda d: d["thermal_generators"]["G7"].update(must_run=1), r"units differ .*\(G7\)"),
    ],
)
def test_a_bad_file_is_named_and_nothing_is_stored(tmp_path, change, message):
    good = write_instance(tmp_path, pglib_document(DAY), "good.json")
    document = pglib_document(DAY)
    change(document)
    with pytest.raises(fb.InputError, match=f"day.json: .*{message}"):
        import_pglib("bad", [good, write_instance(tmp_path, document)])
    assert "bad" not in fb.scenarios.suite_names()
