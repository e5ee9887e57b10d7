"""The suites `la-palma-hard` and `la-palma-shifted`: their weeks, and the error in their dynamics."""

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.simple import tuned_discounts
from tests.support.envs import FLEET


def test_the_hard_suite_has_many_independent_weeks_and_a_second_test_set_beyond_them():
    test = fb.load_suite("la-palma-hard", "test")
    validation = fb.load_suite("la-palma-hard", "validation")
    shifted = fb.load_suite("la-palma-shifted")
    assert (len(test), len(shifted), {week.hours for week in test + shifted}) == (40, 13, {168})
    known = test + validation + shifted + fb.load_suite("la-palma-weeks", "test")
    assert len({week.demand_mw[:24].tobytes() for week in known}) == len(known)
    assert min(week.demand_mw.mean() for week in shifted) > max(week.demand_mw.mean() for week in test + validation)
    windiest_mw = max(week.wind_mw.max() for week in test + validation)
    assert np.mean([week.wind_mw > windiest_mw for week in shifted]) > 0.05
    assert (test[0].system.dynamics_error, shifted[0].system.dynamics_error) == (0.1, 0.3)
    assert all(stored_reference(week.realise(0, trips=True)).schedule is not None for week in test + shifted)


def test_a_systems_own_dynamics_error_holds_everywhere_unless_another_is_given(tmp_path):
    week = fb.load_scenario("la-palma-hard/week-001")
    row = fb.bench("discounted", [week.name], track="hourly", out=tmp_path).results.squeeze()
    assert (row["seed"], row["dynamics_error"], row["trips"]) == (0, 0.1, True)
    env = gym.make(FLEET, scenario=week, forecast_error=True, trips=True, margin_sigmas=row["margin_sigmas"])
    observation = env.reset(seed=0)[0]
    total_eur = 0
    for _ in range(week.hours):
        observation, reward, *_ = env.step(tuned_discounts(week.system, True).choose(observation, env.action_masks()))
        total_eur -= reward
    real = env.realised_scenario()
    assert total_eur == pytest.approx(row["total_cost_eur"], abs=1)
    assert total_eur == pytest.approx(fb.score(real, env.schedule_mw).total_cost_eur)
    assert abs(total_eur - fb.score(real, env.schedule_mw, dynamics_error=0).total_cost_eur) > 10
