"""The oracles' lower bounds: that they hold, that a refuted one is reported, and how they are cached."""

import dataclasses
import json
import shutil
from itertools import product
from unittest import mock

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.baselines.oracles import outer_approximation, references
from fcuc_bench.baselines.oracles.oracle import oracle_problem, search_oracle
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.estimation import certificate
from fcuc_bench.estimation.probes import clipping_can_help, violates_concavity
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.systems import ISLANDS
from fcuc_bench.studies.report.page import write_report
from tests.support.helpers import STORED, day_of, load_first_hours, non_concave_system, system_of

DENTED_HOUR = day_of(non_concave_system(), [13], initial_hours=[9, 9, 9])


def least_on_a_grid_eur(day):
    """Return the least score of one hour of three running units, over every commitment and a fine grid."""
    system = day.system
    total_mw = day.net_demand_mw[0]
    levels = [np.append(0, np.linspace(u.p_min_mw, u.p_max_mw, 120)) for u in system.units]
    grid = np.array(list(product(*levels[:2])))
    pairs = np.column_stack([levels[0], total_mw - levels[0]])
    grid = np.vstack([grid, pairs])
    grid = np.column_stack([grid, (total_mw - grid.sum(axis=1)).round(9)])
    grid = grid[((grid == 0) | ((grid >= system.p_min_mw) & (grid <= system.p_max_mw))).all(axis=1)]
    grid = grid[fb.initial_rocof(system, grid).max(axis=1, initial=0) <= system.limits.rocof_hz_per_s]
    ufls_eur = fb.optimal_ufls(system, grid, total_mw) @ system.ufls_eur_per_mw_h()
    return (running_costs_eur(pack(system).units, grid) + ufls_eur).min(initial=np.inf)


@pytest.mark.slow
def test_the_oracle_claims_no_more_than_it_knows_where_the_critical_loss_is_not_concave():
    oracle = fb.solve(DENTED_HOUR, "oracle")
    known = fb.score(DENTED_HOUR, [[3.3361, 2.4137, 7.2502]])
    assert known.violations == []
    assert oracle.bound_eur <= oracle.objective_eur <= known.total_cost_eur + 0.1
    assert "not concave" in oracle.message


def test_the_built_in_islands_meet_the_bounds_assumptions():
    assert not any(violates_concavity(system) or clipping_can_help(system) for system in map(fb.load_system, ISLANDS))


@pytest.mark.slow
def test_the_raw_bound_holds_against_brute_force_with_fast_governors_and_tight_limits():
    kinds = []

    @settings(max_examples=settings().max_examples // 2)
    @given(st.integers(0, 10**6))
    def holds(seed):
        rng = np.random.default_rng(seed)
        slowness = rng.choice([1, 4])
        units = []
        for base in non_concave_system().units:
            inertia_s = base.inertia_s * rng.uniform(0.6, 1.5)
            a1_s = base.a1_s * rng.uniform(0.3, 2) * slowness
            b1_s = a1_s * rng.uniform(0, 0.3)
            costs = (rng.uniform(80, 120),)
            units.append(dataclasses.replace(base, inertia_s=inertia_s, a1_s=a1_s, b1_s=b1_s, block_eur_per_mwh=costs))
        limits = fb.Limits(
            rocof_hz_per_s=5, lowest_hz=47, sustained_hz=rng.uniform(48, 49.6), sustained_s=rng.choice([1, 3])
        )
        system = system_of(*units, limits=limits, ufls_eur_per_mw=rng.choice([1e5, 3e5]), damping_pu=rng.choice([0, 1]))
        day = day_of(system, [rng.uniform(8, 15)], initial_hours=[9, 9, 9])
        best = search_oracle(oracle_problem(day), Settings().start_budget()).best
        least_eur = least_on_a_grid_eur(day)
        kinds.append(
            "clipping helps" if clipping_can_help(system) else "dented" if violates_concavity(system) else "concave"
        )
        event(kinds[-1])
        assert best.bound_eur <= least_eur * (1 + 1e-4)
        assert best.cost_eur <= least_eur * 1.002

    holds()
    assert min(kinds.count("dented"), kinds.count("concave")) >= 3


def test_solve_warns_of_a_refuted_bound():
    real = outer_approximation.optimise

    def inflated(*args):
        result = real(*args)
        return dataclasses.replace(result, bound=1.05 * result.bound)

    day = load_first_hours("lanzarote-fuerteventura/day-200", 2)
    for method in references.ORACLES:
        with (
            mock.patch.object(outer_approximation, "optimise", inflated),
            pytest.warns(RuntimeWarning, match="BOUND REFUTED"),
        ):
            solution = fb.solve(day, method)
        assert solution.status == "feasible"
        assert "BOUND REFUTED" in solution.message


def test_bench_warns_of_a_method_that_beats_a_bound(tmp_path):
    day = load_first_hours("la-palma/day-200", 3)
    true = fb.solve(day, "oracle")
    false = dataclasses.replace(true, objective_eur=1.2 * true.objective_eur, bound_eur=1.2 * true.bound_eur)
    references.cache_reference(day, "oracle", false, 60)
    with pytest.warns(RuntimeWarning, match="BOUND REFUTED.*'standard' has a valid schedule"):
        run = fb.bench(["standard"], [day], out=tmp_path)
    assert run.leaderboard.days_refuted[0] == 1
    assert "BOUND REFUTED" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert "BOUND REFUTED" in write_report(tmp_path).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"time_limit": 600}, {"fresh": True}])
def test_a_timed_out_reference_shows_its_own_gap_and_is_solved_again(options, tmp_path):
    day = load_first_hours("la-palma/day-200", 3)
    references.cache_reference(day, "oracle", fb.solve(day, "oracle", time_limit=1e-4), 60)
    timed_out = fb.bench(["tobit", "oracle"], [day], out=tmp_path).leaderboard.iloc[0]
    assert timed_out.gap_pct < 0 < timed_out.oracle_gap_pct
    assert "not proven optimal on 1 day" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    mended = fb.bench(["tobit", "oracle"], [day], out=tmp_path, **options).leaderboard
    assert mended.method.tolist() == ["oracle", "tobit"]
    assert (mended.gap_pct[0], mended.days_unproven[0]) == (pytest.approx(0, abs=1e-6), 0)
    assert not references.could_improve(day, "oracle", 1e4, retry=True)


def test_a_cached_reference_of_the_first_release_is_kept_unless_its_bound_was_false(home):
    shutil.copytree(STORED / "references-v1", home / "references")
    key = references.reference_key(DENTED_HOUR, "oracle")
    assert json.loads((home / "references" / f"{key}.json").read_text(encoding="utf-8"))[key]["bound_eur"] > 1590
    assert references.stored_reference(DENTED_HOUR) is None
    assert references.stored_reference(load_first_hours("la-palma/day-200", 3)).status == "optimal"


def test_an_equal_copy_of_a_system_gets_the_same_bound_and_message():
    day = load_first_hours("la-palma/day-200", 3)
    first = fb.solve(day, "oracle")
    second = fb.solve(dataclasses.replace(day, system=dataclasses.replace(day.system)), "oracle")
    assert "ultracapacitors" not in second.message
    assert (second.bound_eur, second.message) == (first.bound_eur, first.message)


def test_the_oracle_takes_the_shipped_certificate():
    with mock.patch.object(certificate, "_survivor_sets", side_effect=AssertionError("certified anew")):
        assert fb.solve(load_first_hours("lanzarote-fuerteventura/day-200", 2), "oracle").bound_eur > 0
