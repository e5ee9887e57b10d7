"""The adapters for Safety-Gymnasium, and all our wrappers on a step that only begins a new day."""

import dataclasses

import gymnasium as gym
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import Autoreset

import fcuc_bench as fb
from fcuc_bench.envs import SafetyStep, SecureCommitments, VectorSafetyStep, VectorSecureCommitments
from tests.support.envs import COMMIT, DAY, IDS, shedding_action, steady_action
from tests.support.helpers import load_first_hours


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("numeric_info", [False, True])
def test_the_cost_is_also_in_info_and_is_0_on_the_step_that_resets(env_id, numeric_info):
    options = {"scenario": load_first_hours(DAY, 2), "numeric_info": numeric_info}
    env = SafetyStep(Autoreset(gym.make(env_id, **options)))
    plain = gym.make(env_id, **options)
    action = shedding_action(env.action_space)
    env.reset()
    plain.reset()
    infos = [plain.step(action)[4] for _ in range(2)]
    day_mw = [info["cost_expected_mw"] for info in infos]
    assert infos[0]["cost"] > 1000 * day_mw[0] > 0
    for expected_mw in [*day_mw, 0, *day_mw]:
        _, _, cost, _, _, info = env.step(action)
        assert cost == info["cost"] == expected_mw


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("native", [True, False])
def test_a_vectors_cost_is_also_in_info(env_id, mode, native):
    days = [load_first_hours(DAY, 2), load_first_hours("la-palma/day-017", 3)]
    if native:
        envs = gym.make_vec(env_id, 4, scenario=days, autoreset_mode=mode)
    else:
        envs = gym.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, scenario=days)
    envs = VectorSafetyStep(envs)
    envs.reset(seed=0)
    total_mw = 0
    for _ in range(8):
        _, rewards, costs, over, _, info = envs.step([shedding_action(envs.single_action_space)] * 4)
        assert info["cost"].tolist() == costs.tolist()
        assert info["_cost"].all()
        assert not costs[rewards == 0].any()
        total_mw += costs.sum()
        if mode == AutoresetMode.SAME_STEP and over.any():
            assert info["final_info"]["cost"][over].tolist() == costs[over].tolist()
    assert total_mw > 0


def test_an_environment_that_has_no_such_cost_is_refused():
    with pytest.raises(fb.InputError, match="wraps an environment of fcuc_bench"):
        SafetyStep(gym.make("CartPole-v1"))


def test_secure_commitments_play_through_a_reset_in_any_order_of_wrappers():
    options = {"scenario": load_first_hours(DAY, 2), "forecast_error": True, "trips": True}
    inside = SafetyStep(Autoreset(SecureCommitments(gym.make(COMMIT, **options))))
    outside = SafetyStep(SecureCommitments(Autoreset(gym.make(COMMIT, **options))))
    vector = VectorSafetyStep(VectorSecureCommitments(gym.make_vec(COMMIT, 1, **options)))
    for env in (inside, outside, vector):
        env.reset(seed=0)
    for step in range(7):
        mask = inside.action_masks()
        assert mask.tolist() == outside.action_masks().tolist() == vector.action_masks()[0].tolist()
        action = mask.argmax()
        reward, cost = inside.step(action)[1:3]
        assert outside.step(action)[1:3] == (reward, cost)
        assert [values[0] for values in vector.step([action])[1:3]] == [reward, cost]
        assert (reward == cost == 0) == (step % 3 == 2)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_step_of_safety_gymnasium(env_id, mode):
    options = {"scenario": load_first_hours(DAY, 3), "ufls_in_reward": False, "shedding": "relays"}
    env = SafetyStep(gym.make(env_id, **options))
    envs = gym.make_vec(env_id, 1, autoreset_mode=mode, **options)
    envs = VectorSafetyStep(envs)
    env.reset()
    envs.reset()
    for hour in range(3):
        action = steady_action(env)
        _, reward, cost, terminated, truncated, info = env.step(action)
        assert (cost, terminated, truncated) == (info["cost_expected_mw"], hour == 2, False)
        assert [values[0] for values in envs.step([action])[1:4]] == [reward, cost, terminated]
    assert (env.action_masks() == env.unwrapped.action_masks()).all()
    assert (envs.action_masks() == envs.unwrapped.action_masks()).all()
    assert mode == "SameStep" or envs.step([action])[2].tolist() == [0]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("name", [DAY, "la-palma-renewable/day-200"])
def test_the_expected_mw_are_the_cost_of_ufls_without_its_price(env_id, name):
    day = fb.load_scenario(name, shedding="relays")
    free = fb.load_scenario(day, system=dataclasses.replace(day.system, ufls_eur_per_mw=0))
    env = gym.make(env_id, scenario=free)
    total_mw = 0
    env.reset()
    env.action_space.seed(0)
    for _ in range(24):
        total_mw += env.step(env.action_space.sample())[4]["cost_expected_mw"]
    assert total_mw == pytest.approx(fb.score(day, env.schedule_mw).ufls_cost_eur / day.system.ufls_eur_per_mw)
    assert total_mw > 0
