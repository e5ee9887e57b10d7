"""`SecureCommitments`: one action for each distinct commitment, masked to those that can serve the hour."""

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.envs import (
    SecureCommitments,
    VectorSecureCommitments,
)
from tests.support.envs import COMMIT, DAY
from tests.support.helpers import day_of, system_of, unit, with_units


@pytest.mark.parametrize("ramps", [False, True])
def test_secure_commitments_masks_exactly_the_actions_with_a_violation(ramps):
    held = {"min_up_h": 3, "min_down_h": 2, "ramp_up_mw_per_h": 5, "ramp_down_mw_per_h": 4}
    system = system_of(*(unit(name, **held) for name in "ABC"), unit("D"), unit("E", p_max_mw=15))
    day = day_of(system, [9, 14, 22, 25, 16, 9, 12, 20]) if ramps else fb.load_scenario(DAY)
    env = SecureCommitments(gym.make(COMMIT, scenario=day))
    envs = VectorSecureCommitments(gym.make_vec(COMMIT, 1, scenario=day))
    observation = env.reset()[0]
    rng = np.random.default_rng(0)
    envs.reset()
    assert len(env.table) == (16 if ramps else 768)
    for t in range(day.hours):
        preview = env.look_ahead(np.arange(len(env.table)))
        mask = env.action_masks()
        generation_mw = preview.dispatch_mw.sum(axis=1)
        outside_mw = np.maximum(day.net_demand_mw[t] - generation_mw, generation_mw - day.demand_mw[t])
        # The scorer tolerates a little imbalance that the mask does not.
        assert (mask == (preview.penalty_eur == 0))[(outside_mw < 1e-6) | (outside_mw > 0.01)].all()
        assert (mask == envs.action_masks()[0]).all()
        assert (mask == env.table.mask_of(observation)).all()
        action = rng.choice(np.flatnonzero(mask))
        observation, reward, *_ = env.step(action)
        assert envs.step([action])[1][0] == reward
    with pytest.raises(fb.InputError, match="whole numbers from 0"):
        env.step(len(env.table))


def test_a_margin_narrows_the_mask_and_a_mask_is_never_empty():
    def allowed(day, margin_sigmas):
        env = SecureCommitments(gym.make(COMMIT, scenario=day), margin_sigmas)
        env.reset()
        return env.action_masks()

    assert (allowed(DAY, 3) <= allowed(DAY, 0)).all()
    assert 0 < allowed(DAY, 3).sum() < allowed(DAY, 0).sum()
    assert allowed(day_of(fb.load_system("la-palma"), [150]), 0).nonzero()[0].tolist() == [767]
    with pytest.raises(fb.InputError, match="distinct commitments"):
        allowed("lanzarote-fuerteventura/day-001", 0)


def test_giving_up_is_the_worst_action_in_every_hour():
    env = SecureCommitments(gym.make(COMMIT, scenario=DAY))
    env.reset()
    for _ in range(24):
        reward = env.look_ahead(np.arange(len(env.table))).reward
        allowed = env.action_masks()
        assert reward[0] < reward[allowed].min()
        env.step(np.where(allowed, reward, -np.inf).argmax())


def test_a_list_of_commitments_refuses_a_variant():
    env = SecureCommitments(gym.make("fcuc_bench/Commit-v0", scenario=DAY))
    env.reset(options={"scenario": fb.load_scenario(DAY, system=with_units(env.table.system, inertia_s=3.0))})
    with pytest.raises(fb.InputError, match="variant of la-palma"):
        env.action_masks()
