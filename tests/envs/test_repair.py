"""Dispatch-v1: every action becomes a valid hour, if there is one."""

import dataclasses
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.envs import schedule_to_actions
from tests.support.envs import COMMIT, DAY, REPAIRED
from tests.support.helpers import battery, day_of, system_of, unit, with_relays, with_units


def first_hour(day, action, **options):
    env = gym.make(REPAIRED, scenario=day, **options)
    env.reset(seed=0)
    return env.step(action)[4]


@given(testing.systems(ramps=True, stores=True).flatmap(testing.scenarios), st.booleans(), st.integers(0, 99))
def test_it_plays_the_valid_commitment_that_grants_the_strongest_wishes(day, curtailment, seed):
    """Commit-v0 judges every commitment, from the same state."""
    day = dataclasses.replace(day, system=with_units(day.system, outages_per_year=1000), curtailment=curtailment)
    count = len(day.system.units)
    rng = np.random.default_rng(seed)
    env = gym.make(REPAIRED, scenario=day, trips=seed % 2 == 0)
    judge = gym.make(COMMIT, scenario=day, trips=seed % 2 == 0)
    every = np.array(list(product((0, 1), repeat=count)))
    env.reset(seed=seed)
    judge.reset(seed=seed)
    for _ in range(day.hours):
        preview = judge.look_ahead(every)
        action = rng.uniform(-1, 1, env.action_space.shape)
        info = env.step(action)[4]
        valid = preview.dispatch_mw[preview.penalty_eur == 0, :count] > 0
        assert (info["penalty_eur"] == 0) == bool(len(valid))
        if len(valid):
            order = np.argsort(-np.abs(action[:count]))
            best = max(valid, key=lambda on: (on == (action[:count] > 0))[order].tolist())
            assert (info["dispatch_mw"][:count] > 0).tolist() == best.tolist()
        judge.step(info["dispatch_mw"][:count] > 0)
        for theirs, ours in zip(judge.episodes.state.past, env.episodes.state.past, strict=True):
            theirs[:] = ours


@pytest.mark.parametrize(
    ("suite", "options"),
    [
        ("la-palma", {"shedding": "relays"}),
        ("la-palma", {"forecast_error": True, "sees_truth": True}),
        ("el-hierro", {"shedding": "relays"}),
        ("el-hierro-hydro", {}),
        ("la-palma-weeks", {"forecast_error": True, "sees_truth": True}),
    ],
)
def test_random_and_extreme_actions_meet_no_penalty(suite, options):
    envs = gym.make_vec(REPAIRED, 16, suite=suite, split="validation", numeric_info=True, **options)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for step in range(72):
        action = envs.action_space.sample()
        action[:4] = np.array([[-1], [0], [1], [(-1) ** step]])
        assert not envs.step(action)[4]["penalty_eur"].any()


@pytest.mark.parametrize(
    ("suite", "shedding"),
    [("la-palma", "relays"), ("lanzarote-fuerteventura", None), ("la-palma-renewable", None), ("el-hierro", None)],
)
def test_the_best_known_schedules_can_be_reached(suite, shedding):
    for day in fb.load_suite(suite, "test", shedding=shedding)[::4]:
        best = stored_reference(day)
        episode = play(replaying(schedule_to_actions(day, best.schedule), "dispatch-v1"), day)
        assert episode.schedule_mw == pytest.approx(best.schedule, abs=2e-3)
        assert -sum(episode.rewards) == pytest.approx(best.objective_eur, abs=1)


def test_small_changes_of_action_mostly_make_small_changes_of_reward():
    rng = np.random.default_rng(0)
    jumps = []
    for env_id in (REPAIRED, "fcuc_bench/Dispatch-v0"):
        env = gym.make(env_id, scenario=DAY, shedding="relays")
        env.reset()
        actions = rng.uniform(-1, 1, (1000, 23))
        before = env.look_ahead(actions).reward
        after = env.look_ahead(actions + rng.normal(0, 0.002, actions.shape)).reward
        jumps.append((np.mean(np.abs(after / before - 1) > 0.01), -before.min()))
    assert jumps[0][0] < 0.05
    assert jumps[0][1] < jumps[1][1] / 4


def test_the_weakest_wish_gives_way_and_set_points_keep_ramps():
    system = system_of(unit("A"), unit("B"), unit("C", ramp_up_mw_per_h=3))
    day = day_of(system, [14], initial_hours=[5, 5, 5])
    assert first_hour(day, [1, -0.9, -0.2, 1, 1, 1, -1])["dispatch_mw"] == pytest.approx([10 - 8 / 11, 0, 5 - 3 / 11])
    assert first_hour(day, [1, -0.2, -0.9, 0, 0, 0, -1])["dispatch_mw"] == pytest.approx([7, 7, 0])


def test_an_action_outside_the_box_is_clipped():
    day = day_of(system_of(*map(unit, "ABC")), [14])
    beyond, clipped = (first_hour(day, [1, *wishes, 0, 0, 0, -1])["dispatch_mw"] for wishes in ([-2, -3], [-1, -1]))
    assert beyond.tolist() == clipped.tolist()


def test_a_battery_keeps_its_set_point_until_the_units_can_do_no_more():
    system = system_of(unit("A"), unit("B"), stores=[battery(energy_mwh=8)])
    charging = [1, 1, 0, 0, -1, -1]
    assert first_hour(day_of(system, [14]), charging)["dispatch_mw"] == pytest.approx([8, 8, -2])
    assert first_hour(day_of(system, [21]), charging)["dispatch_mw"] == pytest.approx([10, 10, 1])


