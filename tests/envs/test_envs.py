"""The contract that every environment keeps, and the dispatch and observations of Commit-v0 and Dispatch-v0."""

import copy
import dataclasses
import pickle
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.envs import decode_observation, schedule_to_actions
from fcuc_bench.scoring.score import settle_schedule
from tests.support.envs import COMMIT, DAY, DISPATCH, FLEET, IDS, REPAIRED, random_actions
from tests.support.helpers import day_of, load_first_hours, system_of, unit


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("forecast_error", [False, True])
def test_gymnasiums_checker(env_id, forecast_error):
    check_env(gym.make(env_id, suite="quick", forecast_error=forecast_error))


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=40)])
def test_a_copy_continues_identically(env_id, duplicate, make):
    env = make(env_id, suite="quick", forecast_error=True)
    env.reset(seed=1)
    actions = random_actions(env.action_space, 24)
    for action in actions[:5]:
        env.step(action)
    twin = duplicate(env)
    ours, theirs = ([e.step(action)[:2] for action in actions[5:]] + [e.reset()[0]] for e in (env, twin))
    np.testing.assert_equal(ours, theirs)
    env.close()
    twin.close()


@pytest.mark.parametrize("env_id", IDS)
def test_bad_actions_and_calls_raise_clear_errors(env_id):
    env = gym.make(env_id, scenario=load_first_hours(DAY, 1))
    envs = gym.make_vec(env_id, 2, scenario=DAY)
    good = np.ones(env.action_space.shape)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(good)
    env.reset()
    envs.reset()
    for step, right in ((env.step, good), (envs.step, np.array([good, good]))):
        for bad, message in (([right], "has shape"), (right * np.nan, "is nan"), ("on", "array of numbers")):
            with pytest.raises(fb.InputError, match="whole numbers from 0 to 23" if env_id == FLEET else message):
                step(bad)
    with pytest.raises(fb.InputError, match="Did you mean 'scenario'"):
        env.reset(options={"scenaro": DAY})
    if env_id != FLEET:
        with pytest.raises(fb.InputError, match="one system"):
            env.reset(options={"scenario": "el-hierro/day-001"})
    assert env.step(good)[2]
    with pytest.raises(gym.error.ResetNeeded, match="day is over"):
        env.step(good)


class EpisodeMachine(RuleBasedStateMachine):
    @initialize(data=st.data(), env_id=st.sampled_from(IDS), errors=st.booleans(), seed=st.integers(0, 99))
    def make(self, data, env_id, errors, seed):
        random_days = testing.systems(ramps=True).flatmap(testing.scenarios)
        self.day = data.draw(st.one_of(st.just(load_first_hours(DAY, 4)), random_days))
        self.env = gym.make(env_id, scenario=self.day, forecast_error=errors)
        self.errors = errors
        self.restart(seed)

    @precondition(lambda self: self.over)
    @rule(seed=st.integers(0, 99))
    def restart(self, seed):
        self.observation = self.env.reset(seed=seed)[0]
        self.over = False
        self.rewards = []
        self.violations = []
        self.real = self.day.realise(seed) if self.errors else self.day

    @precondition(lambda self: not self.over)
    @rule(data=st.data())
    def step(self, data):
        if self.env.spec.id == FLEET:
            action = data.draw(st.integers(0, self.env.action_space.n - 1))
            on = self.env.candidates[action].astype(int)
            masks = np.ones((len(on), 2), bool)
        else:
            entry = st.integers(0, 1) if self.env.spec.id == COMMIT else st.floats(-1, 1, width=32)
            action = np.array([data.draw(entry) for _ in range(self.env.action_space.shape[0])])
            masks = self.env.action_masks().reshape(-1, 2)
            on = (action[: len(masks)] > 0).astype(int)
        preview = self.env.look_ahead([action, 0 * action])
        self.observation, reward, self.over, truncated, info = self.env.step(action)
        self.rewards.append(reward)
        self.violations += info["violations"]
        assert not truncated
        if self.env.spec.id == REPAIRED:
            on = (info["dispatch_mw"] > 0).astype(int)
        assert ((info["dispatch_mw"] > 0) == on).all()
        assert -reward == pytest.approx(info["operation_cost_eur"] + info["ufls_cost_eur"] + info["penalty_eur"])
        assert not masks[np.arange(len(on)), on].all() or all("min-" not in v.kind for v in info["violations"])
        if not self.errors:
            assert preview.reward[0] == reward
            assert (preview.dispatch_mw[0] == info["dispatch_mw"]).all()

    @invariant()
    def observations_stay_in_their_space(self):
        assert self.observation in self.env.observation_space

    @precondition(lambda self: self.over)
    @invariant()
    def the_return_is_minus_the_score(self):
        assert self.env.realised_scenario() == self.real
        result = fb.score(self.real, self.env.schedule_mw)
        assert sum(self.rewards) == pytest.approx(-result.total_cost_eur, rel=1e-9)
        assert self.violations == result.violations

    @precondition(lambda self: self.over and not self.violations)
    @invariant()
    def giving_up_for_any_hour_never_pays(self):
        for t in np.flatnonzero(self.real.net_demand_mw > 0.01):
            for until in (t + 1, None):
                schedule_mw = self.env.schedule_mw
                schedule_mw[t:until] = 0
                assert settle_schedule(self.real, schedule_mw).total_eur > -sum(self.rewards)


