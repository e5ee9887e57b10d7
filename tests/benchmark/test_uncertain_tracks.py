"""The two-stage and hourly tracks: what they play, and what they hide from a method."""

import dataclasses
import json
import random

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.benchmark.attempt import perform
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.envs import decode_observation
from tests.support.helpers import battery, day_of, fcuc, load_first_hours, with_units
from tests.support.uncertainty import four_units, fragile, results_in_process


def test_two_stage_plays_one_plan_against_each_real_day_whether_from_a_method_or_a_folder(tmp_path):
    day = dataclasses.replace(load_first_hours("la-gomera/day-016", 4), name="short")
    plan_mw = fb.solve(day, "oracle").schedule
    (tmp_path / "mine").mkdir()
    fb.write_schedule(tmp_path / "mine" / "short.csv", day.system, plan_mw)
    run = fb.bench(["oracle", tmp_path / "mine"], [day], track="two-stage", out=tmp_path / "run")
    expected_eur = [fb.score_plan(day, plan_mw, seed).total_cost_eur for seed in range(3)]
    assert run.results["total_cost_eur"].tolist() == pytest.approx(2 * expected_eur, abs=0.05)
    assert (run.results["total_cost_eur"] >= run.results["oracle_bound_eur"]).all()
    assert ((fb.play_plan(day, plan_mw, 1) > 0) == (plan_mw > 0)).all()
    assert "score_plan" in fb.score(dataclasses.replace(day, curtailment=False).realise(0), plan_mw).hint
    with pytest.raises(fb.InputError, match="only on the hourly track"):
        fb.bench(["standard"], [day], track="two-stage", trips=True, out=tmp_path / "run")


@pytest.mark.slow
def test_a_run_with_trips_says_so_scores_again_and_its_oracle_knows_them(tmp_path):
    day = day_of(fragile(four_units(hourly_trips=True)), [9, 9, 10, 11, 10, 9], initial_mw=[5, 4, 0, 0])
    run = fb.bench(["greedy"], [day], track="hourly", seeds=[4], out=tmp_path)
    assert day.realise(4, trips=True).available is not None
    assert run.results["oracle_eur"][0] == pytest.approx(
        fb.solve(day.realise(4, True), "oracle").objective_eur, rel=1e-4
    )
    assert "and trips" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert fcuc("rescore", tmp_path).returncode == 0
    assert not fb.bench(["greedy"], [day], track="hourly", seeds=[4], trips=False, out=tmp_path).results["trips"].any()


def test_a_plan_that_had_to_be_clipped_and_a_margin_that_would_be_ignored_are_named(tmp_path):
    day = day_of(four_units(), [12, 12], initial_mw=[6, 6, 0, 0])
    assert "not kW" in fb.score_plan(day, [[6000, 6000, 0, 0]] * 2).hint
    assert not fb.score_plan(day, [[6, 6, 0, 0]] * 2).hint
    with pytest.raises(fb.InputError, match="None of these methods uses margin_sigmas"):
        fb.bench(["greedy"], [day], margin_sigmas=2, out=tmp_path)


def test_a_users_notes_are_counted_by_the_hour(tmp_path):
    def act(observation, system, add_note):
        if decode_observation(system, observation).hours > 1:
            add_note("I guessed.")
            add_note("I guessed.")
        return [1, 1, 1, 0]

    run = fb.bench(act, [day_of(four_units(), [12] * 3, initial_mw=[4, 4, 4, 0])], out=tmp_path, reference=False)
    assert run.results["message"][0] == "In 2 of 3 hours: I guessed."


def reports_its_inputs(scenario, seed):
    seen = [seed, random.random(), np.random.random(), scenario.actual_mw, scenario.name]  # noqa: NPY002
    return fb.Solution("no-solution", message=json.dumps(seen))


def random_policy(observation, rng):
    return np.array([1, 1, rng.random() < 0.5, random.random() < 0.5]) > 0


def test_nothing_that_a_method_receives_depends_on_the_real_seed_or_the_actuals():
    plain = day_of(four_units(), np.full(24, 14))
    days = plain, dataclasses.replace(plain, actual_mw=np.tile([15, 0, 0], (24, 1)))
    messages = {
        result.message
        for day in days
        for seed in (0, 1, 99)
        for result in results_in_process(reports_its_inputs, day, "two-stage", [seed])
    }
    assert len(messages) == 1
    assert json.loads(messages.pop())[0] > 10**6
    assert "null" in results_in_process(reports_its_inputs, days[1], "day-ahead", [0])[0].message
    assert (
        len(
            {
                result.actions.tobytes()
                for day in days
                for result in results_in_process(random_policy, day, "hourly", [0, 1, 99])
            }
        )
        == 1
    )
    assert (
        len({result.actions.tobytes() for result in results_in_process(random_policy, plain, "day-ahead", [0, 1])}) == 2
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name != "learned"])
def test_a_change_of_the_hidden_future_changes_no_plan_and_no_action_before_it_is_seen(method):
    forecast = load_first_hours("la-palma/day-200", 4 if METHODS[method].policy else 2)
    actual_mw = forecast.realise(0).series_mw
    changed_mw = actual_mw * np.where(np.arange(len(actual_mw)) >= len(actual_mw) // 2, 1.15, 1)[:, None]
    days = [dataclasses.replace(forecast, actual_mw=mw) for mw in (actual_mw, changed_mw)]
    jobs = [
        plan_jobs(resolve_methods([method]), [day], Options(track="two-stage", seeds=[seed]))[0]
        for seed, day in enumerate(days)
    ]
    assert jobs[0].real != jobs[1].real
    assert jobs[0].planned_on == jobs[1].planned_on == forecast
    assert np.array_equal(*(perform(job.work).schedule for job in jobs))
    if METHODS[method].policy:
        first, second = (results_in_process(method, day, "hourly", [seed])[0] for seed, day in enumerate(days))
        assert np.array_equal(first.actions[:3], second.actions[:3])
        assert not np.array_equal(first.schedule[2:], second.schedule[2:])


@pytest.mark.parametrize("method", ["stochastic", "greedy", "mpc", "priority-list", "random"])
@pytest.mark.parametrize("ramps", [False, True])
def test_no_policy_acts_on_a_trip_before_it_happens(method, ramps):
    system = with_units(
        four_units(stores=[battery()]), outages_per_year=8760 / 10, ramp_up_mw_per_h=8 if ramps else None
    )
    day = day_of(system, [12, 13, 14, 13], initial_mw=[6, 6, 0, 0], actual_mw=[[12.1, 0, 0]] * 4)
    up = [day.realise(seed, trips=True).in_service for seed in range(60)]
    calm = next(seed for seed in range(60) if up[seed][:3].all())
    late = next(seed for seed in range(60) if up[seed][:2].all() and not up[seed][2].all())
    first, second = results_in_process(method, day, "hourly", [calm, late], trips=True)
    assert np.array_equal(first.actions[:2], second.actions[:2])
    assert not second.schedule[:, :4][~up[late]].any()
