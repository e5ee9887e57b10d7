"""The keywords of the environments: which ids take which, their defaults, their help, and their errors."""

import inspect
import pickle
import pydoc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode

import fcuc_bench as fb
from fcuc_bench.envs import CommitEnv
from tests.support.envs import COMMIT, DAY, DISPATCH, FLEET, IDS, REPAIRED, steady_action
from tests.support.helpers import day_of, load_first_hours, system_of, unit, with_units

SHARED_DEFAULTS = {
    "scenario": None,
    "suite": None,
    "split": None,
    "forecast_error": False,
    "trips": False,
    "ufls_in_reward": True,
    "shedding": None,
    "system": None,
    "dynamics_error": None,
    "render_mode": None,
    "numeric_info": False,
}
EXTRA_DEFAULTS = {
    COMMIT: {},
    DISPATCH: {},
    REPAIRED: {"margin_sigmas": None, "sees_truth": False},
    FLEET: {"margin_sigmas": 2.5, "ufls_in_observation": True},
}
VECTOR_DEFAULTS = {
    "num_envs": 1,
    "threads": None,
    "autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP,
    "max_episode_steps": None,
    "each_day_once": False,
}


def env_class_of(env_id, vector):
    spec = gym.spec(env_id)
    return load_env_creator(spec.vector_entry_point if vector else spec.entry_point)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("vector", [False, True])
def test_the_signature_and_the_help_have_each_option_with_its_default(env_id, vector):
    env_class = env_class_of(env_id, vector)
    expected = SHARED_DEFAULTS | EXTRA_DEFAULTS[env_id] | (VECTOR_DEFAULTS if vector else {})
    parameters = inspect.signature(env_class).parameters.values()
    assert {parameter.name: parameter.default for parameter in parameters} == expected
    positional = [parameter.name for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
    assert positional == (["num_envs", "scenario"] if vector else ["scenario"])
    help_text = pydoc.plain(pydoc.render_doc(env_class))
    assert [name for name in expected if f"|      {name}: " not in help_text] == []


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("vector", [False, True])
def test_an_option_of_another_environment_is_refused(env_id, vector):
    env_class = env_class_of(env_id, vector)
    every_option = EXTRA_DEFAULTS[REPAIRED] | EXTRA_DEFAULTS[FLEET] | VECTOR_DEFAULTS
    for name in every_option.keys() - inspect.signature(env_class).parameters.keys():
        with pytest.raises(fb.InputError, match=f"Unknown keyword '{name}'"):
            env_class(scenario=DAY, **{name: every_option[name]})
    with pytest.raises(fb.InputError, match="Did you mean 'trips'"):
        env_class(scenario=DAY, trip=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs is 0"),
        ({"num_envs": 2.0}, "num_envs is 2.0"),
        ({"max_episode_steps": 0}, "max_episode_steps is 0"),
        ({"autoreset_mode": "SameStp"}, "Did you mean 'SameStep'"),
        ({"each_day_once": "yes"}, "each_day_once is 'yes'"),
        ({"trips": 0.1}, "trips is 0.1.*keys of the system"),
        ({"margin_sigmas": None}, "margin_sigmas is None"),
        ({"render_mode": "ansi"}, "does not render"),
        ({"suite": "quick"}, "either scenario, or suite"),
    ],
)
def test_a_wrong_value_is_named(options, message):
    with pytest.raises(fb.InputError, match=message):
        gym.make_vec(FLEET, scenario=DAY, **options)


@pytest.mark.parametrize("env_id", IDS)
def test_the_spec_holds_only_the_given_options_also_in_a_pickle(env_id):
    env = gym.make(env_id, scenario=DAY, trips=True)
    twin = pickle.loads(pickle.dumps(env))
    assert env.spec.kwargs == twin.spec.kwargs == {"scenario": DAY, "trips": True}


def test_days_may_be_given_by_position_also_through_a_subclass():
    class WithTrips(CommitEnv):
        def __init__(self, day):
            super().__init__(day, trips=True)

    assert WithTrips(DAY).observation_space == gym.make(COMMIT, scenario=DAY, trips=True).observation_space
    envs = env_class_of(FLEET, vector=True)(2, DAY)
    assert envs.reset()[1]["scenario"].tolist() == [DAY, DAY]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(("num_envs", "threads"), [(np.uint8(255), 2), (300, np.uint8(2))])
def test_small_numpy_integers_play_as_plain_ones_do(env_id, num_envs, threads):
    envs = gym.make_vec(env_id, num_envs, scenario=DAY, threads=threads)
    plain = gym.make_vec(env_id, int(num_envs), scenario=DAY, threads=int(threads))
    assert type(envs.num_envs) is type(envs.episodes.options.num_envs) is int
    np.testing.assert_equal(envs.reset(seed=250), plain.reset(seed=250))
    actions = np.ones(plain.action_space.shape)
    np.testing.assert_equal(envs.step(actions), plain.step(actions))
    envs.close()
    plain.close()


@pytest.mark.parametrize("env_id", IDS)
def test_episodes_are_drawn_over_variants_with_the_same_spaces(env_id):
    island = fb.load_system("la-palma")
    variants = [island, with_units(island, inertia_s=3.0, min_up_h=3)]
    env = gym.make(env_id, scenario=load_first_hours(DAY, 2), system=variants, shedding="relays")
    seen = {}
    assert env.observation_space == gym.make(env_id, scenario=DAY).observation_space
    for seed in range(8):
        env.reset(seed=seed)
        total_eur = -env.step(steady_action(env))[1]
        masks = env.action_masks()
        total_eur -= env.step(steady_action(env))[1]
        assert total_eur == pytest.approx(fb.score(env.scenario, env.schedule_mw).total_cost_eur)
        seen[env.system.units[0].min_up_h] = masks
    assert len(seen) == 2
    assert env_id == FLEET or (seen[1].all() and not seen[3].all())
    listed = gym.make(env_id, scenario=DAY, system=variants[1:])
    listed.reset(options={"scenario": "la-palma/day-001"})
    assert listed.system == variants[1]
    env.reset(options={"scenario": fb.load_scenario(DAY, system=with_units(island, inertia_s=4.0))})
    assert (env.system.units[0].inertia_s, env.system.shedding) == (4, "relays")


TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_mistyped_keyword_gets_a_suggestion(name, make):
    with pytest.raises(fb.InputError, match=r"Unknown keyword 'forcast_error'. Did you mean 'forecast_error'"):
        make(f"fcuc_bench/{name}-v0", forcast_error=True)


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_form_cuts_episodes_short_as_gymnasiums_does(name, mode):
    keys = {"scenario": [day_of(TRIO, [9] * 7), day_of(TRIO, [8] * 3)], "max_episode_steps": 5, "forecast_error": True}
    ours = gym.make_vec(f"fcuc_bench/{name}-v0", 3, autoreset_mode=mode, **keys)
    theirs = gym.make_vec(f"fcuc_bench/{name}-v0", 3, "sync", {"autoreset_mode": mode}, **keys)
    np.testing.assert_array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    ours.action_space.seed(0)
    cuts = 0
    for _ in range(20):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        np.testing.assert_equal(step[:4], theirs.step(actions)[:4])
        cuts += step[3].sum()
    assert cuts
