"""The real day and its dynamics are hidden from a method while it plays, and are whole once the episode is over."""

import dataclasses
import gc
import re
from types import FunctionType, ModuleType

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.policies.playing import Policy, make_env, play
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.state import Days, State
from fcuc_bench.model.scenario import as_forecast
from tests.support.envs import DAY, IDS, random_actions, shedding_action
from tests.support.helpers import battery, day_of, load_first_hours, system_of, unit, with_relays, with_units
from tests.support.uncertainty import results_in_process

KINDS_OF_ACTION = "commit", "dispatch", "dispatch-v1", "secure", "fleet"
SECRET_SEEDS = 730415926535897, 271828182845904
SECRET_DEMAND_MW = 13.8765432


def uncertain_day(**options):
    """Four hours in which forecast error, trips and wrong dynamics all matter."""
    system = with_relays(system_of(*map(unit, "ABCD"), stores=[battery()], dynamics_error=0.3))
    system = with_units(system, outages_per_year=2000)
    return day_of(system, [12, 15, 18, 14], [2, 3, 1, 2], initial_mw=[6, 6, 0, 0], **options)


def reachable_from(root):
    """Every object that `root` holds, through attributes, items, closures, bound methods and the bases of arrays."""
    found = {}
    waiting = [root]
    while waiting:
        value = waiting.pop()
        # Modules, classes and a function's globals are code, which any method can import.
        if id(value) in found or isinstance(value, ModuleType | type):
            continue
        found[id(value)] = value
        if isinstance(value, FunctionType):
            waiting += [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        elif isinstance(value, np.ndarray):
            waiting.append(value.base)
        elif isinstance(value, np.random.Generator):
            waiting += [value.bit_generator.state, value.bit_generator.seed_seq.entropy]
        else:
            waiting += gc.get_referents(value)
    return list(found.values())


def secrets_in(root):
    """Describe each object within reach that has, or leads to, a part of the real day."""
    secrets = []
    for value in reachable_from(root):
        if isinstance(value, gym.Env | Episodes | Days | State):
            secrets.append(type(value).__name__)
        elif isinstance(value, fb.Scenario) and (value.actual_mw is not None or value.dynamics_draw is not None):
            secrets.append("a real day")
        elif isinstance(value, int | float | np.ndarray) and np.asarray(value).dtype.kind in "iuf":
            secrets += [secret for secret in (*SECRET_SEEDS, SECRET_DEMAND_MW) if np.any(value == secret)]
    return secrets


def day_with_secret_actuals():
    """Its forecast and its actuals are given as views of one table."""
    day = uncertain_day()
    table_mw = np.hstack([day.series_mw, day.series_mw])
    table_mw[-1, 3] = SECRET_DEMAND_MW
    return dataclasses.replace(day, demand_mw=table_mw[:, 0], wind_mw=table_mw[:, 1], actual_mw=table_mw[:, 3:])


def any_action(kind):
    actions = {"commit": np.ones(4), "dispatch": np.ones(10), "dispatch-v1": np.ones(10), "secure": 2, "fleet": 0}
    return actions[kind]


def test_the_search_for_secrets_finds_those_behind_a_closure_or_a_view():
    env = gym.make(IDS[0], scenario=day_with_secret_actuals(), forecast_error=True)
    env.reset(seed=SECRET_SEEDS[0])
    assert {"a real day", "State", SECRET_SEEDS[0]} <= set(secrets_in(lambda actions: env.look_ahead(actions)))
    assert secrets_in(env.episodes.state.real_mw[0, :1]) == [SECRET_DEMAND_MW]


def spying_policy(kind):
    def act(observation, system, mask, look_ahead, rng, forecast_error, margin_sigmas, add_note):
        preview = look_ahead([any_action(kind)])
        handed = observation, system, mask, look_ahead, rng, forecast_error, margin_sigmas, add_note, preview
        add_note(f"It found {secrets_in(handed)}.")
        return any_action(kind)

    return fb.policy(act, kind)


def spying_planner(scenario, seed, margin_sigmas=0.0):
    schedule_mw = np.tile([4.0, 4.0, 4.0, 0.0], (scenario.hours, 1))
    return fb.Solution("feasible", schedule_mw, message=f"It found {secrets_in((scenario, seed))}.")


@pytest.mark.parametrize("track", ["day-ahead", "two-stage", "hourly"])
@pytest.mark.parametrize("kind", [*KINDS_OF_ACTION, "planner"])
def test_nothing_that_a_method_is_handed_leads_to_the_real_day(kind, track):
    method = spying_planner if kind == "planner" else spying_policy(kind)
    (result,) = results_in_process(method, day_with_secret_actuals(), track, SECRET_SEEDS[:1], trips=track == "hourly")
    assert re.findall(r"It found \[(.*?)\]", result.message) == [""]


@pytest.mark.parametrize("kind", KINDS_OF_ACTION)
def test_what_a_policy_holds_in_the_first_hour_is_the_same_for_every_real_day(kind):
    def arrays_held(seed):
        held = []

        def act(observation, mask, look_ahead):
            objects = reachable_from((observation, mask, look_ahead))
            held.append(sorted(value.tobytes() for value in objects if isinstance(value, np.ndarray)))
            return any_action(kind)

        play(Policy(act, kind), day, seed, forecast_error=True, trips=True)
        return held

    day = uncertain_day()
    # The system keeps the arrays that it works out on first use.
    arrays_held(0)
    first, second = map(arrays_held, SECRET_SEEDS)
    assert first[0] == second[0]
    assert first[1] != second[1]


@pytest.mark.parametrize("kind", KINDS_OF_ACTION)
def test_a_policy_looks_ahead_as_its_environment_does_even_with_the_function_of_an_earlier_hour(kind):
    day = uncertain_day()
    functions = []
    previews = []

    def act(observation, look_ahead):
        functions.append(look_ahead)
        previews.append(functions[0](tried))
        return any_action(kind)

    policy = Policy(act, kind)
    env = make_env(policy, day, forecast_error=True, trips=True)
    tried = random_actions(env.action_space, 20)
    assert not day.realise(3, trips=True).in_service.all()
    play(policy, day, 3, forecast_error=True, trips=True)
    env.reset(seed=3)
    for preview in previews:
        np.testing.assert_equal(preview, env.look_ahead(tried))
        env.step(any_action(kind))


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(
    "options",
    [{}, {"dynamics_error": 0}, {"dynamics_error": 0.5, "trips": True}, {"forecast_error": True, "trips": True}],
    ids=str,
)
def test_the_real_day_scores_minus_the_return_in_every_episode(env_id, options):
    system = dataclasses.replace(fb.load_system("la-palma"), dynamics_error=0.3)
    env = gym.make(env_id, scenario=load_first_hours(DAY, 3), system=system, **options)
    action = shedding_action(env.action_space)
    returns_eur = set()
    for seed in (5, None, None, 2**70):
        env.reset(seed=seed)
        return_eur = sum(env.step(action)[1] for _ in range(3))
        assert fb.score(env.realised_scenario(), env.schedule_mw).total_cost_eur == pytest.approx(-return_eur, abs=1e-6)
        returns_eur.add(return_eur)
    assert len(returns_eur) == (1 if options.get("dynamics_error") == 0 else 4)


def test_a_week_of_the_shifted_suite_scores_minus_its_return():
    env = gym.make("fcuc_bench/Fleet-v0", scenario="la-palma-shifted/week-001", forecast_error=True, trips=True)
    env.reset(seed=1)
    return_eur = sum(env.step(env.action_masks().argmax())[1] for _ in range(168))
    real = env.realised_scenario()
    assert fb.score(real, env.schedule_mw).total_cost_eur == pytest.approx(-return_eur)
    assert fb.score(real, env.schedule_mw, seed=0).total_cost_eur != pytest.approx(-return_eur)
    assert real == env.scenario.realise(1, trips=True)


def test_wrong_dynamics_stay_hidden_until_the_episode_is_over():
    env = gym.make(IDS[0], scenario=uncertain_day())
    env.reset(seed=SECRET_SEEDS[0])
    assert not secrets_in(env.scenario)
    with pytest.raises(RuntimeError, match="only when the episode is over"):
        env.realised_scenario()


def test_a_realised_day_scores_as_the_two_stage_track_does():
    day = uncertain_day()
    plan_mw = [[5, 5, 0, 0], [6, 6, 0, 0], [8.5, 8.5, 0, 0], [6, 6, 0, 0]]
    real = day.realise(7)
    played_mw = fb.play_plan(day, plan_mw, 7)
    assert fb.score(real, played_mw) == fb.score_plan(day, plan_mw, 7) != fb.score(real, played_mw, seed=0)


def test_the_draw_of_the_dynamics_is_no_part_of_a_hash_or_of_a_forecast():
    real = uncertain_day().realise(7)
    assert real.dynamics_draw.seed == 7
    assert as_forecast(real).dynamics_draw is None
    assert as_forecast(real).content_hash == real.content_hash
    with pytest.raises(fb.InputError, match="dynamics_draw is 7"):
        dataclasses.replace(real, dynamics_draw=7)
