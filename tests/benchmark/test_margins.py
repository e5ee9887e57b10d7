"""Margins for forecast error are given to, and tuned for, a user's methods as they are for ours."""

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from tests.support.benchmarking import ISLE, mine, plain
from tests.support.helpers import (
    day_of,
)


@pytest.mark.slow
def test_a_secure_policy_gets_its_margin_under_forecast_error(tmp_path):
    def first_allowed(observation, mask):
        return int(np.argmax(mask))

    methods = {f"{margin}": fb.policy(first_allowed, "secure", margin) for margin in (0, 2.5)}
    run = fb.bench(methods, ["la-palma/day-200"], track="hourly", out=tmp_path)
    bare, wary = run.results.groupby("method").violations.sum()
    assert bare > wary


def first_allowed(observation, mask):
    return mask.argmax()


@pytest.mark.slow
@pytest.mark.parametrize("track", ["two-stage", "hourly"])
def test_a_users_planner_is_tuned_and_scored_exactly_as_ours_is(isle, track, tmp_path):
    methods = ["no-reserve", mine, fb.policy(first_allowed, "fleet"), "random"]
    run = fb.bench(methods, "isle", "test", track=track, tune_margin=True, seeds=[0], out=tmp_path)
    board = run.leaderboard.set_index("method")
    assert board.loc["mine", "margin_sigmas"] == board.loc["no-reserve", "margin_sigmas"]
    assert board.loc["mine", "gap_pct"] == pytest.approx(board.loc["no-reserve", "gap_pct"], abs=0.1)
    assert board["margin_sigmas"].isna().to_dict() == {name: name == "random" for name in board.index}
    assert board["unplanned_starts"].notna().all() == (track == "two-stage")
    assert "Margin" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_given_margin_reaches_a_planner_and_a_policy(isle, tmp_path):
    methods = [mine, fb.policy(first_allowed, "fleet", margin_sigmas=0), "greedy"]
    days = isle[:1]
    default, given = (
        fb.bench(
            methods, days, track="two-stage", seeds=[0], reference=False, out=tmp_path, margin_sigmas=sigmas
        ).results
        for sigmas in (None, 6)
    )
    assert (default["margin_sigmas"].tolist(), given["margin_sigmas"].tolist()) == ([0, 0, 2.5], [6, 6, 6])
    assert (default["total_cost_eur"] != given["total_cost_eur"])[:2].all()


def test_what_cannot_take_a_margin_is_refused_with_the_reason(isle, tmp_path):
    lone = [day_of(ISLE, [12])]
    for methods, days, options, cause in (
        (["standard", plain], isle, {"margin_sigmas": 1}, "'plain' cannot take a margin: it has no parameter"),
        ([tmp_path], isle, {"tune_margin": True}, "folder's schedules are already made"),
        ([fb.policy(lambda observation: 0)], isle, {"tune_margin": True}, "play it with a mask"),
        ([mine], lone, {"tune_margin": True}, "validation days"),
        ([mine], isle, {"tune_margin": True, "margin_sigmas": 1}, "either given or tuned"),
        ([mine], isle, {"tune_margin": True, "track": "day-ahead"}, "has none"),
        (["oracle"], isle, {"track": "hourly"}, "cannot plan again"),
    ):
        with pytest.raises(fb.InputError, match=cause):
            fb.bench(methods, days, out=tmp_path / "run", **{"track": "two-stage"} | options)


@pytest.mark.slow
def test_margins_are_not_reported_on_the_days_that_tuned_them(isle, tmp_path):
    options = {"track": "two-stage", "tune_margin": True, "reference": False, "seeds": [0], "out": tmp_path}
    assert set(fb.bench("priority-list", "isle", **options).results["scenario"]) == {day.name for day in isle}
    with pytest.warns(UserWarning, match="tuned on 1 day that this run also reports on"):
        fb.bench("priority-list", "isle", "all", **options)


def test_a_sweep_keeps_the_stored_margin_at_every_value():
    day = fb.load_scenario("el-hierro/day-020")
    methods = resolve_methods("priority-list")
    options = Options(track="hourly", seeds=[0], sweep="ufls_eur_per_mw=100000,100001")
    assert [job.margin_sigmas for job in plan_jobs(methods, [day], options)] == [1, 1]
