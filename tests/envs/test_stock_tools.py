"""Gymnasium's wrappers, Minari and Stable-Baselines3 work as they do on CartPole."""

import dataclasses
import hashlib
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from tests.support.envs import DAY, FLEET, IDS, REPAIRED, random_actions
from tests.support.helpers import needs_start_method

OVERLOADED_DAY = dataclasses.replace(fb.load_scenario(DAY), demand_mw=np.full(24, 120))
# Each was made by the code of the release that brought its id, Dispatch-v1's with a margin of 2.5.
TRAJECTORIES = {
    "fcuc_bench/Commit-v0": "f776c9515ad7",
    "fcuc_bench/Dispatch-v0": "2936ccd7bd40",
    "fcuc_bench/Dispatch-v1": "d16d714cafaa",
    "fcuc_bench/Fleet-v0": "997824f73698",
}
TRAJECTORY_THAT_SEES_THE_TRUTH = "50484fe1b70a"
pytestmark = pytest.mark.parametrize("env_id", IDS)


def episodes(env, **first):
    """Return the first two observations of three episodes. Only the first reset gets the keywords."""
    action = np.ones(env.action_space.shape)
    return [(env.reset(**options)[0], env.step(action)[0]) for options in (first, {}, {})]


@pytest.mark.parametrize("make", [gym.make, lambda *args, **options: gym.make_vec(*args, 3, **options)])
def test_seeds_and_generators_decide_the_episodes(env_id, make):
    one, other = (make(env_id, suite="quick", forecast_error=True) for _ in range(2))
    np.testing.assert_equal(episodes(one), episodes(other, seed=one.np_random_seed))
    np.testing.assert_equal(episodes(one, seed=np.int64(5)), episodes(other, seed=5))
    episodes(other, seed=6)
    one.np_random = np.random.default_rng(1)
    other.np_random = np.random.default_rng(1)
    seen = episodes(one)
    np.testing.assert_equal(seen, episodes(other))
    one.np_random = np.random.default_rng(2)
    assert (np.array(seen) != np.array(episodes(one))).any()


def trajectory_hash(env_id, **options):
    env = gym.make(env_id, suite="la-palma", forecast_error=True, **options)
    hasher = hashlib.sha256()
    for episode in range(3):
        hasher.update(env.reset(seed=None if episode else 7)[1]["scenario"].encode())
        actions = range(24) if env_id == FLEET else [np.arange(env.action_space.shape[0]) < 8] * 24
        hasher.update(str(round(sum(env.step(action)[1] for action in actions))).encode())
    return hasher.hexdigest()[:12]


def test_seeded_trajectories_are_those_of_the_first_release(env_id):
    assert trajectory_hash(env_id) == TRAJECTORIES[env_id]
    if env_id == REPAIRED:
        assert trajectory_hash(env_id, sees_truth=True) == TRAJECTORY_THAT_SEES_THE_TRUTH


def test_series_beyond_the_observations_range_are_warned_of(env_id):
    if env_id == FLEET:
        pytest.skip("its candidates are sought and checked on the series themselves")
    day = fb.load_scenario(DAY)
    mistyped = dataclasses.replace(day, system=dataclasses.replace(day.system, peak_demand_mw=4))
    for make in (gym.make, gym.make_vec):
        with pytest.warns(UserWarning, match="no more than 16 MW.*peak_demand_mw"):
            make(env_id, scenario=mistyped)
    with pytest.warns(UserWarning, match="clipped"):
        gym.make(env_id, scenario=day).reset(options={"scenario": dataclasses.replace(day, wind_mw=100 * day.wind_mw)})


@pytest.mark.filterwarnings("ignore:`\\w+` is set to None", "ignore::ResourceWarning")
def test_minaris_collector_records_infos(env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    pytest.importorskip("jax")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(env_id, suite="quick", numeric_info=True), record_infos=True)
    for options in (None, {"minari_autoseed": False}, {"scenario": DAY}):
        env.reset(options=options)
        infos = [env.step(action)[4] for action in random_actions(env.action_space, 24)]
    dataset = env.create_dataset("fcuc/collected-v0")
    env.close()
    key = "operation_cost_eur" if env_id in (FLEET, REPAIRED) else "penalty_eur"
    assert dataset[2].infos[key].tolist() == [0, *(info[key] for info in infos)]
    assert dataset[2].infos[key].any()


def test_numpy_to_torch_also_on_a_step_with_a_violation(env_id):
    torch = pytest.importorskip("torch")
    pytest.importorskip("array_api_compat")
    single = gym.wrappers.NumpyToTorch(gym.make(env_id, scenario=OVERLOADED_DAY, numeric_info=True))
    vector = gym.wrappers.vector.NumpyToTorch(gym.make_vec(env_id, 2, scenario=OVERLOADED_DAY, numeric_info=True))
    for env, steps in ((single, 24), (vector, 30)):
        assert isinstance(env.reset(seed=0)[0], torch.Tensor)
        for _ in range(steps):
            info = env.step(torch.zeros(env.action_space.shape))[4]
        assert info["violation_amounts"].sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("start_method", [pytest.param("forkserver", marks=needs_start_method("forkserver")), "spawn"])
def test_subproc_vec_env_from_a_notebook(env_id, start_method):
    """Like a notebook, `python -c` has no script that a new process could import again."""
    pytest.importorskip("stable_baselines3")
    code = f"""if True:
        import dataclasses, gymnasium as gym, fcuc_bench as fb
        from stable_baselines3.common.vec_env import SubprocVecEnv
        fb.register_scenario(dataclasses.replace(fb.load_scenario("{DAY}"), name="mine/day"))
        envs = SubprocVecEnv([lambda: gym.make("{env_id}", suite="mine")], "{start_method}")
        envs.reset()
        print(envs.reset_infos[0]["scenario"])
        envs.close()
    """
    assert subprocess.check_output([sys.executable, "-c", code], encoding="utf-8") == "mine/day\n"
