"""The operator of the two-stage track."""

import dataclasses
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.two_stage import unplanned_starts
from fcuc_bench.benchmark.folder import RULES_VERSION
from fcuc_bench.testing import scenarios, schedules, systems
from tests.support.helpers import battery, day_of, system_of, unit

FLEET = unit("A"), unit("B"), unit("C", start_eur=(900,)), unit("D", start_eur=(100,), min_up_h=2, min_down_h=2)


def really(day, demand_mw):
    return dataclasses.replace(day, actual_mw=np.column_stack([demand_mw, day.wind_mw, day.solar_mw]))


def played(day, plan_mw):
    played_mw = fb.play_plan(day, plan_mw)
    return played_mw, [violation.kind for violation in fb.score_plan(day, plan_mw).violations]


@pytest.mark.parametrize(
    "name", ["la-palma-battery/day-017", "lanzarote-fuerteventura/day-016", "el-hierro-hydro/day-200"]
)
def test_a_true_forecast_leaves_a_valid_plan_as_it_is(name):
    day = fb.load_scenario(name)
    plan_mw = stored_reference(day).schedule
    assert fb.play_plan(really(day, day.demand_mw), plan_mw) == pytest.approx(plan_mw, abs=0.01)


def test_a_unit_comes_down_in_time_for_its_planned_stop():
    slow = unit("C", ramp_down_mw_per_h=3, stop_ramp_mw=2)
    day = day_of(system_of(unit("A"), unit("B"), slow), [17, 14, 12], initial_mw=[6, 6, 5])
    played_mw, broken = played(really(day, [23, 20, 12]), [[6, 6, 5], [6, 6, 2], [6, 6, 0]])
    assert (played_mw.tolist(), broken) == ([[9, 9, 5], [9, 9, 2], [6, 6, 0]], [])


def test_the_battery_keeps_the_energy_that_a_later_hour_needs():
    system = system_of(unit("A"), unit("B"), stores=[battery(energy_mwh=4, efficiency=1)])
    day = day_of(system, [14, 22], initial_mw=[7, 7], initial_level_mwh=[2], final_level_mwh=[0])
    played_mw, broken = played(really(day, [18, 22]), [[7, 7, 0], [10, 10, 2]])
    assert (played_mw.tolist(), broken) == ([[9, 9, 0], [10, 10, 2]], [])


def test_a_unit_starts_only_for_unserved_load_and_keeps_its_minimum_time():
    day = day_of(system_of(*FLEET), [18] * 4, initial_mw=[9, 9, 0, 0])
    plan_mw = [[9, 9, 0, 0]] * 4
    assert not played(really(day, [20] * 4), plan_mw)[0][:, 2:].any()
    real = really(day, [18, 23, 18, 18])
    played_mw, broken = played(real, plan_mw)
    assert ((played_mw[:, 3] > 0).tolist(), broken) == ([False, True, True, False], [])
    assert unplanned_starts(day, plan_mw, played_mw) == 1
    warm = dataclasses.replace(real, system=system_of(*FLEET[:3], dataclasses.replace(FLEET[3], start_eur=(0,))))
    assert fb.score_plan(real, plan_mw).total_cost_eur - fb.score_plan(warm, plan_mw).total_cost_eur == pytest.approx(
        100
    )
    resting = dataclasses.replace(day, initial_hours=[9, 9, -9, -1])
    assert (played(really(resting, [23, 18, 18, 18]), plan_mw)[0][0] > 0).tolist() == [True, True, True, False]


def test_no_unit_is_brought_in_that_a_forced_stop_would_leave_no_time_to_rest():
    available = np.ones((3, 4), bool)
    available[1, 3] = False
    day = day_of(system_of(*FLEET), [18, 18, 20], initial_mw=[9, 9, 0, 0], available=available)
    played_mw, broken = played(really(day, [23, 18, 20]), [[9, 9, 0, 0], [9, 9, 0, 0], [9, 9, 0, 2]])
    assert ((played_mw[0] > 0).tolist(), broken) == ([True, True, True, False], [])


def test_what_is_impossible_is_a_violation():
    day = day_of(system_of(*FLEET), [18, 18], initial_mw=[9, 9, 0, 0])
    assert played(really(day, [45, 18]), [[9, 9, 0, 0]] * 2)[1] == ["unserved"]
    assert played(really(day, [3, 18]), [[9, 9, 0, 0]] * 2)[1] == ["surplus"]


def test_as_many_units_start_as_the_rocof_limit_needs():
    day = day_of(fb.load_system("el-hierro"), [5], [5.5])
    played_mw, broken = played(really(day, [5.6]), np.zeros((1, 9)))
    assert ((played_mw > 0).sum(), broken) == (3, [])


@given(st.data(), systems())
def test_the_operator_keeps_the_commitment_breaks_no_units_rule_and_cannot_see_ahead(data, system):
    day = data.draw(scenarios(system, min_hours=3, restrictions=True))
    plan_mw = data.draw(schedules(day))
    demand_mw = day.demand_mw * data.draw(st.lists(st.floats(0.8, 1.5), min_size=day.hours, max_size=day.hours))
    played_mw, broken = played(really(day, demand_mw), plan_mw)
    assert ((played_mw > 0) >= (plan_mw > 0))[:, system.unit_columns].all()
    assert set(broken) <= {"unserved", "surplus", "rocof"}
    demand_mw[-1] *= 2
    assert (fb.play_plan(really(day, demand_mw), plan_mw)[:-1] == played_mw[:-1]).all()


@pytest.mark.parametrize("seed", range(10))
def test_load_goes_unserved_only_if_no_set_of_further_units_could_serve_it(seed):
    rng = np.random.default_rng(seed)
    units = [unit(name, p_min_mw=rng.uniform(2, 6), inertia_s=rng.uniform(0.5, 3)) for name in "ABCDE"]
    system = system_of(*units)
    demand_mw = rng.uniform(5, 35)
    possible = False
    for on in map(np.array, product([0, 1], repeat=5)):
        most_mw = np.minimum(system.p_max_mw, 2.5 * (on @ system.inertia_mw_s_per_hz - system.inertia_mw_s_per_hz))
        possible |= (most_mw >= system.p_min_mw)[on > 0].all() and on @ system.p_min_mw <= demand_mw <= on @ most_mw
    assert (played(really(day_of(system, [0]), [demand_mw]), np.zeros((1, 5)))[1] == []) == possible


def test_a_change_in_any_score_needs_a_new_version_of_the_rules():
    """If this fails after a correction, raise `RULES_VERSION`, and put the new scores here."""
    scores_eur = []
    for name, shedding in product(("la-palma-battery/day-017", "el-hierro-hydro/day-017"), ("optimal", "relays")):
        plan_mw = fb.solve(name, "priority-list").schedule
        scores_eur.append(fb.score_plan(name, plan_mw, 1, shedding=shedding, dynamics_error=0.1).total_cost_eur)
    assert (RULES_VERSION, scores_eur) == (3, pytest.approx([49627.31, 49981.97, 14410.69, 14952.81], abs=0.01))
