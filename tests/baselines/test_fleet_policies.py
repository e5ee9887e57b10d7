"""The built-in policies of Fleet-v0, and how `bench` plays a user's."""

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.baselines.policies.simple import Discounts, tuned_discounts
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.envs import split_observation
from fcuc_bench.scenarios import generate_island
from tests.support.envs import DAY
from tests.support.helpers import day_of, system_of, unit


def test_discounted_and_first_candidate_follow_their_formulas():
    def by_formula(observation, mask):
        features = split_observation(observation)[0]
        starts_h = [0, 1, 2, 3, 4, 6, 9, 15, 24]
        weights = [sum(0.7**hour for hour in range(*starts_h[k : k + 2])) for k in range(8)]
        return np.where(mask, features["cost"] @ weights + 0.3 * features["start"] + features["risk"], np.inf).argmin()

    day = fb.load_scenario(DAY)
    assert tuned_discounts(day.system, False) == Discounts(0.7, 0.3)
    for name, act in (("discounted", by_formula), ("first-candidate", lambda obs, mask: np.flatnonzero(mask)[0])):
        assert fb.solve(day, name).schedule == pytest.approx(play(fb.policy(act, "fleet"), day).schedule_mw, abs=1e-5)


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
    allowed = np.flatnonzero(env.action_masks())
    rewards = env.look_ahead(allowed).reward
    run = fb.bench(
        fb.policy(cheapest, "fleet"), [env.scenario], track="hourly", seeds=[0], reference=False, out=tmp_path
    )
    assert run.results["message"][0].endswith(f"{rewards.max():.6f}")
    assert env.step(allowed[rewards.argmax()])[1] != pytest.approx(rewards.max(), abs=0.01)


@pytest.mark.slow
def test_mistakes_in_a_policy_are_named_in_its_rows_and_in_the_log(tmp_path, caplog):
    day = day_of(system_of(unit("A"), unit("B")), [9, 12, 15])
    methods = {
        "sound": fb.policy(lambda observation, mask: mask.argmax(), "fleet"),
        "blind": fb.policy(lambda observation, action_masks=None: 23, "fleet"),
        "wilful": fb.policy(lambda observation, mask: mask.argmin(), "fleet"),
        "wilful-secure": fb.policy(lambda observation, mask: mask.argmin(), "secure"),
        "misnamed": fb.policy(lambda observation, action_masks: 0, "fleet"),
        "unmarked": lambda observation: split_observation(observation)[0]["allowed"].argmax(),
    }
    messages = fb.bench(methods, [day], out=tmp_path, reference=False).results.set_index("method")["message"].fillna("")
    assert messages.index[messages.str.contains("took masked actions")].tolist() == ["blind", "wilful", "wilful-secure"]
    assert messages.index[messages.str.contains("a parameter named mask")].tolist() == ["blind"]
    for method, remedy in ("misnamed", "may take system, mask, look_ahead"), ("unmarked", 'fb.policy(act, "fleet")'):
        assert remedy in messages[method]
        assert any(line.startswith(method) and remedy in line for line in caplog.messages)
    assert not any(line.startswith("sound") for line in caplog.messages)
    with pytest.raises(fb.InputError, match="A policy is a function, not 'fleet'"):
        fb.policy("fleet")
