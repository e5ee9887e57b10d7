"""Units as real fleets have them: separate start and stop ramps, must-run, outages, and uneven costs."""

import copy
import dataclasses
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import event, example, given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import envs, testing
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.benchmark.folder import RunFolder
from fcuc_bench.estimation import RocofTobit
from fcuc_bench.scenarios.system_files import read_unit_table
from tests.support.brute_force import brute_force, brute_force_rule, switching_cost
from tests.support.helpers import day_of, load_first_hours, system_of, unit, with_units
from tests.support.solving import as_large_fleet, assert_optimum


@st.composite
def days(draw, most_hours=3, ramps=None):
    system = draw(testing.systems(3, 4, ramps=draw(st.booleans()) if ramps is None else ramps, real_rules=True))
    # A loose cap and light load leave most days feasible.
    system = dataclasses.replace(system, limits=dataclasses.replace(system.limits, rocof_hz_per_s=40))
    return draw(testing.scenarios(system, draw(st.sampled_from([most_hours, 2, 1])), most_hours, restrictions=True))


@given(days())
# A is cheap, and worth starting though it must stop after an hour.
@example(
    day_of(
        system_of(unit("A", min_up_h=3, block_eur_per_mwh=(1, 1), start_eur=(0,)), unit("B"), unit("C")),
        [12, 12],
        initial_hours=[-9, 9, 9],
        available=[[1, 1, 1], [0, 1, 1]],
    )
)
def test_every_form_of_the_mip_agrees_with_brute_force(day):
    optimum_eur = brute_force_rule(day, lambda _: [[]])
    event(f"feasible: {optimum_eur < np.inf}")
    solution = fb.solve(day, "no-reserve")
    assert_optimum(day, solution, optimum_eur)
    assert_optimum(day, fb.build_model(day, "no-reserve").solve(), optimum_eur)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "no-reserve"), optimum_eur)
    if solution.schedule is not None:
        assert fb.score(day, solution.schedule).operation_cost_eur == pytest.approx(optimum_eur, rel=1e-4)


@pytest.mark.slow
@given(days(2))
def test_the_papers_constraints_agree_with_brute_force(day):
    line = RocofTobit(day.system, 1e3, 1.0)
    for solution in (fb.solve(day, "standard"), fb.solve(day, "tobit-literal", estimator=line)):
        assert_optimum(day, solution, brute_force(day))


@given(days(6), st.data())
def test_masks_the_scorer_and_both_environments_agree(day, data):
    env = gym.make("fcuc_bench/Commit-v0", scenario=day)
    total_eur = 0
    observation, _ = env.reset(seed=0)
    all_actions = np.array(list(product([0, 1], repeat=len(day.system.units))))
    for t in range(day.hours):
        assert observation in env.observation_space
        seen = envs.decode_observation(day.system, observation)
        mask = env.action_masks().reshape(-1, 2)
        assert (seen.in_service == day.in_service[t:]).all()
        assert seen.most_generation_mw == pytest.approx(day.most_generation_mw[t:], abs=1e-3)
        for action in all_actions:
            trial = copy.deepcopy(env)
            broken = {
                v.unit for v in trial.step(action)[4]["violations"] if v.kind not in ("rocof", "unserved", "surplus")
            }
            assert broken == {name for i, name in enumerate(day.system.unit_names) if not mask[i, action[i]]}
        action = [data.draw(st.sampled_from(np.flatnonzero(allowed).tolist())) for allowed in mask]
        observation, reward, *_ = env.step(action)
        total_eur -= reward
    assert fb.score(day, env.schedule_mw).total_cost_eur == pytest.approx(total_eur)
    assert switching_cost(day, env.schedule_mw > 0) < np.inf
    drawn_mw = data.draw(testing.schedules(day))
    assert {v.kind for v in fb.score(day, drawn_mw).violations} <= {"rocof", "unserved", "surplus"}
    if (solution := fb.solve(day, "no-reserve")).schedule is not None:
        env = gym.make("fcuc_bench/Dispatch-v0", scenario=day)
        env.reset(seed=0)
        rewards = [env.step(action)[1] for action in envs.schedule_to_actions(day, solution.schedule)]
        assert -sum(rewards) == pytest.approx(fb.score(day, solution.schedule).total_cost_eur, rel=1e-4)


@given(days(2, ramps=False))
def test_the_best_commitment_is_the_best_return(day):
    returns = []
    for plan in product(product([0, 1], repeat=len(day.system.units)), repeat=day.hours):
        if switching_cost(day, plan) < np.inf:
            env = envs.CommitEnv(day)
            env.reset(seed=0)
            steps = [env.step(action) for action in plan]
            if not any(info["violations"] for *_, info in steps):
                returns.append(-sum(reward for _, reward, *_ in steps))
    if returns:
        assert fb.solve(day, "commit-oracle").objective_eur == pytest.approx(min(returns), rel=1e-4)


def la_palma_with_rules(ramps):
    day = load_first_hours("la-palma/day-200", 3)
    units = list(day.system.units)
    units[3] = dataclasses.replace(units[3], must_run=True, break_mw=(1, 4), start_eur=(9, 900), start_after_h=(2, 70))
    if ramps:
        units[5] = dataclasses.replace(units[5], ramp_up_mw_per_h=1, start_ramp_mw=4, stop_ramp_mw=3.5)
    available = np.ones((3, 11), bool)
    available[1:, 0] = available[1, 4] = False
    system = dataclasses.replace(day.system, units=tuple(units))
    return dataclasses.replace(day, system=system, available=available, must_take_mw=day.wind_mw / 2)