TestEpisodes = EpisodeMachine.TestCase
TestEpisodes.settings = settings(stateful_step_count=10)


@pytest.mark.parametrize("env_id", IDS)
def test_ufls_can_be_a_cost_signal_in_the_place_of_a_reward(env_id):
    usual, constrained = (gym.make(env_id, scenario=DAY, ufls_in_reward=priced) for priced in (True, False))
    vector = gym.make_vec(env_id, 1, scenario=DAY, ufls_in_reward=False)
    totals = np.zeros(3)
    for env in (usual, constrained, vector):
        env.reset(seed=0)
    for action in random_actions(usual.action_space, 24):
        preview = constrained.look_ahead([action])
        (_, whole, *_) = usual.step(action)
        (_, reward, *_, info) = constrained.step(action)
        batch = vector.step([action])
        assert reward == preview.reward[0] == batch[1][0] == pytest.approx(whole + info["ufls_cost_eur"])
        for key in ("cost", "cost_ufls_mw", "cost_violations"):
            assert batch[4][key][0] == info[key]
        totals += -reward, info["cost_ufls_mw"], info["cost_violations"]
    result = fb.score(usual.scenario, usual.schedule_mw)
    amount = sum(violation.amount for violation in result.violations)
    assert totals == pytest.approx([result.operation_cost_eur + result.penalty_eur, result.simulated_ufls_mw, amount])
    assert totals[1] > 0


def test_commit_dispatches_at_least_fuel_plus_priced_unavoidable_ufls():
    slow = {"inertia_s": 2.5, "a1_s": 20, "b1_s": 2}
    system = system_of(*(unit(n, block_eur_per_mwh=(c,), **slow) for n, c in zip("ABC", (50, 60, 70), strict=True)))
    env = gym.make(COMMIT, scenario=day_of(system, [18]))
    env.reset()
    critical_mw = 10 - fb.unavoidable_ufls(system, [10, 10, 10])[0]
    assert 6 < critical_mw < 8
    assert env.step([1, 1, 1])[4]["dispatch_mw"] == pytest.approx([critical_mw, critical_mw, 18 - 2 * critical_mw])


def test_the_real_imbalance_is_shared_by_room_then_curtailed():
    day = day_of(system_of(unit("A"), unit("B"), unit("C", ramp_up_mw_per_h=3)), [18], [3], initial_hours=[9, 9, 9])
    env = gym.make(DISPATCH, scenario=day, forecast_error=True)
    for seed in range(8):
        env.reset(seed=seed)
        info = env.step(schedule_to_actions(day, [[8, 3, 4]])[0])[4]
        gap_mw = day.realise(seed).net_demand_mw[0] - 15
        room_mw = np.array([2, 7, 1] if gap_mw > 0 else [6, 1, 2])
        assert info["dispatch_mw"] == pytest.approx([8, 3, 4] + gap_mw * room_mw / room_mw.sum(), abs=1e-5)
        assert info["rebalanced_mw"] == pytest.approx(gap_mw, abs=1e-5)
    windy = gym.make(COMMIT, scenario=day_of(day.system, [9], [8]))
    windy.reset()
    assert windy.step([1, 1, 1])[4]["violations"] == []


def test_breaking_a_minimum_time_is_masked_played_and_reported():
    env = gym.make(COMMIT, scenario=day_of(system_of(unit("A", min_up_h=3), unit("B"), unit("C")), [9, 9]))
    env.reset()
    env.step([1, 1, 1])
    assert env.action_masks().tolist() == [False, True, True, True, True, True]
    info = env.step([0, 1, 1])[4]
    assert info["violations"] == [fb.Violation("min-up", 2, "A", 2)]
    assert info["dispatch_mw"][0] == 0
    assert info["cost"] == 2 + info["ufls_mw"].sum()


