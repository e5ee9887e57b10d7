import dataclasses
import importlib
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.agents.training_report import Checkpoint, best_of, save_training, warnings_on, yardstick_of
from fcuc_bench.baselines.agents.weights import SHIPPED, load_network, save_network
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.envs import SecureCommitments
from fcuc_bench.scenarios import IslandRanges, generate_island, registry
from tests.support.helpers import fcuc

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
    assert sum(path.stat().st_size for path in SHIPPED.glob("*.npz")) < 2_000_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suite", "most_pct"), [("la-palma", 1), ("lanzarote-fuerteventura", 1), ("el-hierro", 4), ("la-gomera", 1)]
)
def test_ppo_fleet_is_near_the_optimum_on_islands_that_it_never_saw(suite, most_pct):
    days = fb.load_suite(suite, "test")[::2]
    agent, listed, greedy = ([fb.solve(day, name) for day in days] for name in ("ppo-fleet", "priority-list", "greedy"))
    best = [stored_reference(day, "commit-oracle") for day in days]
    agent_eur, *others_eur, best_eur = (sum(s.objective_eur for s in found) for found in (agent, listed, greedy, best))
    assert {solution.status for solution in agent} == {"feasible"}
    assert agent_eur < min(*others_eur, best_eur * (1 + most_pct / 100))


def test_under_the_relays_ppo_dispatch_beats_the_agent_and_the_control_that_only_commit():
    days = fb.load_suite("la-palma", "test", shedding="relays")[::4]
    agent, *others = ([fb.solve(day, name) for day in days] for name in ("ppo-dispatch", "ppo-fleet", "discounted"))
    agent_eur, *others_eur = (sum(s.objective_eur for s in found) for found in (agent, *others))
    assert {(solution.status, solution.message) for solution in agent} == {("feasible", "")}
    assert agent_eur < 0.98 * min(others_eur)
    assert "trained on la-palma, at another" in fb.solve("la-palma/day-200", "ppo-dispatch").message
    with pytest.raises(fb.InputError, match="Train your own"):
        fb.solve("el-hierro/day-200", "ppo-dispatch")


def test_the_shipped_policies_run_without_pytorch():
    code = "import sys, fcuc_bench as fb; sys.modules['torch'] = None\n"
    code += "for method in ('ppo', 'ppo-fleet', 'ppo-dispatch'): fb.solve('la-palma/day-200', method)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_damaged_weights_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes((SHIPPED / "ppo-la-palma.npz").read_bytes()[:1000])
    network = load_network(SHIPPED / "ppo-fleet.npz")
    save_network(tmp_path / "short.npz", dataclasses.replace(network, layers=network.layers[1:]))
    network = load_network(SHIPPED / "ppo-dispatch-la-palma.npz")
    save_network(tmp_path / "turned.npz", dataclasses.replace(network, layers=network.layers[::-1]))
    for name in ("cut.npz", "short.npz", "turned.npz"):
        with pytest.raises(fb.InputError, match="not weights"):
            load_network(tmp_path / name)


@pytest.mark.parametrize("env_id", IDS)
def test_stable_baselines_checker(env_id):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gym.make(env_id, suite="quick", forecast_error=True), warn=True)


@pytest.mark.parametrize("wrap", [lambda env: env, SecureCommitments])
def test_maskable_ppo_takes_the_environment_unchanged(wrap):
    contrib = pytest.importorskip("sb3_contrib")
    env = wrap(gym.make("fcuc_bench/Commit-v0", suite="quick"))
    assert contrib.MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, device="cpu").learn(64).num_timesteps == 64


