"""What RL researchers expect: a clean safety cost, one pass over a split, variants, controls and a hard suite."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.discounted import Weights, weights_for
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.envs import SafetyStep, SecureCommitments, VectorSafetyStep, split_observation
from tests.support.helpers import part_of, with_units

IDS = [name for name in gym.registry if name.startswith("fcuc_bench/")]
FLEET = "fcuc_bench/Fleet-v0"
DAY = "la-palma/day-200"
MODES = "NextStep", "SameStep", "Disabled"


def steady_action(env):
    return np.ones(env.action_space.shape, env.action_space.dtype)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("name", [DAY, "la-palma-renewable/day-200"])
def test_the_expected_mw_are_the_cost_of_ufls_without_its_price(env_id, name):
    day = fb.load_scenario(name, shedding="relays")
    free = fb.load_scenario(day, system=dataclasses.replace(day.system, ufls_eur_per_mw=0))
    env, total_mw = gym.make(env_id, scenario=free), 0
    env.reset()
    env.action_space.seed(0)
    for _ in range(24):
        total_mw += env.step(env.action_space.sample())[4]["cost_expected_mw"]
    assert total_mw == pytest.approx(fb.score(day, env.schedule_mw).ufls_cost_eur / day.system.ufls_eur_per_mw)
    assert total_mw > 0


def test_ufls_can_be_kept_out_of_the_observed_cost():
    usual, hidden = (
        split_observation(gym.make(FLEET, scenario=DAY, ufls_in_observation=shown).reset(options={"scenario": day})[0])[
            0
        ]
        for shown, day in ((True, DAY), (False, dataclasses.replace(fb.load_scenario(DAY), name="guest/day")))
    )
    assert usual["ufls"].any()
    assert hidden["cost"][:, 0] == pytest.approx(usual["cost"][:, 0] - usual["ufls"], abs=1e-5)
    assert (hidden["cost"][:, 1:] < usual["cost"][:, 1:]).any()
    np.testing.assert_equal(hidden | {"cost": 0}, usual | {"cost": 0})


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", MODES[:2])
def test_the_step_of_safety_gymnasium(env_id, mode):
    options = {"scenario": part_of(DAY, 3), "ufls_in_reward": False, "shedding": "relays"}
    env, envs = SafetyStep(gym.make(env_id, **options)), gym.make_vec(env_id, 1, autoreset_mode=mode, **options)
    envs = VectorSafetyStep(envs)
    env.reset()
    envs.reset()
    for hour in range(3):
        _, reward, cost, terminated, truncated, info = env.step(action := steady_action(env))
        assert (cost, terminated, truncated) == (info["cost_expected_mw"], hour == 2, False)
        assert [own[0] for own in envs.step([action])[1:4]] == [reward, cost, terminated]
    assert (env.action_masks() == env.unwrapped.action_masks()).all()
    assert (envs.action_masks() == envs.unwrapped.action_masks()).all()
    assert mode == "SameStep" or envs.step([action])[2].tolist() == [0]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(("rows", "mode"), [(1, MODES[0]), (7, MODES[0]), *((2, mode) for mode in MODES)])
def test_a_vector_environment_plays_each_day_exactly_once(env_id, rows, mode):
    days = [dataclasses.replace(part_of(f"la-palma/day-00{k}", 1 + k % 3), name=f"d/{k}") for k in range(1, 6)]
    envs = gym.make_vec(env_id, rows, scenario=days, forecast_error=True, each_day_once=True, autoreset_mode=mode)
    single, expected = gym.make(env_id, scenario=days, forecast_error=True), {}
    for day in days:
        single.reset(seed=4, options={"scenario": day})
        expected[day.name] = pytest.approx(sum(single.step(steady_action(single))[1] for _ in range(day.hours)))
    for _ in range(2):
        envs.reset(seed=4)
        returns, ends = dict.fromkeys(expected, 0.0), 0
        while not envs.all_played:
            playing = envs.scenarios
            observations, rewards, over, _, _ = envs.step(steady_action(envs))
            assert observations in envs.observation_space
            ends += over.sum()
            for day, reward in zip(playing, rewards, strict=True):
                returns[day.name] += reward
            if mode == "Disabled" and over.any():
                envs.reset(options={"reset_mask": over})
        assert (returns, ends) == (expected, 5)


@pytest.mark.parametrize("env_id", IDS)
def test_episodes_are_drawn_over_variants_with_the_same_spaces(env_id):
    island = fb.load_system("la-palma")
    variants = [island, with_units(island, inertia_s=3.0, min_up_h=3)]
    env, seen = gym.make(env_id, scenario=part_of(DAY, 2), system=variants, shedding="relays"), {}
    assert env.observation_space == gym.make(env_id, scenario=DAY).observation_space
    for seed in range(8):
        env.reset(seed=seed)
        total_eur = -env.step(steady_action(env))[1]
        masks = env.action_masks()
        total_eur -= env.step(steady_action(env))[1]
        assert total_eur == pytest.approx(fb.score(env.scenario, env.schedule_mw).total_cost_eur)
        seen[env.system.units[0].min_up_h] = masks
    assert len(seen) == 2
    assert env_id == FLEET or (seen[1].all() and not seen[3].all())
    listed = gym.make(env_id, scenario=DAY, system=variants[1:])
    listed.reset(options={"scenario": "la-palma/day-001"})
    assert listed.system == variants[1]
    env.reset(options={"scenario": fb.load_scenario(DAY, system=with_units(island, inertia_s=4.0))})
    assert (env.system.units[0].inertia_s, env.system.shedding) == (4, "relays")


def test_a_list_of_commitments_refuses_a_variant():
    env = SecureCommitments(gym.make("fcuc_bench/Commit-v0", scenario=DAY))
    env.reset(options={"scenario": fb.load_scenario(DAY, system=with_units(env.table.system, inertia_s=3.0))})
    with pytest.raises(fb.InputError, match="variant of la-palma"):
        env.action_masks()


def test_the_controls_follow_their_rules():
    def by_formula(observation, mask):
        c, starts_h = split_observation(observation)[0], [0, 1, 2, 3, 4, 6, 9, 15, 24]
        w = [sum(0.7**hour for hour in range(*starts_h[k : k + 2])) for k in range(8)]
        return np.where(mask, c["cost"] @ w + 0.3 * c["start"] + c["risk"], np.inf).argmin()

    day = fb.load_scenario(DAY)
    assert weights_for(day.system, False) == Weights(0.7, 0.3)
    for name, act in (("discounted", by_formula), ("first-candidate", lambda obs, mask: np.flatnonzero(mask)[0])):
        assert fb.solve(day, name).schedule == pytest.approx(play(fb.policy(act, "fleet"), day).schedule_mw, abs=1e-5)


def test_the_hard_suite_has_many_independent_weeks_and_a_second_test_set_beyond_them():
    test, validation, shifted = (
        fb.load_suite(*own)
        for own in (("la-palma-hard", "test"), ("la-palma-hard", "validation"), ("la-palma-shifted",))
    )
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
    observation, total_eur = env.reset(seed=0)[0], 0
    for _ in range(week.hours):
        observation, reward, *_ = env.step(weights_for(week.system, True).choose(observation, env.action_masks()))
        total_eur -= reward
    real = env.realised_scenario()
    assert total_eur == pytest.approx(row["total_cost_eur"], abs=1)
    assert total_eur == pytest.approx(fb.score(real, env.schedule_mw).total_cost_eur)
    assert abs(total_eur - fb.score(real, env.schedule_mw, dynamics_error=0).total_cost_eur) > 10
