"""What Fleet-v0 adds to the contract that tests/envs/test_envs.py holds every environment to."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.envs import SecureCommitments, split_observation
from fcuc_bench.scenarios import IslandRanges, generate_island
from tests.support.envs import COMMIT, DAY, FLEET, assert_same_info
from tests.support.helpers import battery, day_of, load_first_hours, system_of, unit
from tools.results.fleet_reach import best_actions, played_eur

LARGE = "lanzarote-fuerteventura"
TWO_UNIT_DAY = day_of(system_of(unit("A"), unit("B")), [9, 12, 15])


def any_allowed(rng, masks):
    return (rng.random(masks.shape) * masks).argmax(axis=-1)


def mixed_days():
    hundred = generate_island(0, 1, IslandRanges(units=(100, 100), battery_chance=1, ultracapacitor_chance=1))[0]
    return [
        TWO_UNIT_DAY,
        load_first_hours("la-palma-battery/day-075", 5),
        load_first_hours("la-palma-ultracap/day-075", 4),
        hundred,
    ]


@pytest.mark.parametrize("errors", [False, True])
def test_each_episode_is_one_of_commit_v0_on_its_own_island(errors):
    days = mixed_days()
    rng = np.random.default_rng(0)
    options = {"forecast_error": errors, "trips": errors}
    env = gym.make(FLEET, scenario=days, **options)
    alone = gym.make(FLEET, scenario=TWO_UNIT_DAY, **options)
    assert (env.observation_space, env.action_space) == (alone.observation_space, alone.action_space)
    for day in [*days, TWO_UNIT_DAY]:
        commit = gym.make(COMMIT, scenario=day, **options)
        total_eur = 0
        commit.reset(seed=3)
        np.testing.assert_equal(
            env.reset(seed=3, options={"scenario": day}), alone.reset(seed=3, options={"scenario": day})
        )
        for _ in range(day.hours):
            action = any_allowed(rng, env.action_masks())
            _, reward, over, _, info = commit.step(env.candidates[action])
            ours = env.step(action)
            theirs = alone.step(action)
            np.testing.assert_equal(ours[:4], theirs[:4])
            assert (ours[0] in env.observation_space, *ours[1:3]) == (True, reward, over)
            assert (ours[4]["violations"], ours[4]["dispatch_mw"].shape) == (info["violations"], (101,))
            assert set(info) < set(ours[4])
            assert ours[4]["dispatch_mw"].tolist() == np.pad(info["dispatch_mw"], (0, 101))[:101].tolist()
            total_eur -= reward
        assert total_eur == pytest.approx(fb.score(env.realised_scenario(), env.schedule_mw).total_cost_eur)


def test_the_native_vector_form_agrees_across_islands():
    options = {"scenario": mixed_days()[:3], "forecast_error": True, "trips": True}
    rng = np.random.default_rng(0)
    native = gym.make_vec(FLEET, 33, threads=2, **options)
    sync = gym.make_vec(FLEET, 33, "sync", **options)
    assert set(native.reset(seed=0)[1]["scenario"]) == set(sync.reset(seed=0)[1]["scenario"]) > {TWO_UNIT_DAY.name}
    for _ in range(14):
        actions = any_allowed(rng, native.action_masks())
        (*ours, our_info) = native.step(actions)
        (*theirs, their_info) = sync.step(actions)
        np.testing.assert_equal(ours, theirs)
        assert_same_info(our_info, their_info)
    native.close()


def test_a_larger_island_from_outside_disturbs_no_other_row():
    quiet, busy = (gym.make_vec(FLEET, 2, scenario=TWO_UNIT_DAY) for _ in range(2))
    for envs in (quiet, busy):
        envs.reset(seed=0)
    for extra_day in (f"{LARGE}/day-001", "la-palma-battery/day-001", DAY):
        busy.reset(options={"scenario": extra_day, "reset_mask": [0, 1]})
        assert quiet.step([1, 1])[1][0] == busy.step([1, 1])[1][0]


@given(st.data(), st.booleans(), st.sampled_from([(), (battery(),)]), st.sampled_from([0, 2]))
def test_the_mask_is_secure_whenever_any_commitment_is_and_info_says_which(data, ramps, stores, sigmas):
    system = dataclasses.replace(data.draw(testing.systems(2, 6, ramps=ramps)), stores=stores)
    day = data.draw(testing.scenarios(system, 2, 6, restrictions=True))
    env = gym.make(FLEET, scenario=day, forecast_error=sigmas > 0, margin_sigmas=sigmas)
    every = SecureCommitments(gym.make(COMMIT, scenario=day, forecast_error=sigmas > 0), sigmas)
    info = env.reset(seed=0)[1]
    every.reset(seed=0)
    for _ in range(day.hours):
        allowed = np.flatnonzero(env.action_masks())
        secure = info["secure_mask"]
        penalties_eur = env.look_ahead(allowed).penalty_eur
        assert len(allowed) == len(np.unique(env.candidates[allowed], axis=0)) > 0
        assert not (secure and penalties_eur.any())
        if not every.look_ahead(np.flatnonzero(every.action_masks())).penalty_eur.any():
            assert not penalties_eur.any()
        action = data.draw(st.sampled_from(allowed))
        every.unwrapped.step(env.candidates[action])
        info = env.step(action)[4]
        assert info["secure_action"] == secure


def test_where_nothing_is_secure_the_nearest_is_allowed():
    env = gym.make(FLEET, scenario=day_of(TWO_UNIT_DAY.system, [12, 25, 12]))
    assert env.reset()[1]["secure_mask"]
    observation, *_, info = env.step(env.action_masks().argmax())
    assert (info["secure_action"], info["secure_mask"], split_observation(observation)[1]["secure"]) == (True, False, 0)
    assert env.candidates[env.action_masks()].tolist() == [[True, True]]
    info = env.step(0)[4]
    assert (info["secure_action"], info["secure_mask"]) == (False, True)
    assert info["violations"] == [fb.Violation("unserved", 2, None, pytest.approx(5))]


def test_the_margin_counts_only_under_forecast_error():
    def fewest(**options):
        env = gym.make(FLEET, scenario=day_of(system_of(*map(unit, "ABC")), [19.5]), **options)
        env.reset()
        return env.candidates[env.action_masks()].sum(axis=1).min()

    assert (fewest(), fewest(forecast_error=True, margin_sigmas=1), fewest(forecast_error=True)) == (2, 2, 3)
    with pytest.raises(fb.InputError, match="margin_sigmas is -1"):
        fewest(margin_sigmas=-1)


@pytest.mark.parametrize(
    ("held", "demand_mw", "was_on", "trap"),
    [
        ({"min_down_h": 3}, [12, 12, 25], True, False),
        ({"min_up_h": 3}, [12, 12, 4.5], False, True),
        ({"ramp_up_mw_per_h": 3}, [12, 12, 27], False, False),
        ({"ramp_down_mw_per_h": 3, "block_eur_per_mwh": (1,)}, [14, 4.5], False, True),
    ],
)
def test_a_choice_that_would_put_a_later_hour_out_of_reach_is_masked(held, demand_mw, was_on, trap):
    """C may be on or off in the first hour, but for what that would bind it to."""
    light = {"inertia_s": 0.5, "p_min_mw": 2 + trap}
    system = system_of(unit("A"), unit("B", must_run=True), unit("C", **light | held))
    system = dataclasses.replace(system, units=(dataclasses.replace(system.units[0], must_run=True), *system.units[1:]))

    def choices(hours):
        env = gym.make(FLEET, scenario=day_of(system, demand_mw[:hours], initial_mw=[5, 5, 2 * was_on]))
        env.reset()
        return set(env.candidates[env.action_masks(), 2].tolist())

    assert (choices(1), choices(None)) == ({False, True}, {not trap})


@pytest.mark.parametrize("liking", [None, "room_up", "room_down", "held_on", "held_off", "stuck"])
def test_no_allowed_play_meets_a_penalty_on_the_large_island(liking):
    envs = gym.make_vec(FLEET, 32, suite=LARGE, split="validation", threads=1)
    rng = np.random.default_rng(0)
    observations = envs.reset(seed=0)[0]
    for _ in range(24):
        feature = split_observation(observations)[0][liking] if liking else np.zeros((32, 24))
        wish = 0.01 * rng.random((32, 24)) + (feature if feature.ndim == 2 else -feature[..., 0])
        observations, *_, info = envs.step(np.where(envs.action_masks(), wish, -np.inf).argmax(axis=1))
        assert not info["penalty_eur"].any()


@pytest.mark.parametrize("name", [DAY, "el-hierro/day-110", f"{LARGE}/day-200", "la-palma-battery/day-200"])
def test_the_features_say_what_the_hour_will_cost(name):
    env = gym.make(FLEET, scenario=name)
    rng = np.random.default_rng(0)
    errors = []
    shed = []
    observation, info = env.reset()
    for _ in range(24):
        features = split_observation(observation)[0]
        mask = env.action_masks()
        preview = env.look_ahead(np.flatnonzero(mask))
        was_on = env.candidates[0]
        assert (features["allowed"] == mask).all()
        assert ((features["started"] > 0) == (env.candidates & ~was_on).any(axis=1))[mask].all()
        error = features["start"][mask] + features["cost"][mask, 0] + preview.reward / info["unit_eur"]
        # A feature prices what a battery gives or takes, which the hour's reward does not.
        stored_mw = preview.dispatch_mw[:, len(was_on) :].sum(axis=1).round(6)
        for level_mw in set(stored_mw):
            errors += list(error[stored_mw == level_mw] - np.median(error[stored_mw == level_mw]))
        shed += zip(
            features["ufls"][mask], preview.ufls_mw @ env.system.ufls_eur_per_mw_h() / info["unit_eur"], strict=True
        )
        observation = env.step(any_allowed(rng, mask & (np.arange(24) < 5)))[0]
    assert np.abs(errors).mean() < 0.02
    assert np.abs(np.diff(shed)).mean() < 0.25 * np.mean(shed) + 0.002


def test_no_offer_depends_on_an_hour_that_is_not_yet_played():
    day = fb.load_scenario(DAY)

    def seen(factor):
        actual_mw = day.series_mw * np.where(np.arange(24) < 6, 1.01, factor)[:, None]
        env = gym.make(FLEET, scenario=dataclasses.replace(day, actual_mw=actual_mw), forecast_error=True)
        return np.array([env.reset(seed=0)[0], *(env.step(1)[0] for _ in range(7))])

    assert (seen(1.03) != seen(0.97)).any(axis=1).tolist() == [False] * 7 + [True]


@pytest.mark.parametrize("suite", ["la-palma", "el-hierro", "la-gomera", LARGE])
def test_the_candidates_lose_little_beside_commit_oracle(suite):
    found_eur = best_eur = 0
    for day in fb.load_suite(suite, "test")[::10]:
        best = stored_reference(day, "commit-oracle")
        found_eur += played_eur(day, best_actions(day, best.schedule > 0, 12))
        best_eur += best.objective_eur
    assert found_eur < 1.002 * best_eur


def test_the_candidates_on_an_island_with_a_battery_are_those_of_the_last_release():
    """The estimate of UFLS ranks the candidates, so a change to it changes what each action does."""
    env = gym.make(FLEET, suite="la-palma-battery", split="test", forecast_error=True)
    assert env.reset(seed=3)[1]["scenario"] == "la-palma-battery/day-294"
    played = []
    return_eur = 0
    for _ in range(24):
        action = np.flatnonzero(env.action_masks())[-1]
        # A commitment as a number, with a bit for each unit.
        played.append(env.candidates[action] @ 2 ** np.arange(11))
        return_eur += env.step(action)[1]
    assert played[:12] == [241, 1081, 1071, 1081, 1105, 1081, 1107, 1136, 248, 1047, 1111, 1143]
    assert played[12:] == [1095, 1155, 1075, 241, 451, 219, 407, 231, 249, 465, 243, 1075]
    assert return_eur == pytest.approx(-89802.90, abs=0.01)


def test_ufls_can_be_kept_out_of_the_observed_cost():
    def candidate_features(day, **options):
        observation, _ = gym.make(FLEET, scenario=DAY, **options).reset(options={"scenario": day})
        return split_observation(observation)[0]

    extra_day = dataclasses.replace(fb.load_scenario(DAY), name="extra/day")
    usual = candidate_features(DAY, ufls_in_observation=True)
    hidden = candidate_features(extra_day, ufls_in_observation=False)
    assert usual["ufls"].any()
    assert hidden["cost"][:, 0] == pytest.approx(usual["cost"][:, 0] - usual["ufls"], abs=1e-5)
    assert (hidden["cost"][:, 1:] < usual["cost"][:, 1:]).any()
    np.testing.assert_equal(hidden | {"cost": 0}, usual | {"cost": 0})
