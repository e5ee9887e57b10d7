"""The methods that plan for the relays."""

import dataclasses
from itertools import product

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.physics.frequency import as_hours, charged_ufls_by_event
from fcuc_bench.physics.relays import simulate_relays, simulator_setup
from fcuc_bench.scoring.score import hour_cost_eur
from tests.support.brute_force import switching_cost
from tests.support.helpers import battery, day_of, load_first_hours, system_of, unit, with_relays, with_units

GRID_MW = 0.25


def tiny_day(seed):
    rng = np.random.default_rng(seed)
    units = [
        unit(name, inertia_s=rng.uniform(2.5, 5), a1_s=rng.uniform(4, 12), block_eur_per_mwh=(rng.uniform(40, 90),))
        for name in "ABC"
    ]
    system = with_relays(system_of(*units, ufls_eur_per_mw=rng.choice([1e5, 1e6])))
    demand_mw = rng.integers(40, 72, 2) * GRID_MW
    return fb.load_scenario(day_of(system, demand_mw, rng.integers(0, 8, 2) * GRID_MW), shedding="relays")


def least_on_the_grid_eur(day):
    """Return the least score of any schedule whose outputs are multiples of `GRID_MW`, curtailment allowed."""
    levels_mw = np.r_[0, np.arange(2, 10.01, GRID_MW)]
    everything_mw = np.array(list(product(levels_mw, repeat=3)))
    by_hour = []
    for net_mw, demand_mw, series_mw in zip(day.net_demand_mw, day.demand_mw, day.series_mw, strict=True):
        rows = everything_mw[(everything_mw.sum(axis=1) >= net_mw) & (everything_mw.sum(axis=1) <= demand_mw)]
        rows = rows[fb.initial_rocof(day.system, rows).max(axis=1) <= 2.5]
        cost_eur = hour_cost_eur(day.system, rows, charged_ufls_by_event(day.system, rows, series_mw))
        commitments = product([False, True], repeat=3)
        by_hour.append({on: cost_eur[((rows > 0) == on).all(axis=1)].min(initial=np.inf) for on in commitments})
    return min(
        by_hour[0][first] + by_hour[1][second] + switching_cost(day, np.array([first, second]))
        for first, second in product(*by_hour)
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_oracle_is_no_worse_than_brute_force_and_its_bound_is_true(seed):
    day = tiny_day(seed)
    solution = fb.solve(day, "oracle")
    least_eur = least_on_the_grid_eur(day)
    assert solution.objective_eur == pytest.approx(fb.score(day, solution.schedule).total_cost_eur)
    assert solution.bound_eur <= solution.objective_eur <= least_eur + 0.01
    assert solution.status == "optimal" or "best schedule known" in solution.message


@pytest.mark.parametrize("name", ["la-palma/day-017", "la-palma/day-200", "lanzarote-fuerteventura/day-016"])
def test_a_reference_opens_the_same_blocks_when_rounded_and_replayed_in_fine_steps(name):
    day = fb.load_scenario(name, shedding="relays")
    system = day.system
    reference = stored_reference(day)
    assert fb.score(day, reference.schedule).total_cost_eur == pytest.approx(reference.objective_eur)
    fine = simulate_relays(
        system, *as_hours(system, reference.schedule.round(3), day.demand_mw), simulator_setup(system, 0.001)
    )
    assert fine.shed_mw == pytest.approx(fb.relay_shed(system, reference.schedule, day.demand_mw))


def test_the_references_beat_a_plain_search():
    days = fb.load_suite("la-palma", "test", shedding="relays")[::4]
    assert np.mean([stored_reference(day).objective_eur for day in days]) < 68_057


@pytest.mark.slow
def test_two_seeds_agree_and_relay_steps_and_a_learned_model_come_near():
    day = fb.load_scenario(load_first_hours("la-palma/day-043", 6), shedding="relays")
    first_eur, second_eur = (fb.solve(day, "oracle", seed=seed).objective_eur for seed in (0, 1))
    assert first_eur == pytest.approx(second_eur, rel=1e-3)
    learned = fb.solve(day, "learned", estimator=lambda mw, demand_mw: fb.relay_shed(day.system, mw, demand_mw))
    for solution in (fb.solve(day, "relay-steps"), learned):
        assert 0.999 < fb.score(day, solution.schedule).total_cost_eur / first_eur < 1.01


@pytest.mark.slow
def test_relay_steps_is_fitted_once_for_a_users_island_and_says_on_what(home):
    day = tiny_day(0)
    solution = fb.solve(day, "relay-steps")
    assert "made-up days" in solution.message
    assert fb.score(day, solution.schedule).total_cost_eur < 1.05 * fb.solve(day, "oracle").objective_eur
    fb.solve(day, "relay-steps", system=dataclasses.replace(day.system, ufls_eur_per_mw=5e5))
    (stored,) = home.glob("models/relay-steps-*.json")
    stored.write_text(stored.read_text(encoding="utf-8").replace('"weights"', '"lost"'), encoding="utf-8")
    with pytest.raises(fb.InputError, match="the model is damaged"):
        fb.solve(day, "relay-steps")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "ramped", "battery"])
def test_every_method_keeps_a_machine_online_under_the_relays_or_refuses(kind):
    system = with_relays(system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABCD"), peak_demand_mw=25))
    if kind == "ramped":
        system = with_units(system, ramp_up_mw_per_h=7)
    elif kind == "battery":
        system = dataclasses.replace(system, stores=[battery()])
    day = fb.load_scenario(day_of(system, [9, 11, 9], [0, 14, 0]), shedding="relays")
    scores = {}
    for method, entry in METHODS.items():
        if method in ("corrective-tree", "ppo", "ppo-dispatch", "learned") or (
            system.stores and entry.stores == "refused"
        ):
            with pytest.raises(fb.InputError):
                fb.solve(day, method)
        else:
            scores[method] = fb.score(day, fb.solve(day, method, time_limit=10).schedule)
    assert {method: score.violations for method, score in scores.items() if score.violations} == {}
    assert scores["oracle"].total_cost_eur <= min(score.total_cost_eur for score in scores.values()) * 1.001
    assert scores["preventive"].simulated_ufls_mw == 0
