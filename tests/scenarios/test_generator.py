import dataclasses

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import fcuc_bench as fb
from fcuc_bench._util.hashing import digest
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.scenarios import IslandRanges, Technology, generate_island, registry, scenario_names, system_names
from fcuc_bench.scenarios.priority_list import priority_schedule
from tests.support.helpers import fcuc


def test_the_suite_has_not_drifted():
    days = [fb.load_scenario(name) for name in scenario_names("generated")[:200]]
    assert digest([day.content_hash for day in days]) == "ea605811f458d9b5"


def test_the_splits_share_no_island_and_hold_no_built_in_one():
    islands = [{name.partition("-day")[0] for name in scenario_names("generated", split)} for split in registry.SPLITS]
    assert [len(names) for names in islands] == [512, 48, 24]
    assert len(set.union(*islands)) == 584
    days = fb.load_suite("generated", "validation") + fb.load_suite("generated", "test")
    units = {(u.p_max_mw, u.inertia_s, u.a1_s) for name in system_names() for u in fb.load_system(name).units}
    assert not units & {(u.p_max_mw, u.inertia_s, u.a1_s) for day in days for u in day.system.units}
    counts = [len(day.system.units) for day in days]
    assert 5 == min(counts) < 38 < max(counts) <= 40
    for feature in (lambda s: s.batteries, lambda s: s.ramps_can_bind, lambda s: s.nominal_hz == 60):
        assert 0.05 < np.mean([bool(feature(day.system)) for day in days]) < 0.7


@pytest.mark.slow
def test_each_test_day_has_both_oracles_and_a_valid_schedule():
    for day in fb.load_suite("generated", "test"):
        listed = fb.score(day, priority_schedule(day).schedule_mw)
        oracle, commit = (stored_reference(day, name) for name in ("oracle", "commit-oracle"))
        assert (day.origin, listed.violations) == ("synthetic", [])
        assert oracle.bound_eur <= min(listed.total_cost_eur, commit.objective_eur) + 0.1
        assert fb.score(day, commit.schedule).total_cost_eur == pytest.approx(commit.objective_eur)


@pytest.mark.parametrize("count", [2, 3, 100])
def test_users_ranges_are_kept(count):
    steam = Technology(name="Steam", inertia_s=(6, 7), least_share=(0.2, 0.3), min_up_h=(5, 6), size=(1, 1))
    ranges = IslandRanges(
        units=(count, count), unit_mw=(30, 40), wind_over_peak=(0, 0), battery_chance=1, technologies=[steam]
    )
    days = generate_island(5, 3, ranges)
    system = days[0].system
    assert (len(system.units), len(system.batteries), days[2].wind_mw.any()) == (count, 1, False)
    assert all(30 <= u.p_max_mw <= 40 and u.min_up_h in (5, 6) and u.name[:5] == "Steam" for u in system.units)
    assert generate_island(5, 2, ranges) == days[:2] != generate_island(6, 2, ranges)
    assert fb.solve(days[0], "ppo-fleet").status == "feasible"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: IslandRanges(units=(9, 5)), "units is .* the lowest value comes first"),
        (lambda: IslandRanges(units=(5, 101)), "units, item 2: must be less than or equal to 100"),
        (lambda: IslandRanges(unit=(5, 9)), "Did you mean 'units'"),
        (lambda: IslandRanges(technologies=[Technology(name="A", weight=0)]), "weight above 0"),
        (lambda: generate_island(-1), "A seed"),
        (lambda: generate_island(0, 0), "days is 0"),
        (lambda: generate_island(0, ranges={"units": (5, 9)}), "must be an IslandRanges"),
        (lambda: generate_island(0, 1, IslandRanges(units=(4, 4), capacity_over_peak=(0.5, 0.6))), "Try more"),
        (lambda: generate_island(0, 1, IslandRanges(unit_mw=(1e5, 1e6))), "no valid system.*p_m.._mw"),
    ],
)
def test_bad_ranges_are_refused_with_the_cause(call, message):
    with pytest.raises(fb.InputError, match=message):
        call()


def test_a_users_own_suite_of_that_name_is_found_first(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    mine = dataclasses.replace(fb.load_scenario("la-palma/day-001"), name="generated/mine")
    fb.register_scenario(mine)
    assert fb.load_suite("generated") == [mine]


@pytest.mark.slow
def test_islands_of_like_size_share_a_leaderboard_by_cost_per_mw_of_peak(tmp_path):
    days = [day for day in fb.load_suite("generated", "test") if len(day.system.units) <= 10][:6]
    run = fb.bench(["priority-list", "ppo-fleet"], days, out=tmp_path)
    assert run.leaderboard[["system", "method", "days"]].values.tolist() == [
        ["generated-up-to-10-units", method, 6] for method in ("ppo-fleet", "priority-list")
    ]
    rows = run.results[run.results["method"] == "priority-list"]
    own_eur, best_eur = (
        rows[key] @ [1 / day.system.scale_mw for day in days] for key in ("total_cost_eur", "oracle_eur")
    )
    assert run.leaderboard["gap_pct"][1] == pytest.approx(100 * (own_eur / best_eur - 1))
    assert fcuc("report", tmp_path, "--scenario", days[0].name).returncode == 0


def test_islands_are_made_on_one_blas_thread_and_the_users_setting_is_put_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched(function):
        return lambda matrix: seen.setdefault(function.__name__, set()).update(threads()) or function(matrix)

    seen = {}
    monkeypatch.setattr(scipy.linalg, "expm", watched(scipy.linalg.expm))
    monkeypatch.setattr(np.linalg, "eigvals", watched(np.linalg.eigvals))
    with threadpool_limits(2, "blas"):
        before = threads()
        generate_island(9000, 1, IslandRanges(units=(12, 12)))
        assert threads() == before
    assert seen == {"expm": {1}, "eigvals": {1}}
