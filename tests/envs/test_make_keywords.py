"""Keywords of `gym.make` and `gym.make_vec`: mistyped ones, and Gymnasium's limit on an episode's steps."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import fcuc_bench as fb
from tests.support.helpers import day_of, system_of, unit

TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_mistyped_keyword_gets_a_suggestion(name, make):
    with pytest.raises(fb.InputError, match=r"Unknown keyword 'forcast_error'. Did you mean 'forecast_error'"):
        make(f"fcuc_bench/{name}-v0", forcast_error=True)


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_form_cuts_episodes_short_as_gymnasiums_does(name, mode):
    keys = {"scenario": [day_of(TRIO, [9] * 7), day_of(TRIO, [8] * 3)], "max_episode_steps": 5, "forecast_error": True}
    ours = gym.make_vec(f"fcuc_bench/{name}-v0", 3, autoreset_mode=mode, **keys)
    theirs = gym.make_vec(f"fcuc_bench/{name}-v0", 3, "sync", {"autoreset_mode": mode}, **keys)
    np.testing.assert_array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    ours.action_space.seed(0)
    cuts = 0
    for _ in range(20):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        np.testing.assert_equal(step[:4], theirs.step(actions)[:4])
        cuts += step[3].sum()
    assert cuts
