import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.rl.network import SHIPPED, load_network
from fcuc_bench.baselines.policies.rl.training_report import save_training
from fcuc_bench.envs import SecureCommitments

IDS = [name for name in gym.registry if name.startswith("fcuc_bench/")]


def test_the_shipped_policy_is_small_valid_and_near_the_optimum():
    days = fb.load_suite("la-palma", "test")
    solutions = [fb.solve(day, "ppo") for day in days]
    assert {solution.status for solution in solutions} == {"feasible"}
    cost_eur, floor_eur = (
        sum(s.objective_eur for s in found)
        for found in (solutions, [stored_reference(d, "commit-oracle") for d in days])
    )
    assert floor_eur <= cost_eur <= 1.003 * floor_eur
    assert SHIPPED.stat().st_size < 2_000_000


def test_the_shipped_policy_runs_without_pytorch():
    code = "import sys, fcuc_bench as fb; sys.modules['torch'] = None; fb.solve('la-palma/day-200', 'ppo')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_damaged_weights_are_refused(tmp_path):
    (tmp_path / "weights.npz").write_bytes(SHIPPED.read_bytes()[:1000])
    with pytest.raises(fb.InputError, match="not weights"):
        load_network(tmp_path / "weights.npz")


@pytest.mark.parametrize("env_id", IDS)
def test_stable_baselines_checker(env_id):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gym.make(env_id, suite="quick", forecast_error=True), warn=True)


@pytest.mark.parametrize("wrap", [lambda env: env, SecureCommitments])
def test_maskable_ppo_takes_the_environment_unchanged(wrap):
    contrib = pytest.importorskip("sb3_contrib")
    env = wrap(gym.make("fcuc_bench/Commit-v0", suite="quick"))
    assert contrib.MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, device="cpu").learn(64).num_timesteps == 64


def test_a_short_training_learns_and_its_export_chooses_as_pytorch_does(tmp_path):
    pytest.importorskip("sb3_contrib")
    from fcuc_bench.baselines.policies.rl.adapter import secure_envs
    from fcuc_bench.baselines.policies.rl.train import train

    training = train("la-palma", steps=20_000, minutes=30, seed=0)
    assert training.curve[-1][2] < 0.85 * training.curve[0][2]
    save_training(tmp_path, training.last, training.curve, floor_eur=60_000)
    network, envs = load_network(tmp_path / "weights.npz"), secure_envs("la-palma", "validation", 16, True)
    observations = envs.reset(seed=0)[0]
    for _ in range(24):
        masks, scaled = envs.action_masks(), (observations - network.mean) / network.spread
        actions = network.choose(observations, masks)
        assert (actions == training.model.predict(scaled, action_masks=masks, deterministic=True)[0]).all()
        observations = envs.step(actions)[0]
    assert (tmp_path / "learning-curve.png").is_file()


@pytest.mark.parametrize(("method", "track"), [("tobit", "day-ahead"), ("priority-list", "hourly")])
def test_minari_loads_an_exported_dataset_and_its_episodes_replay(method, track, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    export_dataset("fcuc/test-v0", method, "quick", "test", track=track, seeds=[2])
    dataset = minari.load_dataset("fcuc/test-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (4, 96)
    env, episode, day = dataset.recover_environment(), dataset[0], fb.load_suite("quick")[0]
    assert (env.reset(seed=2, options={"scenario": day})[0] == episode.observations[0]).all()
    steps = [env.step(action) for action in episode.actions]
    assert [step[1] for step in steps] == episode.rewards.tolist()
    assert [step[4]["cost"] for step in steps] == episode.infos["cost"][1:].tolist()
    if method == "tobit":
        assert -np.sum(episode.rewards) == pytest.approx(fb.score(day, fb.solve(day).schedule).total_cost_eur, abs=1)
    with pytest.raises(fb.InputError, match="exists"):
        export_dataset("fcuc/test-v0", method)


def test_an_hourly_dataset_holds_the_policys_own_actions(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    action = np.zeros(23, np.float32)

    def act(observation):
        action[:] = np.r_[np.arange(11) < 8, np.linspace(-1, 1, 11) * observation[-72], -1]
        return action

    episode = export_dataset("fcuc/own-v0", fb.policy(act, "dispatch"), "quick", "test", track="hourly", seeds=[0])[0]
    np.testing.assert_equal(episode.actions, [act(observation).copy() for observation in episode.observations[:-1]])