def test_a_stock_maskable_ppo_meets_no_penalty_on_the_large_island():
    contrib = pytest.importorskip("sb3_contrib")
    env = gym.make("fcuc_bench/Fleet-v0", suite="lanzarote-fuerteventura", split="validation")
    penalties_eur = []
    model = contrib.MaskablePPO("MlpPolicy", env, n_steps=600, batch_size=300, n_epochs=2, seed=0, device="cpu")
    model.learn(1200, lambda local, _: not penalties_eur.append(local["infos"][0]["penalty_eur"]))
    assert penalties_eur == [0] * 1200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "suite", "steps"), [("commit_training", "la-palma", 20_000), ("fleet_training", "few", 24_000)]
)
def test_a_short_training_learns_and_its_export_chooses_as_pytorch_does(module, suite, steps, tmp_path, monkeypatch):
    pytest.importorskip("sb3_contrib")
    from fcuc_bench.baselines.agents import training as train

    monkeypatch.setattr(registry, "_registered", {})
    for seed in range(8):
        for day in generate_island(seed, 2, IslandRanges(units=(5, 9), wind_over_peak=(0, 0))):
            fb.register_scenario(
                dataclasses.replace(day, name=f"few/{day.name}"), "train" if seed > 2 else "validation"
            )
    recipe = importlib.import_module(f"fcuc_bench.baselines.agents.{module}").recipe(
        fb.load_suite(suite, "train"), fb.load_suite(suite, "validation"), 0
    )
    training = train.train(recipe, yardstick_of(recipe.days, "priority-list"), steps, minutes=30)
    assert training.curve[-1].gap_pct < training.curve[0].gap_pct - (15 if suite == "la-palma" else 1)
    save_training(tmp_path, training.last, training.curve, "priority-list")
    network = load_network(tmp_path / "weights.npz")
    envs = recipe.model.get_env()
    inputs = envs.reset()
    for _ in range(24):
        masks = np.array(envs.env_method("action_masks"))
        actions = network.choose(envs.observations, masks)
        assert (actions == recipe.model.predict(inputs, action_masks=masks, deterministic=True)[0]).mean() > 0.99
        inputs = envs.step(actions)[0]
    assert (tmp_path / "learning-curve.png").is_file()


@pytest.mark.slow
def test_ppo_dispatch_learns_and_its_export_acts_as_pytorch_does(tmp_path):
    torch = pytest.importorskip("torch")
    from fcuc_bench.baselines.agents import dispatch_training as dispatch_recipe
    from fcuc_bench.baselines.agents import training as train

    days = fb.load_suite("la-palma", "validation", shedding="relays")
    recipe = dispatch_recipe.recipe(days, days[:4], 0)
    training = train.train(recipe, yardstick_of(recipe.days, "discounted"), 60_000, minutes=30)
    assert training.curve[-1].gap_pct < training.curve[0].gap_pct - 5
    save_training(tmp_path, training.last, training.curve, "discounted")
    envs = recipe.model.get_env()
    policy = recipe.model.policy
    inputs = torch.as_tensor(envs.reset())
    with torch.no_grad():
        exported = load_network(tmp_path / "weights.npz").actions(days[0].system, envs.observations, False)
        assert exported == pytest.approx(policy(inputs, deterministic=True)[0].numpy().clip(-1, 1), abs=1e-4)
        actions, _, log_chance = policy(inputs)
        assert policy.evaluate_actions(inputs, actions)[1].numpy() == pytest.approx(log_chance.numpy(), abs=1e-3)


def test_a_lagrangians_price_follows_its_budget_and_the_kept_checkpoint_keeps_it():
    pytest.importorskip("torch")
    from fcuc_bench.baselines.agents.dispatch_training import Pricing

    prices = [Pricing(1e4, 900, budget_mw, [0.001]) for budget_mw in (0.012, 0.048, None)]
    for pricing in prices:
        pricing.adjust()
    assert prices[0].eur_per_mw > prices[2].eur_per_mw == 1e4 > prices[1].eur_per_mw
    curve = [Checkpoint(0, 0, 0, *figures, 5) for figures in ((1, 60, 0.05), (2, 63, 0.02), (3, 62, 0.03))]
    assert [best_of(curve, budget_mw) for budget_mw in (None, 0.04, 0.01)] == [0, 2, 1]
    assert warnings_on(curve[2], 0.04) == []
    assert "No checkpoint kept the budget" in warnings_on(curve[1], 0.01)[0]