@pytest.mark.slow
@pytest.mark.parametrize("ramps", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_rules_or_refuses(method, ramps):
    day = la_palma_with_rules(ramps)
    if method == "ppo":
        with pytest.raises(fb.InputError, match="trained"):
            fb.solve(day, method)
        return
    options = {"learned": {"estimator": lambda mw: 0.1 * mw}, "preventive-logistic": {"drop_hz": 3.5}}.get(method, {})
    schedule_mw = fb.solve(day, method, time_limit=10, gap=0.02, **options).schedule
    assert fb.score(day, schedule_mw).violations == []
    assert schedule_mw[:, 3].all()
    assert not schedule_mw[~day.available].any()


def test_outages_reach_the_trained_policy_the_vectors_and_a_stored_run(tmp_path):
    day = dataclasses.replace(la_palma_with_rules(False), system=fb.load_system("la-palma"))
    run = fb.bench(["ppo", "oracle"], [day], out=tmp_path)
    assert run.results.violations.tolist() == [0, 0]
    assert RunFolder(tmp_path).real_day(run.results.iloc[0].to_dict()) == day
    vector = envs.VectorSecureCommitments(gym.make_vec("fcuc_bench/Commit-v0", 4, scenario=day))
    assert vector.reset(seed=0)[0].shape == (4, 123 + 24 * 12)
    for _ in range(3):
        assert not vector.step(vector.action_masks().argmax(axis=1))[4]["penalty_eur"].any()
    with pytest.raises(fb.InputError, match="no room"):
        gym.make("fcuc_bench/Commit-v0", suite="quick").reset(options={"scenario": day})
    real = dataclasses.replace(day, must_take_mw=day.wind_mw + day.solar_mw).realise(1)
    assert (real.in_service == day.in_service).all()
    assert (real.most_generation_mw >= real.net_demand_mw).all()


def test_each_rule_by_hand():
    costs = {"no_load_eur_per_h": -20, "block_eur_per_mwh": (10, 30), "break_mw": (7,), "p_min_mw": 3, "p_max_mw": 9}
    ramps = {"ramp_up_mw_per_h": 1, "ramp_down_mw_per_h": 2, "start_ramp_mw": 8, "stop_ramp_mw": 4, "min_up_h": 3}
    constrained = unit("A", **costs, **ramps, start_eur=(5, 500), start_after_h=(2, 60))
    free = unit("B", no_load_eur_per_h=0, block_eur_per_mwh=(0,), start_eur=(0,), p_min_mw=1)
    system = system_of(constrained, free)
    system = dataclasses.replace(system, limits=dataclasses.replace(system.limits, rocof_hz_per_s=100))

    def cost_and_violations(outputs_mw, off_h=59, system=system, **keys):
        plan_mw = np.array([[mw, 1] for mw in outputs_mw])
        result = fb.score(fb.Scenario("x", system, plan_mw.sum(axis=1), initial_hours=[-off_h, 9], **keys), plan_mw)
        return result.operation_cost_eur, [(v.kind, v.hour, v.amount) for v in result.violations if v.unit == "A"]

    assert cost_and_violations([8]) == (5 - 20 + 70 + 30, [])
    assert cost_and_violations([8], 60)[0] == 500 - 20 + 70 + 30
    assert cost_and_violations([9, 6, 8, 0])[1] == [("ramp", 1, 1), ("ramp", 2, 1), ("ramp", 3, 1), ("ramp", 4, 4)]
    assert cost_and_violations([8, 0], available=[[1, 1], [0, 1]])[1] == []
    assert cost_and_violations([8, 8], available=[[1, 1], [0, 1]])[1] == [("limit", 2, 8)]
    held = with_units(system, must_run=True, min_down_h=3)
    assert cost_and_violations([0, 0, 0], 1, held)[1] == [("limit", 3, 3)]


def test_unused_keys_change_no_hash_and_used_ones_do():
    day = load_first_hours("la-palma/day-200", 2)
    assert dataclasses.replace(day, available=np.ones((2, 11)), must_take_mw=[0, 0]) == day
    assert dataclasses.replace(day, available=np.eye(2, 11)) != day
    assert with_units(day.system, must_run=True).content_hash != day.system.content_hash


def test_minimum_times_are_rounded_up_with_a_note():
    with pytest.warns(UserWarning, match="Unit 'A': min_(up|down)_h of (2.2|0) was rounded up") as notes:
        rounded = unit("A", min_up_h=2.2, min_down_h=0)
    assert (rounded.min_up_h, rounded.min_down_h, len(notes)) == (3, 1, 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start_ramp_mw": 0.01}, "start_ramp_mw .* never start"),
        ({"ramp_down_mw_per_h": 0.01}, "give stop_ramp_mw too"),
        ({"block_eur_per_mwh": (1, 2), "break_mw": (99,)}, "below p_max_mw"),
        ({"block_eur_per_mwh": (1,), "break_mw": (1,)}, "one item fewer"),
        ({"start_eur": (1, 2), "start_after_h": (4, 4)}, "must rise"),
        ({"no_load_eur_per_h": -1e6}, "less than nothing"),
    ],
)
def test_bad_rules_are_named(keys, message):
    with pytest.raises(fb.InputError, match=message):
        unit("A", **keys)


def test_a_unit_table_holds_the_rules(tmp_path):
    header = "name,Must run,break1_mw,start1_eur,start2_eur,start1_after_h,start2_after_h"
    path = tmp_path / "units.csv"
    path.write_text(f"{header}\nA,Yes,2.5,10,20,4,60\nB,,,10,,,\n", encoding="utf-8")
    first, second = read_unit_table(path, ["name"])
    assert first == {"name": "A", "must_run": True, "break_mw": [2.5], "start_eur": [10, 20], "start_after_h": [4, 60]}
    assert second == {"name": "B", "start_eur": [10]}
