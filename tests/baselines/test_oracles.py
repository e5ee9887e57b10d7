"""The oracles and `preventive`, against brute force and against the other methods."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.oracles.oracle import oracle_problem
from fcuc_bench.baselines.oracles.preventive import add_units_until_no_shedding
from fcuc_bench.baselines.oracles.references import ORACLES, stored_reference
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.scenarios import import_paper
from fcuc_bench.scenarios.systems import ISLANDS
from fcuc_bench.scoring.score import settle_schedule
from tests.support.helpers import day_of, fast_beside_slow, load_first_hours, system_of, unit


@st.composite
def tiny_days(draw, ramps):
    return draw(testing.scenarios(draw(testing.systems(3, 4, ramps=ramps)), 1, 2))


def returns_without_violations(day):
    """Yield the return in Commit-v0 of every sequence of commitments that causes no violation."""
    env = gym.make("fcuc_bench/Commit-v0", scenario=day)
    for plan in product(product([0, 1], repeat=len(day.system.units)), repeat=day.hours):
        env.reset()
        steps = [env.step(action) for action in plan]
        if not any(info["violations"] for *_, info in steps):
            yield sum(reward for _, reward, *_ in steps)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(st.booleans().flatmap(tiny_days))
def test_no_policy_beats_commit_oracle_and_nothing_beats_oracle(day):
    best_eur = -max(returns_without_violations(day), default=-np.inf)
    commit = fb.solve(day, "commit-oracle")
    oracle = fb.solve(day, "oracle")
    event(oracle.status)
    if best_eur < np.inf:
        assert commit.objective_eur == pytest.approx(best_eur, rel=1e-6)
        assert oracle.bound_eur <= commit.bound_eur + 0.01 <= best_eur + 0.02
        assert oracle.objective_eur <= best_eur * (1 + 2e-4)
        assert fb.score(day, oracle.schedule).total_cost_eur == pytest.approx(oracle.objective_eur)
    for method in ("standard", "analytical", "preventive"):
        schedule = fb.solve(day, method).schedule
        if schedule is not None:
            assert oracle.objective_eur <= fb.score(day, schedule).total_cost_eur * (1 + 2e-4)


def test_no_dispatch_on_a_fine_grid_beats_the_oracle():
    slow = {"inertia_s": 2.5, "a1_s": 20, "b1_s": 2, "outages_per_year": 10}
    system = system_of(
        *(unit(name, block_eur_per_mwh=(cost,), **slow) for name, cost in zip("ABC", (50, 80, 120), strict=True))
    )
    day = day_of(system, [19], initial_hours=[9, 9, 9])
    grid = [[a, b, 19 - a - b] for a, b in product(np.linspace(2, 10, 81), repeat=2) if 2 <= 19 - a - b <= 10]
    best_eur = min(ledger.total_eur for row in grid if (ledger := settle_schedule(day, np.array([row]))).breaks_no_rule)
    oracle = fb.solve(day, "oracle")
    assert best_eur - 5 < oracle.bound_eur <= oracle.objective_eur <= best_eur + 0.05
    assert oracle.objective_eur < fb.solve(day, "commit-oracle").objective_eur - 1


def test_the_oracle_may_use_the_whole_tolerance_on_balance_as_a_policy_can():
    day = day_of(system_of(*(unit(name, p_min_mw=5) for name in "ABC")), [21, 14.995, 21], initial_hours=[9, 9, 9])
    assert fb.solve(day, "oracle").objective_eur <= fb.solve(day, "commit-oracle").objective_eur + 0.01
    assert fb.solve(day, "oracle").schedule.all()


def test_the_oracles_bound_is_cautious_where_less_headroom_can_mean_less_shedding():
    day = day_of(fast_beside_slow(), [17], initial_hours=[9, 9, 9])
    grid = [[a, b, 17 - a - b] for a, b in product(np.linspace(1, 8, 15), repeat=2)]
    best_eur = min(ledger.total_eur for row in grid if (ledger := settle_schedule(day, np.array([row]))).breaks_no_rule)
    oracle = fb.solve(day, "oracle")
    assert oracle.bound_eur <= oracle.objective_eur <= 1.01 * best_eur
    assert "only the nadir" in oracle.message


@pytest.mark.slow
def test_every_method_is_valid_and_none_beats_the_oracle():
    day = fb.load_scenario("la-palma/day-200")
    results = {m: fb.score(day, fb.solve(day, m).schedule) for m in METHODS if m not in ("tobit-literal", "learned")}
    assert all(result.violations == [] for result in results.values())
    assert min(results, key=lambda m: results[m].total_cost_eur) == "oracle"
    committing = [m for m in results if METHODS[m].chooses == "commitment"]
    order = sorted(committing, key=lambda m: results[m].total_cost_eur)
    assert order[0] == "commit-oracle"
    assert [m for m in order if m not in ("discounted", "first-candidate")] == [
        "commit-oracle",
        "ppo",
        "ppo-fleet",
        "greedy",
        "priority-list",
        "random",
    ]
    assert results["preventive"].simulated_ufls_mw == 0
    for method in ORACLES:
        assert results[method].total_cost_eur == pytest.approx(stored_reference(day, method).objective_eur, rel=2e-5)


def test_commit_oracle_says_so_when_no_commitment_is_free_of_violations():
    """Only a dispatch that looks ahead can serve hour 2: the cheap unit must not run high in hour 1."""
    slow = {"ramp_down_mw_per_h": 2, "min_up_h": 5}
    system = system_of(unit("A", **slow), unit("B", block_eur_per_mwh=(500,), min_up_h=5))
    day = day_of(system, [12, 6], initial_hours=[1, 1], initial_mw=[6, 6], curtailment=False)
    assert fb.solve(day, "oracle").schedule is not None
    solution = fb.solve(day, "commit-oracle")
    assert (solution.status, solution.schedule) == ("no-solution", None)
    assert "best known" not in solution.message
    assert "No commitment that was tried" in solution.message


def test_preventive_names_the_hours_in_which_shedding_cannot_be_avoided():
    solution = fb.solve(day_of(system_of(*map(unit, "ABC")), [9, 23, 9, 24]), "preventive")
    assert solution.status == "infeasible"
    assert [line.split(" cannot")[0] for line in solution.message.splitlines()] == ["Hour 2", "Hour 4"]
    assert "needs load shedding" in solution.message


@pytest.mark.slow
def test_the_oracles_and_preventive_on_the_large_fleet():
    day = load_first_hours("lanzarote-fuerteventura/day-200", 8)
    solutions = {m: fb.solve(day, m) for m in ("oracle", "commit-oracle", "preventive", "standard")}
    results = {m: fb.score(day, solution.schedule) for m, solution in solutions.items()}
    assert all(result.violations == [] for result in results.values())
    assert results["preventive"].simulated_ufls_mw == 0
    assert (
        solutions["oracle"].bound_eur
        <= solutions["oracle"].objective_eur
        <= min(r.total_cost_eur for r in results.values()) + 0.01
    )


def test_adding_units_ends_the_shedding():
    day = load_first_hours("lanzarote-fuerteventura/day-016", 9)
    shedding = fb.solve(day, "oracle", gap=0.01).schedule
    mended = add_units_until_no_shedding(
        oracle_problem(day, preventive=True), shedding > 0, Settings().start_budget()
    ).schedule_mw
    assert fb.score(day, shedding).simulated_ufls_mw > fb.score(day, mended).simulated_ufls_mw == 0


def test_preventive_has_a_schedule_where_its_cuts_stall():
    day = fb.load_scenario("la-gomera/day-111")
    assert fb.score(day, fb.solve(day, "preventive").schedule).simulated_ufls_mw == 0


def test_random_is_seeded():
    first, again, other = (fb.solve("la-palma/day-200", "random", seed=seed).schedule for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize("island", ISLANDS)
def test_shipped_references_score_as_recorded(island):
    for day in fb.load_suite(island, "test"):
        oracle, commit = (stored_reference(day, method) for method in ORACLES)
        for reference in (oracle, commit):
            ledger = settle_schedule(day, reference.schedule)
            assert ledger.breaks_no_rule
            assert settle_schedule(day, reference.schedule.round(3)).breaks_no_rule
            assert reference.bound_eur <= reference.objective_eur == pytest.approx(ledger.total_eur, abs=0.01)
        assert oracle.objective_eur <= commit.objective_eur + 0.5
        assert oracle.objective_eur <= oracle.bound_eur * (1.005 if day.system.ramps_can_bind else 1.0005) + 0.01


def test_the_oracle_on_the_papers_day(shared):
    import_paper(shared / "la-palma/authors")
    day = fb.load_scenario("paper/summer-d4")
    solution = fb.solve(day, "oracle")
    result = fb.score(day, solution.schedule)
    assert result.violations == []
    assert result.total_cost_eur <= min(70_010, 1.0005 * solution.bound_eur)
