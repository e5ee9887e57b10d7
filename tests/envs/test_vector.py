"""The native vector environments: they agree with Gymnasium's, and can play each day once."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import fcuc_bench as fb
from tests.support.envs import DAY, IDS, assert_same_info, random_actions, steady_action
from tests.support.helpers import load_first_hours, needs_start_method

SHORT_DAYS = {"scenario": [load_first_hours(DAY, 3), load_first_hours("la-palma/day-017", 5)], "forecast_error": True}
MODES = "NextStep", "SameStep", "Disabled"


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(
    ("mode", "context", "count"),
    [("sync", None, 35), pytest.param("async", "fork", 2, marks=needs_start_method("fork")), ("async", "spawn", 2)],
)
def test_vector_environments_agree(env_id, mode, context, count):
    options = {"scenario": [load_first_hours(DAY, 5), fb.load_scenario("la-palma/day-017")], "forecast_error": True}
    native = gym.make_vec(env_id, count, threads=2, **options)
    other = gym.make_vec(env_id, count, mode, {"context": context} if context else {}, **options)
    assert native.metadata["autoreset_mode"] == other.metadata["autoreset_mode"]
    np.testing.assert_equal(native.reset(seed=7), other.reset(seed=7))
    for action in random_actions(native.action_space, 60):
        (*ours, our_info) = native.step(action)
        (*theirs, their_info) = other.step(action)
        np.testing.assert_equal(ours, theirs)
        assert set(their_info) - set(our_info) <= {"violations", "_violations"}
        for key in (key for key in our_info if key[0] != "_"):
            np.testing.assert_equal(our_info[key][our_info[f"_{key}"]], their_info[key][their_info[f"_{key}"]])
    np.testing.assert_equal(native.action_masks(), other.call("action_masks"))
    native.close()
    other.close()


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("numeric_info", [False, True])
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("max_episode_steps", [None, 4])
def test_each_autoreset_mode_agrees_with_gymnasiums(env_id, mode, numeric_info, max_episode_steps):
    options = {"numeric_info": numeric_info, "max_episode_steps": max_episode_steps, **SHORT_DAYS}
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **options)
    sync = gym.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] == mode
    assert gym.make_vec(env_id, 1, **SHORT_DAYS).metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
    assert_same_info(native.reset(seed=3)[1], sync.reset(seed=3)[1])
    # In Fleet-v0, action 0 keeps the commitment, which is often not secure.
    for action in random_actions(native.action_space, 20) + [np.zeros(native.action_space.shape)] * 10:
        (*ours, our_info) = native.step(action)
        (*theirs, their_info) = sync.step(action)
        np.testing.assert_equal(ours, theirs)
        assert_same_info(our_info, their_info)
        over = ours[2] | ours[3]
        if mode == AutoresetMode.DISABLED and over.any():
            with pytest.raises(gym.error.ResetNeeded):
                native.step(action)
            our_reset, their_reset = (envs.reset(options={"reset_mask": over}) for envs in (native, sync))
            np.testing.assert_equal(our_reset[0], their_reset[0])
            assert_same_info(our_reset[1], their_reset[1])


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mask", [[0, 2, 1], [0.5, 1, 0], [-1, 0, 0], ["a", "b", ""]])
def test_a_reset_mask_holds_only_0_and_1(env_id, mask):
    envs = gym.make_vec(env_id, 3, scenario=DAY)
    envs.reset(options={"reset_mask": [1, 1, 1]})
    with pytest.raises(fb.InputError, match="reset_mask"):
        envs.reset(options={"reset_mask": np.array(mask)})


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(("rows", "mode"), [(1, MODES[0]), (7, MODES[0]), *((2, mode) for mode in MODES)])
def test_a_vector_environment_plays_each_day_exactly_once(env_id, rows, mode):
    days = [dataclasses.replace(load_first_hours(f"la-palma/day-00{k}", 1 + k % 3), name=f"d/{k}") for k in range(1, 6)]
    envs = gym.make_vec(env_id, rows, scenario=days, forecast_error=True, each_day_once=True, autoreset_mode=mode)
    single = gym.make(env_id, scenario=days, forecast_error=True)
    expected = {}
    for day in days:
        single.reset(seed=4, options={"scenario": day})
        expected[day.name] = pytest.approx(sum(single.step(steady_action(single))[1] for _ in range(day.hours)))
    for _ in range(2):
        envs.reset(seed=4)
        returns = dict.fromkeys(expected, 0.0)
        ends = 0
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


def test_a_vector_names_each_rows_day_when_info_cannot():
    plain, numeric = (
        gym.make_vec("fcuc_bench/Fleet-v0", num_envs=6, suite="quick", numeric_info=flag) for flag in (False, True)
    )
    numeric.reset(seed=3)
    names = plain.reset(seed=3)[1]["scenario"].tolist()
    assert [day.name for day in numeric.scenarios] == names
    assert len(set(names)) > 1