@pytest.mark.parametrize("env_id", IDS)
def test_nothing_of_the_coming_truth_leaks(env_id):
    def seen(seed):
        env = gym.make(env_id, scenario=DAY, forecast_error=True)
        action = np.ones(env.action_space.shape)
        first = env.reset(seed=seed), env.action_masks(), env.look_ahead([action]).reward
        with pytest.raises(RuntimeError, match="only when the episode is over"):
            env.realised_scenario()
        return first, env.step(action)[0]

    (first, later) = seen(1)
    (other_first, other_later) = seen(2)
    np.testing.assert_equal(first, other_first)
    if env_id != FLEET:
        np.testing.assert_equal(later[-72:], other_later[-72:])
    assert (later != other_later).any()


def test_an_observation_has_one_shape_and_decodes_to_the_rest_of_the_day():
    day = fb.load_scenario("lanzarote-fuerteventura/day-200")
    env = gym.make(COMMIT, scenario=load_first_hours(day.name, 3))
    long = dataclasses.replace(
        day, **{name: np.tile(getattr(day, name), 2) for name in ("demand_mw", "wind_mw", "solar_mw")}
    )
    assert env.reset()[0].shape == env.reset(options={"scenario": long})[0].shape
    assert [env.step(day.initial_hours > 0)[2] for _ in range(48)] == [False] * 47 + [True]
    env.reset(options={"scenario": day})
    observation, *_, info = env.step(np.arange(24) % 2)
    rest = decode_observation(day.system, observation)
    assert rest.series_mw == pytest.approx(day.series_mw[1:], abs=1e-4)
    assert rest.initial_mw == pytest.approx(info["dispatch_mw"], abs=1e-4)
    assert env.reset()[1] == {"scenario": day.name}
    assert env.scenario.hours == 3


def test_days_are_drawn_from_the_split_alone():
    env = gym.make(COMMIT, suite="la-palma", split="validation")
    drawn = {env.reset(seed=0 if k == 0 else None)[1]["scenario"] for k in range(400)}
    assert drawn == {day.name for day in fb.load_suite("la-palma", "validation")}


@pytest.mark.parametrize("name", [DAY, "el-hierro/day-110", "lanzarote-fuerteventura/day-200"])
@pytest.mark.parametrize(("method", "price"), [("standard", None), ("tobit", 0), ("tobit-certified", None)])
def test_a_mip_schedule_replays_in_dispatch_at_its_score(name, method, price):
    day = fb.load_scenario(name)
    schedule = fb.solve(day, method, ufls_cost=price, gap=0.01).schedule
    episode = play(replaying(schedule_to_actions(day, schedule), "dispatch"), day)
    assert sum(episode.rewards) == pytest.approx(-fb.score(day, schedule).total_cost_eur, abs=0.1)


def test_planned_curtailment_replays_too():
    day = day_of(system_of(*map(unit, "ABC")), [15], [6])
    episode = play(replaying(schedule_to_actions(day, [[7, 5, 0]]), "dispatch"), day)
    assert episode.schedule_mw[0] == pytest.approx([7, 5, 0], abs=1e-5)


def test_rendering():
    text, image = (gym.make(COMMIT, scenario=DAY, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, image):
        env.reset()
    first = image.render()
    for env in (text, image):
        env.step([1, 1, 1, 0, 1, 1, 1, 0, 0, 0, 0])
    assert "hour 1 of 24" in text.render()
    assert "Worst outage: G6" in text.render()
    assert (first.shape, first.dtype) == ((640, 1000, 3), np.uint8)
    assert (image.render() != first).any()


def test_memory_stays_flat():
    env = gym.make(COMMIT, suite="quick", forecast_error=True)
    action = np.ones(11)
    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(60):
            env.reset()
            for _ in range(24):
                env.step(action)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000


@pytest.mark.parametrize("name", [DAY, "el-hierro/day-110"])
def test_mpc_serves_the_day_under_forecast_error(name):
    from fcuc_bench.baselines.policies import mpc
    from fcuc_bench.baselines.settings import Settings

    episode = play(mpc.policy(Settings()), fb.load_scenario(name), seed=3, forecast_error=True)
    assert settle_schedule(fb.load_scenario(name).realise(3), episode.schedule_mw).breaks_no_rule
