"""What Fleet-v0 adds to the contract that tests/envs/test_envs.py holds every environment to."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.envs import SecureCommitments, split_observation
from fcuc_bench.scenarios import IslandRanges, generate_island
from tests.envs.test_envs import COMMIT, DAY, FLEET
from tests.envs.test_stock_tools import assert_same_info
from tests.support.helpers import battery, day_of, part_of, system_of, unit
from tools.results.fleet_reach import best_actions, played_eur

LARGE = "lanzarote-fuerteventura"
PAIR = day_of(system_of(unit("A"), unit("B")), [9, 12, 15])


def any_allowed(rng, masks):
    return (rng.random(masks.shape) * masks).argmax(axis=-1)


def mixed_days():
    hundred = generate_island(0, 1, IslandRanges(units=(100, 100), battery_chance=1, ultracapacitor_chance=1))[0]
    return [PAIR, part_of("la-palma-battery/day-075", 5), part_of("la-palma-ultracap/day-075", 4), hundred]


@pytest.mark.parametrize("errors", [False, True])
def test_each_episode_is_one_of_commit_v0_on_its_own_island(errors):
    days, rng, options = mixed_days(), np.random.default_rng(0), {"forecast_error": errors, "trips": errors}
    env, alone = gym.make(FLEET, scenario=days, **options), gym.make(FLEET, scenario=PAIR, **options)
    assert (env.observation_space, env.action_space) == (alone.observation_space, alone.action_space)
    for day in [*days, PAIR]:
        commit, total_eur = gym.make(COMMIT, scenario=day, **options), 0
        commit.reset(seed=3)
        np.testing.assert_equal(*(own.reset(seed=3, options={"scenario": day}) for own in (env, alone)))
        for _ in range(day.hours):
            action = any_allowed(rng, env.action_masks())
            _, reward, over, _, info = commit.step(env.candidates[action])
            ours, theirs = env.step(action), alone.step(action)
            np.testing.assert_equal(ours[:4], theirs[:4])
            assert (ours[0] in env.observation_space, *ours[1:3]) == (True, reward, over)
            assert (ours[4]["violations"], ours[4]["dispatch_mw"].shape) == (info["violations"], (101,))
            assert set(info) < set(ours[4])
            assert ours[4]["dispatch_mw"].tolist() == np.pad(info["dispatch_mw"], (0, 101))[:101].tolist()
            total_eur -= reward
        assert total_eur == pytest.approx(fb.score(env.realised_scenario(), env.schedule_mw).total_cost_eur)


def test_the_native_vector_form_agrees_across_islands():
    options, rng = {"scenario": mixed_days()[:3], "forecast_error": True, "trips": True}, np.random.default_rng(0)
    native, sync = gym.make_vec(FLEET, 33, threads=2, **options), gym.make_vec(FLEET, 33, "sync", **options)
    assert set(native.reset(seed=0)[1]["scenario"]) == set(sync.reset(seed=0)[1]["scenario"]) > {PAIR.name}
    for _ in range(14):
        actions = any_allowed(rng, native.action_masks())
        (*ours, our_info), (*theirs, their_info) = native.step(actions), sync.step(actions)
        np.testing.assert_equal(ours, theirs)
        assert_same_info(our_info, their_info)
    native.close()


def test_a_larger_island_from_outside_disturbs_no_other_row():
    quiet, busy = (gym.make_vec(FLEET, 2, scenario=PAIR) for _ in range(2))
    for envs in (quiet, busy):
        envs.reset(seed=0)
    for guest in (f"{LARGE}/day-001", "la-palma-battery/day-001", DAY):
        busy.reset(options={"scenario": guest, "reset_mask": [0, 1]})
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
        allowed, secure = np.flatnonzero(env.action_masks()), info["secure_mask"]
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
    env = gym.make(FLEET, scenario=day_of(PAIR.system, [12, 25, 12]))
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
    envs, rng = gym.make_vec(FLEET, 32, suite=LARGE, split="validation", threads=1), np.random.default_rng(0)
    observations = envs.reset(seed=0)[0]
    for _ in range(24):
        feature = split_observation(observations)[0][liking] if liking else np.zeros((32, 24))
        wish = 0.01 * rng.random((32, 24)) + (feature if feature.ndim == 2 else -feature[..., 0])
        observations, *_, info = envs.step(np.where(envs.action_masks(), wish, -np.inf).argmax(axis=1))
        assert not info["penalty_eur"].any()


@pytest.mark.parametrize("name", [DAY, "el-hierro/day-110", f"{LARGE}/day-200", "la-palma-battery/day-200"])
def test_the_features_say_what_the_hour_will_cost(name):
    env, rng, errors, shed = gym.make(FLEET, scenario=name), np.random.default_rng(0), [], []
    observation, info = env.reset()
    for _ in range(24):
        own, mask = split_observation(observation)[0], env.action_masks()
        preview, was_on = env.look_ahead(np.flatnonzero(mask)), env.candidates[0]
        assert (own["allowed"] == mask).all()
        assert ((own["started"] > 0) == (env.candidates & ~was_on).any(axis=1))[mask].all()
        error = own["start"][mask] + own["cost"][mask, 0] + preview.reward / info["unit_eur"]
        # A feature prices what a battery gives or takes, which the hour's reward does not.
        stored_mw = preview.dispatch_mw[:, len(was_on) :].sum(axis=1).round(6)
        for level_mw in set(stored_mw):
            errors += list(error[stored_mw == level_mw] - np.median(error[stored_mw == level_mw]))
        shed += zip(own["ufls"][mask], preview.ufls_mw @ env.system.ufls_eur_per_mw_h() / info["unit_eur"], strict=True)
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


@pytest.mark.slow
def test_slips_with_a_policy_are_named_in_its_rows_and_in_the_log(tmp_path, caplog):
    methods = {
        "sound": fb.policy(lambda observation, mask: mask.argmax(), "fleet"),
        "blind": fb.policy(lambda observation, action_masks=None: 23, "fleet"),
        "wilful": fb.policy(lambda observation, mask: mask.argmin(), "fleet"),
        "wilful-secure": fb.policy(lambda observation, mask: mask.argmin(), "secure"),
        "misnamed": fb.policy(lambda observation, action_masks: 0, "fleet"),
        "unmarked": lambda observation: split_observation(observation)[0]["allowed"].argmax(),
    }
    said = fb.bench(methods, [PAIR], out=tmp_path, reference=False).results.set_index("method")["message"].fillna("")
    assert said.index[said.str.contains("took masked actions")].tolist() == ["blind", "wilful", "wilful-secure"]
    assert said.index[said.str.contains("a parameter named mask")].tolist() == ["blind"]
    for method, remedy in ("misnamed", "may take system, mask, look_ahead"), ("unmarked", 'fb.policy(act, "fleet")'):
        assert remedy in said[method]
        assert any(line.startswith(method) and remedy in line for line in caplog.messages)
    assert not any(line.startswith("sound") for line in caplog.messages)
    with pytest.raises(fb.InputError, match="A policy is a function, not 'fleet'"):
        fb.policy("fleet")


@pytest.mark.parametrize(
    ("day", "given", "kept"),
    [("la-palma-weeks/week-03", None, 1.5), ("generated", None, 2), ("la-palma/day-017", 0, 0), ("generated", 3, 3)],
)
def test_ppo_fleet_keeps_its_islands_margin_or_else_that_of_the_generated_ones_unless_given_one(day, given, kept):
    day = generate_island(0, 1)[0] if day == "generated" else fb.load_scenario(day)
    (job,) = plan_jobs(resolve_methods("ppo-fleet"), [day], Options(track="hourly", seeds=[0], margin_sigmas=given))
    assert entry_of("ppo-fleet").policy(job.work.settings).margin_sigmas == kept


def test_a_policy_may_look_ahead_and_sees_only_the_forecast(tmp_path):
    def cheapest(observation, mask, look_ahead, add_note):
        allowed = np.flatnonzero(mask)
        rewards = look_ahead(allowed).reward
        if observation.tobytes() == first.tobytes():
            add_note(f"{rewards.max():.6f}")
        return allowed[rewards.argmax()]

    env = gym.make("fcuc_bench/Fleet-v0", scenario="la-gomera/day-017", forecast_error=True)
    first, _ = env.reset(seed=0)
    rewards = env.look_ahead(allowed := np.flatnonzero(env.action_masks())).reward
    run = fb.bench(
        fb.policy(cheapest, "fleet"), [env.scenario], track="hourly", seeds=[0], reference=False, out=tmp_path
    )
    assert run.results["message"][0].endswith(f"{rewards.max():.6f}")
    assert env.step(allowed[rewards.argmax()])[1] != pytest.approx(rewards.max(), abs=0.01)


def test_a_vector_names_each_rows_day_when_info_cannot():
    plain, numeric = (
        gym.make_vec("fcuc_bench/Fleet-v0", num_envs=6, suite="quick", numeric_info=flag) for flag in (False, True)
    )
    numeric.reset(seed=3)
    names = plain.reset(seed=3)[1]["scenario"].tolist()
    assert [day.name for day in numeric.scenarios] == names
    assert len(set(names)) > 1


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
