"""The interfaces of docs/extending.md: speed-ups change no optimum, and a new contingency reaches everything."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import event, given, settings

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepare_settings, problem_of
from fcuc_bench.baselines.solver.dispatch.rule_lp import MipDispatcher
from fcuc_bench.baselines.solver.router import solve_problem
from fcuc_bench.envs import schedule_to_actions
from fcuc_bench.estimation import RocofTobit
from fcuc_bench.model import contingencies
from tests.support.helpers import day_of, load_first_hours, system_of, unit
from tests.support.solving import light_days

FORMULATIONS = [name for name, entry in METHODS.items() if entry.formulation]


def assert_one_optimum(problem):
    """Check that a problem has the same optimum with no fast path, and return its status."""
    plain = dataclasses.replace(problem.formulation, dispatcher=MipDispatcher(), listed_rule=None, symmetric=False)
    fast = solve_problem(problem, Settings().start_budget())
    slow = solve_problem(dataclasses.replace(problem, formulation=plain), Settings().start_budget())
    assert fast.status == slow.status
    assert (fast.objective_eur or 0) == pytest.approx(slow.objective_eur or 0, rel=2e-4)
    return fast.status


@pytest.mark.slow
@pytest.mark.parametrize("method", FORMULATIONS)
def test_a_built_in_formulation_has_one_optimum_with_its_speed_ups_and_without(method):
    day = load_first_hours("la-palma/day-200", 1)
    assert (
        assert_one_optimum(problem_of(METHODS[method], day, prepare_settings(method, day.system, Settings())))
        == "optimal"
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standard", "tobit", "corrective-analytical", "preventive-analytical"])
@settings(max_examples=settings().max_examples // 3)
@given(day=light_days())
def test_speed_ups_change_no_optimum_on_drawn_days(method, day):
    method_settings = Settings(estimator=RocofTobit(day.system, 1.0, 3.2), drop_hz=4.0)
    event(assert_one_optimum(problem_of(METHODS[method], day, method_settings)))


@pytest.fixture
def day(monkeypatch):
    """A and B share a bus, and a cable carries nine tenths of demand."""

    def faults(system):
        return [contingencies.Event("bus", 20, units=(0, 1)), contingencies.Event("cable", 5, infeed_share=0.9)]

    monkeypatch.setattr(contingencies, "CONTINGENCIES", [contingencies.unit_trips, faults])
    return day_of(
        system_of(
            *(unit(name, inertia_s=3.21, a1_s=15, no_load_eur_per_h=10 if name in "AB" else 100) for name in "ABCD")
        ),
        [14, 17],
    )


def test_a_new_event_is_charged_at_its_own_rate(day):
    schedule_mw = np.array([[4.0, 4, 3, 3], [5, 5, 4, 3]])
    units_mw = fb.optimal_ufls(day.system, schedule_mw)
    # Each is the loss of one unit on a like island.
    bus_mw = fb.optimal_ufls(day.system, np.array([[8.0, 0, 3, 3], [10, 0, 4, 3]]))[:, 0]
    five = system_of(*day.system.units, unit("E", p_max_mw=20))
    cable_mw = fb.optimal_ufls(five, np.column_stack([schedule_mw, 0.9 * day.demand_mw]))[:, 4]
    expected_mw = units_mw.sum() * day.system.units[0].outages_per_year + 20 * bus_mw.sum() + 5 * cable_mw.sum()
    assert min(bus_mw.max(), cable_mw.max()) > 0
    assert fb.score(day, schedule_mw).ufls_cost_eur == pytest.approx(
        day.system.ufls_eur_per_mw * expected_mw / 8760, rel=1e-3
    )


def test_a_new_event_reaches_the_oracle_the_environments_and_users_rules(day):
    oracle = fb.solve(day, "oracle")
    certified = fb.solve(day, "tobit-certified")
    assert oracle.status == "optimal"
    assert oracle.objective_eur < 0.99 * fb.score(day, certified.schedule).total_cost_eur
    assert "ignores bus" in certified.message
    env = gym.make("fcuc_bench/Dispatch-v0", scenario=day)
    env.reset(seed=0)
    paid_eur = -sum(env.step(action)[1] for action in schedule_to_actions(day, oracle.schedule))
    assert paid_eur == pytest.approx(oracle.objective_eur, rel=1e-4)
    limited = fb.solve(day, fb.formulation(lambda hour: hour.require(hour.events.loss_mw[4] <= 6)))
    assert (limited.schedule[:, :2].sum(axis=1) <= 6 + 1e-5).all()
    assert limited.message == ""


@pytest.mark.parametrize("keys", [{"units": ("A",)}, {"units": (0, 2)}, {"infeed_share": 10}, {"outages_per_year": -1}])
def test_an_event_that_makes_no_sense_is_named(monkeypatch, keys):
    slip = contingencies.Event("slip", **{"outages_per_year": 1} | keys)
    monkeypatch.setattr(contingencies, "CONTINGENCIES", [contingencies.unit_trips, lambda system: [slip]])
    with pytest.raises(fb.InputError, match="The event 'slip'"):
        fb.score(day_of(system_of(unit("A"), unit("B")), [8]), [[4, 4]])
