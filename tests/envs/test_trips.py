"""Units that trip and are repaired during an episode."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.envs import CommitEnv, DispatchEnv, SecureCommitments, decode_observation
from tests.support.helpers import battery, day_of, system_of, unit, with_units
from tests.support.uncertainty import WINDY, four_units, fragile


@given(st.data(), testing.systems(ramps=True), st.sampled_from([CommitEnv, DispatchEnv]), st.booleans())
def test_with_trips_the_return_is_minus_the_score_and_masks_and_observations_show_them(data, system, kind, errors):
    day = data.draw(testing.scenarios(fragile(system), restrictions=True))
    seed = data.draw(st.integers(0, 99))
    env = kind(day, forecast_error=errors, trips=True)
    real = day.realise(seed, True, forecast_error=errors)
    observation = env.reset(seed=seed)[0]
    total = 0.0
    env.action_space.seed(seed)
    for in_service, planned in zip(real.in_service, day.in_service, strict=True):
        assert observation in env.observation_space
        assert (decode_observation(day.system, observation).in_service[0] == in_service).all()
        may_stop, may_run = env.action_masks().reshape(-1, 2).T
        assert may_stop[~in_service].all()
        assert not may_run[~in_service].any()
        action = env.action_space.sample()
        preview = env.look_ahead([action])
        observation, reward, _, _, info = env.step(action)
        broken = planned & ~in_service
        assert not info["dispatch_mw"][broken].any()
        assert not preview.dispatch_mw[0, broken].any()
        assert not info["violation_amounts"][2:, broken].any()
        total += reward
    assert env.realised_scenario() == real
    assert total == pytest.approx(-fb.score(real, env.schedule_mw).total_cost_eur, rel=1e-9)


def test_hours_out_count_as_hours_off_and_a_restart_pays():
    day = day_of(fragile(four_units(ufls_eur_per_mw=0)), np.full(60, 12), initial_mw=[3, 3, 3, 3])
    env = CommitEnv(day, trips=True)
    up = day.realise(1, trips=True).in_service
    env.reset(seed=1)
    paid_eur = sum(env.step([1, 1, 1, 1])[4]["operation_cost_eur"] for _ in range(60))
    free = dataclasses.replace(env.realised_scenario(), system=with_units(day.system, start_eur=(0,)))
    # The length of each outage that ends within the day.
    histories = ["".join(map(str, unit_up.astype(int))) for unit_up in up.T]
    spells_h = [len(spell) for history in histories for spell in history.split("1")[:-1] if spell]
    assert len(spells_h) > 10
    starts_eur = sum((200, 300, 400)[min(hours, 3) - 1] for hours in spells_h)
    assert paid_eur - fb.score(free, env.schedule_mw).operation_cost_eur == pytest.approx(starts_eur)


@pytest.mark.parametrize("name", ["Commit", "Dispatch"])
def test_the_vector_environment_meets_the_same_trips_and_actuals(name):
    system = fragile(four_units(stores=[battery()], forecast_error=WINDY))
    days = [day_of(system, [14, 16, 18], [2, 3, 4], actual_mw=actual_mw) for actual_mw in (None, [[13, 1, 0]] * 3)]
    options = {"scenario": days, "forecast_error": True, "trips": True}
    native, sync = (
        gym.make_vec(f"fcuc_bench/{name}-v0", 6, mode, **options) for mode in ("vector_entry_point", "sync")
    )
    assert (native.reset(seed=5)[0] == sync.reset(seed=5)[0]).all()
    for _ in range(12):
        action = native.action_space.sample()
        native_observation, native_reward, *_ = native.step(action)
        sync_observation, sync_reward, *_ = sync.step(action)
        assert (native_observation == sync_observation).all()
        assert (native_reward == sync_reward).all()
    check_env(gym.make(f"fcuc_bench/{name}-v0", **options), skip_render_check=True)


def test_secure_commitments_never_pick_a_broken_unit():
    day = day_of(fragile(system_of(*map(unit, "ABCDEFG"))), np.full(40, 12), initial_mw=[6, 6, 0, 0, 0, 0, 0])
    env = SecureCommitments(CommitEnv(day, trips=True))
    up = day.realise(2, trips=True).in_service
    env.reset(seed=2)
    for in_service in up:
        info = env.step(env.action_masks().argmax())[4]
        assert bool(info["violations"]) == (in_service.sum() < 2)