def test_the_training_report_warns_of_a_policy_that_has_collapsed():
    pytest.importorskip("sb3_contrib")
    from fcuc_bench.baselines.agents.training import Recipe, validate, validation_envs

    days = fb.load_suite("quick")
    recipe = Recipe(None, None, validation_envs("fcuc_bench/Fleet-v0", days), days)
    first = recipe._replace(choose=lambda network, observations, masks: masks.argmax(axis=1))
    shipped = load_network(SHIPPED / "ppo-fleet.npz")
    lazy, sound = (Checkpoint(0, 0, 0, 0, *validate(variant, shipped)[1:]) for variant in (first, recipe))
    assert "collapsed" in warnings_on(lazy, None)[0]
    assert warnings_on(sound, None) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "track"),
    [("tobit", "day-ahead"), ("priority-list", "hourly"), ("ppo-fleet", "hourly"), ("ppo-dispatch", "hourly")],
)
def test_minari_loads_an_exported_dataset_and_its_episodes_replay(method, track, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    export_dataset("fcuc/test-v0", method, "quick", "test", track=track, seeds=[2])
    dataset = minari.load_dataset("fcuc/test-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (4, 96)
    env = dataset.recover_environment()
    episode = dataset[0]
    day = fb.load_suite("quick")[0]
    assert (env.reset(seed=2, options={"scenario": day})[0] == episode.observations[0]).all()
    steps = [env.step(action) for action in episode.actions]
    assert [step[1] for step in steps] == episode.rewards.tolist()
    assert [step[4]["cost"] for step in steps] == episode.infos["cost"][1:].tolist()
    if method == "tobit":
        assert -np.sum(episode.rewards) == pytest.approx(fb.score(day, fb.solve(day).schedule).total_cost_eur, abs=1)
    with pytest.raises(fb.InputError, match="exists"):
        export_dataset("fcuc/test-v0", method)


@pytest.mark.slow
def test_a_dataset_is_evaluated_on_the_test_days_between_random_and_the_oracle(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_dataset("fcuc/few-v0", "discounted", ["la-palma/day-001"], shedding="relays")
    dataset = minari.load_dataset("fcuc/few-v0")
    days = fb.load_suite("la-palma", "test", shedding="relays")
    assert dataset.recover_environment(eval_env=True).episodes.scenarios == days
    returns = [
        -np.mean([solution.objective_eur for solution in found])
        for found in ([fb.solve(day, "random") for day in days], map(stored_reference, days))
    ]
    assert minari.get_normalized_score(dataset, np.array(returns)) == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.slow
def test_an_hourly_dataset_holds_the_policys_own_actions(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    action = np.zeros(23, np.float32)

    def act(observation):
        action[:] = np.r_[np.arange(11) < 8, np.linspace(-1, 1, 11) * observation[-72], -1]
        return action

    episode = export_dataset("fcuc/agent-v0", fb.policy(act, "dispatch"), "quick", "test", track="hourly", seeds=[0])[0]
    np.testing.assert_equal(episode.actions, [act(observation).copy() for observation in episode.observations[:-1]])


@pytest.mark.slow
def test_a_users_fleet_policy_is_benchmarked_and_exported_across_islands(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    last = fb.policy(lambda observation, mask: np.flatnonzero(mask)[-1], "fleet", margin_sigmas=1.5)
    export_dataset("fcuc/fleet-v0", last, "generated", "test", track="hourly", seeds=[1])
    dataset = minari.load_dataset("fcuc/fleet-v0")
    env = dataset.recover_environment()
    episode = dataset[7]
    day = fb.load_suite("generated", "test")[7]
    assert (env.spec.id, env.spec.kwargs["margin_sigmas"], len(dataset)) == ("fcuc_bench/Fleet-v0", 1.5, 48)
    assert env.reset(seed=1, options={"scenario": day})[1]["unit_eur"] == episode.infos["unit_eur"][0]
    np.testing.assert_equal([env.step(action)[0] for action in episode.actions], episode.observations[1:])
    run = fb.bench(last, [day], track="hourly", seeds=[1], reference=False, out=tmp_path / "run")
    assert run.results["total_cost_eur"][0] == pytest.approx(-episode.rewards.sum(), abs=0.1)


@pytest.mark.slow
def test_a_dataset_of_named_days_recovers_its_environment(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = ["la-gomera/day-003", "el-hierro/day-004"]
    ran = fcuc("dataset", "fcuc/two-v0", "--method", "ppo-fleet", "--scenario", names[0], "--scenario", names[1])
    assert "Wrote 2 episodes" in ran.stdout, ran.stderr
    dataset = minari.load_dataset("fcuc/two-v0")
    env = dataset.recover_environment()
    episode = dataset[1]
    env.reset(seed=0, options={"scenario": names[1]})
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    ran = fcuc("dataset", "fcuc/mixed-v0", "--method", "greedy", "--scenario", names[0], "--scenario", names[1])
    assert ran.returncode
    assert "Fleet-v0" in ran.stderr


@pytest.mark.slow
def test_a_dataset_of_a_suite_with_no_training_days_has_all_of_them(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    ran = fcuc("dataset", "fcuc/quick-v0", "--method", "priority-list", "--suite", "quick")
    assert "Wrote 4 episodes" in ran.stdout, ran.stderr
