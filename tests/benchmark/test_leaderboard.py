"""Gaps, their intervals and paired tests, and which results are ranked together."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.leaderboard import Estimate, interval_of_gap, rank, tie_letters, week_of
from fcuc_bench.benchmark.method import resolve_methods
from tests.support.benchmarking import (
    ISLE,
    mine,
    plain,
    results_with,
)


def test_intervals_are_paired_by_day_and_tracks_are_never_mixed():
    oracle_eur = np.linspace(100, 1000, 20)
    noise = np.resize([0.0, 0.04], 20)
    columns = ["operation_cost_eur", "simulated_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw", "lowest_frequency_hz"]
    columns += ["penalty_eur", "highest_frequency_hz", "oracle_bound_eur", "oracle_refuted", "trips"]
    common = dict.fromkeys([*columns, "violations", "solve_time_s", "seed", "schedule_file", "chooses"], 0)
    common |= {"oracle_status": "optimal", "price_factor": 1, "system": "isle", "peak_demand_mw": 9.0}
    frames = [
        pd.DataFrame(
            common | {"scenario": list(map(str, range(20))), "method": name, "track": track, "oracle_eur": oracle_eur}
        ).assign(total_cost_eur=oracle_eur * factor)
        for name, track, factor in (
            ("noisy", "day-ahead", 1 + noise),
            ("steady", "day-ahead", 1.01),
            ("steady", "hourly", 1.0),
        )
    ]
    steady, noisy, hourly = rank(pd.concat(frames, ignore_index=True)).itertuples()
    assert (steady.gap_low_pct, steady.gap_pct, steady.gap_high_pct) == pytest.approx((1, 1, 1))
    assert 0.8 < noisy.gap_low_pct < 1.4 < noisy.gap_pct < 2.7 < noisy.gap_high_pct < 3.4
    assert (hourly.track, hourly.gap_pct) == ("hourly", 0)


def test_an_interval_is_students_over_weeks_and_not_over_days():
    by_week = [101, 102, 104, 105]
    (row,) = rank(results_with({"a": np.repeat(by_week, 7)})).itertuples()
    assert (row.gap_low_pct, row.gap_high_pct) == pytest.approx(
        stats.ttest_1samp(np.array(by_week) - 100, 0).confidence_interval()
    )
    (board,) = boards(rank(results_with({"a": by_week})))
    assert "one week" in board.notes[0]
    assert week_of("a/2026-03-02") == week_of("a/2026-03-08") != week_of("a/2026-03-09")
    assert week_of("paper/summer-d1") == week_of("paper/summer-d7") != week_of("paper/winter-d1")


def test_a_paired_test_is_scipys_and_ties_are_exactly_the_pairs_that_it_cannot_tell_apart():
    weeks = np.random.default_rng(0).normal(np.arange(8)[:, None] / 2, np.resize([0.1, 1], 8)[:, None], (8, 4))
    estimates = [Estimate(gaps.mean(), (gaps.sum() - gaps) / 3, np.zeros(1)) for gaps in weeks]
    letters = tie_letters(estimates)
    for i, j in zip(*np.triu_indices(8, 1), strict=True):
        p_value = stats.ttest_rel(weeks[i], weeks[j]).pvalue
        assert interval_of_gap(estimates[i], estimates[j]).p_value == pytest.approx(p_value)
        assert bool(set(letters[i]) & set(letters[j])) == (p_value >= 0.05)
    assert len(set(letters)) > 1


def test_training_seeds_form_one_row_whose_interval_covers_them():
    parts = [results_with({"agent": np.full(28, eur)}, training_seed=k) for k, eur in enumerate((101, 102, 106))]
    (row,) = rank(pd.concat(parts, ignore_index=True)).itertuples()
    assert (row.gap_pct, row.training_seeds, row.days) == (3, 3, 28)
    assert (row.gap_low_pct, row.gap_high_pct) == pytest.approx(stats.ttest_1samp([1, 2, 6], 0).confidence_interval())
    for specs in ({"agent": [mine, plain]}, ["agent=greedy", "agent=random"]):
        assert [(method.name, method.training_seed) for method in resolve_methods(specs)] == [
            ("agent", 0),
            ("agent", 1),
        ]


def test_plans_with_no_recourse_are_not_pooled_with_later_ones():
    old, new = (
        results_with({"oracle": [110, 120]}, track="two-stage", **fields) for fields in ({}, {"rules_version": 2})
    )
    first, second = boards(rank(pd.concat([old, new], ignore_index=True)))
    assert ("no recourse" in first.title, "no recourse" in second.title) == (True, False)
    assert (first.citation[18], second.citation[18]) == ("1", "2")
    assert (second.header[2], second.cells[0][0]) == ("Gap to hindsight %", "oracle (on the forecast)")


def test_the_version_changes_with_the_days_seeds_draws_and_references_but_not_with_the_methods():
    changes = {}, {"scenario_hash": "other"}, {"seed": 1}, {"dynamics_error": 0.1}, {"oracle_eur": 99}
    versions = [rank(results_with({"a": [101, 102]}, **fields))["benchmark_version"][0] for fields in changes]
    assert len(set(versions)) == len(changes)
    assert rank(results_with({"b": [150, 102], "c": [1, 2]}))["benchmark_version"][0] == versions[0]


def test_unlike_variants_of_one_name_get_a_board_each(isle, tmp_path):
    damped = dataclasses.replace(isle[1], system=dataclasses.replace(ISLE, damping_pu=2))
    run = fb.bench(["priority-list"], [isle[0], damped], reference=False, out=tmp_path)
    assert (run.leaderboard["system"].nunique(), run.leaderboard["days"].tolist()) == (2, [1, 1])


def test_with_no_oracle_the_version_changes_with_the_best_method():
    alone, beside = ({"a": [120] * 28} | more for more in ({}, {"b": [110] * 28}))
    versions = [
        rank(results_with(costs).assign(oracle_eur=np.nan))["benchmark_version"][0] for costs in (alone, beside)
    ]
    assert versions[0] != versions[1]


def test_a_steady_difference_of_a_rounding_error_is_a_tie():
    weeks_pct = np.array([4.0, 5.0, 4.5, 5.2])
    wobble = np.array([1.0, 1.01, 0.99, 1.02])
    estimates = [Estimate(4.67 + more, weeks_pct + more * wobble, np.zeros(1)) for more in (0.0, 6e-7, 0.02)]
    assert tie_letters(estimates) == ["a", "a", ""]
