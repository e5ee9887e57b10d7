"""How methods plan for forecast errors, with margins or samples, and what they report when they cannot."""

import dataclasses

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.policies.outlook import expected_penalty_eur, outlook_of
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.physics.records import pack
from tests.support.helpers import day_of, load_first_hours, with_units
from tests.support.uncertainty import WINDY, four_units, results_in_process


def test_a_margin_keeps_room_for_the_error_and_says_when_it_cannot():
    day = day_of(four_units(forecast_error=ForecastError(demand=0.1)), [19], initial_mw=[9, 9, 0, 0])
    online = [(fb.solve(day, "no-reserve", margin_sigmas=sigmas).schedule > 0).sum() for sigmas in (None, 2)]
    assert online == [2, 3]
    assert (
        "margin of only 5 standard deviations, as it found no schedule with 10"
        in fb.solve(day, "no-reserve", margin_sigmas=10).message
    )


@pytest.mark.slow
def test_a_margin_that_is_lost_for_want_of_time_is_told_from_one_that_cannot_be_kept():
    small = day_of(four_units(forecast_error=ForecastError(demand=0.1)), [19], initial_mw=[9, 9, 0, 0])
    assert "longer time limit" not in fb.solve(small, "no-reserve", margin_sigmas=10).message
    day = fb.load_scenario("la-palma-renewable/day-043")
    rushed = fb.solve(day, "tobit-headroom", margin_sigmas=1, time_limit=1e-6)
    assert "margin of only 0 " in rushed.message
    assert "longer time limit" in rushed.message


def test_mpc_says_when_it_cannot_keep_its_margin():
    day = day_of(four_units(forecast_error=ForecastError(demand=0.3)), [25], initial_mw=[7, 6, 6, 6])
    message = results_in_process("mpc", day, "hourly", [0])[0].message
    assert "In 1 of 1 hours: Its MIP could keep a margin of only" in message


@pytest.mark.parametrize(
    ("method", "note"),
    [
        ("mpc", "In 2 of 4 hours: Its MIP found no schedule, so it took the priority list's."),
        ("stochastic", "of 4 hours: Its MIP found no schedule, so it took the priority list's."),
        ("random", "In 1 of 4 hours: None of 2,000 random commitments could serve the forecast"),
    ],
)
def test_a_policy_that_falls_back_says_in_how_many_hours(method, note):
    day = day_of(with_units(four_units(), ramp_up_mw_per_h=7), [9, 50, 9, 9], initial_mw=[5, 4, 0, 0])
    assert note in fb.solve(day, method).message
    assert note in results_in_process(method, day, "hourly", [0])[0].message
    assert not results_in_process(method, dataclasses.replace(day, demand_mw=[12] * 4), "hourly", [0])[0].message


def test_the_outlook_is_that_of_the_days_that_are_drawn():
    day = day_of(four_units(forecast_error=WINDY), [18, 20], [3, 4])
    net_mw = np.array([day.realise(seed).net_demand_mw for seed in range(3000)])
    outlook = outlook_of(day, np.zeros(3))
    fixed_eur = pack(day.system).grid["fixed_penalty_eur"][0]
    assert outlook.net_mw.mean(axis=1) == pytest.approx(net_mw.mean(axis=0), abs=0.2)
    penalty_eur = np.mean((net_mw[:, 1] > 19.005) * (fixed_eur + 10_000 * (net_mw[:, 1] - 19)))
    assert expected_penalty_eur(day, outlook, 1, np.zeros(1), np.array([19.0]))[0] == pytest.approx(
        penalty_eur, rel=0.12
    )
    assert outlook_of(day, np.array([1e-9, 2, 0])).net_mw[0].mean() < outlook.net_mw[0].mean() - 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["la-gomera/day-046", "la-palma-battery/day-046"])
def test_stochastic_beats_the_other_policies_and_its_plan_is_near_the_oracle_s_on_a_calm_morning(name):
    day = load_first_hours(name, 10)
    seeds = range(3)
    scores_eur = {
        method: -sum(sum(play(METHODS[method].policy(Settings()), day, seed, True).rewards) for seed in seeds)
        for method in ("stochastic", "greedy", "priority-list")
    }
    assert min(scores_eur, key=scores_eur.get) == "stochastic"
    assert scores_eur["stochastic"] < 1.03 * sum(fb.solve(day.realise(seed), "oracle").objective_eur for seed in seeds)
    plans = results_in_process("stochastic", day, "two-stage", [0])[0].schedule, fb.solve(day, "oracle").schedule
    stochastic_eur, naive_eur = (mean_score_eur(day, plan_mw, 300) for plan_mw in plans)
    # With an operator to mend it, the oracle's plan meets no penalty here, so there is nothing to insure against.
    assert stochastic_eur < 1.002 * naive_eur


def test_stochastic_plans_within_ramps_and_says_when_it_has_no_valid_plan():
    system = with_units(four_units(), ramp_up_mw_per_h=2, ramp_down_mw_per_h=2, p_min_mw=1)
    day = day_of(system, [9, 11, 15, 10], initial_mw=[4, 2, 2, 0])
    stochastic, naive = (
        results_in_process(method, day, "two-stage", [0])[0] for method in ("stochastic", "no-reserve")
    )
    assert stochastic.objective_eur < 1.01 * mean_score_eur(day, naive.schedule, 60)
    failed = results_in_process("stochastic", dataclasses.replace(day, demand_mw=[9, 50, 9, 9]), "two-stage", [0])[0]
    assert failed.status == "no-solution"
    assert "priority list" in failed.message