def test_under_the_relays_a_machine_is_kept_online():
    day = day_of(with_relays(system_of(*map(unit, "ABC"))), [9], [20])
    assert not first_hour(day, -np.ones(7))["dispatch_mw"].any()
    assert first_hour(day, -np.ones(7), shedding="relays")["dispatch_mw"].tolist() == [0, 2, 2]


def test_an_hour_that_nothing_can_serve_is_played_as_near_as_can_be():
    info = first_hour(day_of(system_of(*map(unit, "ABC")), [33]), -np.ones(7))
    assert info["violations"] == [fb.Violation("unserved", 1, None, pytest.approx(3))]


def test_the_repair_does_not_see_the_truth_unless_it_is_told_to():
    day = day_of(system_of(*map(unit, "ABC")), [19.9])

    def running(seed, **options):
        env = gym.make(REPAIRED, scenario=day, forecast_error=True, **options)
        env.reset(seed=seed)
        foreseen = np.count_nonzero(env.look_ahead([-np.ones(7)]).dispatch_mw)
        return foreseen, np.count_nonzero(env.step(-np.ones(7))[4]["dispatch_mw"])

    assert {running(seed) for seed in range(12)} == {(3, 3)}
    assert {running(seed, sees_truth=True) for seed in range(12)} == {(2, 2), (2, 3)}
    assert {running(seed, margin_sigmas=0) for seed in range(12)} == {(2, 2)}
    assert {running(seed, margin_sigmas=2) for seed in range(12)} == {(3, 3)}


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_repair_that_sees_the_truth_takes_no_margin(make):
    with pytest.raises(fb.InputError, match="sees the truth keeps no margin"):
        make(REPAIRED, scenario=DAY, forecast_error=True, sees_truth=True, margin_sigmas=1)
    with pytest.raises(fb.InputError, match="sees_truth is 'no'"):
        make(REPAIRED, scenario=DAY, sees_truth="no")


def constant(observation, system):
    """Asks for as few units as will do, at half their range."""
    count = len(system.units)
    return np.concatenate([-np.ones(count), np.zeros(count + 1 + len(system.batteries))])


def test_by_default_a_policys_return_is_its_row_on_a_board(tmp_path):
    week = fb.load_scenario("la-palma-hard/week-001")
    run = fb.bench(fb.policy(constant, "dispatch-v1"), [week], track="hourly", seeds=[0], reference=False, out=tmp_path)
    action = constant(None, week.system)

    def costs_eur(**options):
        env = gym.make(REPAIRED, scenario=week, forecast_error=True, trips=True, **options)
        envs = gym.make_vec(REPAIRED, 1, scenario=week, forecast_error=True, trips=True, **options)
        env.reset(seed=0)
        envs.reset(seed=0)
        return -np.sum([[env.step(action)[1], envs.step([action])[1][0]] for _ in range(week.hours)], axis=0)

    row_eur = run.results["total_cost_eur"][0]
    assert costs_eur() == pytest.approx([row_eur, row_eur], abs=1)
    single_eur, vector_eur = costs_eur(sees_truth=True)
    assert single_eur == vector_eur != pytest.approx(row_eur, rel=0.01)


@pytest.mark.slow
def test_a_dataset_stores_its_margin_and_its_environment_repeats_its_rewards(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from fcuc_bench.benchmark.dataset import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    policy = fb.policy(constant, "dispatch-v1")
    export_dataset("fcuc/constant-v0", policy, [DAY], track="hourly", seeds=[1], reference=False)
    dataset = minari.load_dataset("fcuc/constant-v0")
    recovered = dataset.recover_environment()
    assert recovered.spec.kwargs["margin_sigmas"] == 2.5
    assert dataset.recover_environment(eval_env=True).spec.kwargs["margin_sigmas"] == 2.5
    for env in (recovered, gym.make(REPAIRED, scenario=DAY, forecast_error=True)):
        env.reset(seed=1)
        assert [env.step(action)[1] for action in dataset[0].actions] == pytest.approx(dataset[0].rewards)


def test_bench_gives_its_policies_a_margin_and_no_sight_of_the_truth(tmp_path):
    day = day_of(system_of(*map(unit, "ABC")), [19.9])
    idle = fb.policy(lambda obs: -np.ones(7), "dispatch-v1")
    options = {"track": "hourly", "seeds": range(12), "reference": False, "out": tmp_path}
    careless, careful = (fb.bench(idle, [day], margin_sigmas=sigmas, **options).leaderboard for sigmas in (0, 3))
    assert careless["violations"][0] > careful["violations"][0] == 0
    assert (careful["chooses"][0], careful["margin_sigmas"][0]) == ("dispatch", 3)


@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_stock_algorithms_run_on_it_unwrapped(name):
    library = pytest.importorskip("stable_baselines3")
    penalties_eur = []
    settings = {"n_steps": 128, "n_epochs": 1} if name == "PPO" else {"buffer_size": 200, "batch_size": 16}
    model = getattr(library, name)("MlpPolicy", gym.make(REPAIRED, suite="quick"), seed=0, device="cpu", **settings)
    model.learn(128, lambda local, _: not penalties_eur.append(local["infos"][0]["penalty_eur"]))
    assert penalties_eur == [0] * 128
