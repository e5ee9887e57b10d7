"""The search for overshoots, and the ranking and calibration of estimators that rest on it."""

import ast
import os
import subprocess
import sys
import traceback

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import TobitRegressor
from fcuc_bench.testing.strategies import steer
from tests.support.helpers import fcuc, system_of, unit

LA_PALMA = fb.load_system("la-palma")


def too_high_on(system, online):
    """Return an estimator that is 1 MW too high for the first online unit of one commitment, and nowhere else."""

    def estimate(dispatch_mw, demand_mw):
        estimate_mw = np.zeros_like(dispatch_mw)
        rows = ((dispatch_mw > 0) == online).all(axis=1)
        if rows.any():
            estimate_mw[rows] = fb.optimal_ufls(system, dispatch_mw[rows], demand_mw[rows])
            estimate_mw[rows, online.argmax()] += 1
        return estimate_mw

    return estimate


def dispatches_tried(system, **options):
    batches = []

    def estimate(dispatch_mw):
        if dispatch_mw.ndim != 2:
            raise ValueError("It takes only batches.")
        batches.append(dispatch_mw)
        return np.zeros_like(dispatch_mw)

    report = testing.check_estimator(system, estimate, **options)
    # The first batch only finds out how the estimator is to be called.
    return np.vstack(batches[1:]), report


@pytest.mark.parametrize("seed", range(6))
def test_an_overshoot_on_one_scheduled_commitment_is_caught_with_any_seed(seed):
    online = fb.solve("la-palma/day-200", "priority-list").schedule[4 * seed] > 0
    estimate = too_high_on(LA_PALMA, online)
    options = {"max_examples": 10, "within_rocof_limit": True, "seed": seed}
    with pytest.raises(testing.Overshoot) as caught:
        testing.check_estimator(LA_PALMA, estimate, **options)
    for found in (caught.value, testing.worst_overshoot(LA_PALMA, estimate, **options)):
        assert ((found.outage.dispatch_mw > 0) == online).all()
        assert found.estimate_mw - found.optimal_mw == pytest.approx(1)


def test_the_ranking_finds_an_overshoot_on_a_commitment_that_no_schedule_has():
    online = np.isin(np.arange(11), [0, 3, 6, 9, 10])
    leaderboard = testing.rank_estimators(LA_PALMA, {"mine": too_high_on(LA_PALMA, online)}).leaderboard
    assert leaderboard["searched_overshoot_mw"].item() == pytest.approx(1)


def test_the_shortest_search_tries_every_commitment_of_twelve_units_at_both_ends():
    system = system_of(*(unit(f"G{i}") for i in range(12)))
    tried_mw, report = dispatches_tried(system, max_examples=1)
    commitments = 2**12 - 12 - 1
    assert (report.commitments, report.every_commitment, report.examples) == (commitments, True, len(tried_mw))
    for end_mw in (system.p_min_mw, system.p_max_mw):
        at_end = ((tried_mw == end_mw) | (tried_mw == 0)).all(axis=1)
        assert len(np.unique(tried_mw[at_end], axis=0)) == commitments


def test_a_unit_is_tried_alone_where_a_store_gives_inertia():
    system = fb.load_system("el-hierro-hydro")
    assert system.store_inertia_mw_s_per_hz > 0
    assert dispatches_tried(system, max_examples=1)[1].commitments == 2 ** len(system.units) - 1


def test_a_large_fleet_is_searched_on_its_usual_commitments_first():
    system = fb.load_system("lanzarote-fuerteventura")
    days = fb.load_suite("lanzarote-fuerteventura", "test")[::7]
    scheduled = np.vstack([fb.solve(day, "priority-list").schedule for day in days]) > 0
    tried_mw, report = dispatches_tried(system, max_examples=100)
    assert not report.every_commitment
    for rows, least_share in ((1000, 0.6), (len(tried_mw), 0.85)):
        tried = {online.tobytes() for online in tried_mw[:rows] > 0}
        assert np.mean([online.tobytes() in tried for online in scheduled]) > least_share


def test_an_estimator_of_one_dispatch_at_a_time_is_not_called_on_after_an_overshoot():
    calls = []

    def estimate(dispatch_mw):
        calls.append(dispatch_mw)
        return [float(output_mw) for output_mw in dispatch_mw]

    with pytest.raises(testing.Overshoot):
        testing.check_estimator(LA_PALMA, estimate)
    assert len(calls) < 1000


@pytest.mark.parametrize("max_examples", [0, 2.5])
def test_a_size_that_is_no_count_is_refused(max_examples):
    with pytest.raises(fb.InputError, match=f"max_examples is {max_examples}"):
        testing.check_estimator(LA_PALMA, np.zeros_like, max_examples=max_examples)


def test_steering_climbs_and_ignores_the_user_s_hypothesis_profile():
    points = steer(6, np.sum, 200, seed=0)
    assert points.sum(axis=1).max() > 5.5
    usual_profile = hypothesis.settings.get_current_profile_name()
    hypothesis.settings.register_profile("no-steering", phases=[hypothesis.Phase.generate])
    hypothesis.settings.load_profile("no-steering")
    try:
        assert np.array_equal(steer(6, np.sum, 200, seed=0), points)
    finally:
        hypothesis.settings.load_profile(usual_profile)


SEARCH_TWICE = """
import numpy as np
import fcuc_bench as fb
from fcuc_bench import testing

system = fb.load_system("la-palma")

def search():
    tried = []

    def estimate(dispatch_mw):
        tried.append(dispatch_mw.tobytes())
        return np.zeros_like(dispatch_mw)

    testing.check_estimator(system, estimate, max_examples=60)
    return tried, repr(testing.worst_event(system, max_examples=10))

before = search()
import unrelated
assert search() == before
"""


@pytest.mark.slow
def test_an_unrelated_import_changes_no_example_and_no_folder_is_left(tmp_path_factory):
    # It needs a process of its own, since conftest.py stops Hypothesis from reading local modules.
    folder = tmp_path_factory.mktemp("project")
    (folder / "unrelated.py").write_text(f"SIZES = {list(range(101, 900, 7))}\n", encoding="utf-8")
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", SEARCH_TWICE], cwd=folder, env=env, capture_output=True, encoding="utf-8", check=False
    )
    assert done.returncode == 0, done.stderr
    assert [path.name for path in folder.iterdir()] == ["unrelated.py"]


@pytest.mark.slow
def test_fcuc_estimators_ranks_both_controls_last(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import fcuc_bench as fb\nS = fb.load_system('la-palma')\n"
        "def truth(mw): return fb.optimal_ufls(S, mw)\ndef broken(mw): raise KeyError('oops')\n",
        encoding="utf-8",
    )
    names = "shed-everything,always-zero,published,headroom,=1$x$=mine:truth"
    result = fcuc(
        "estimators", "la-palma", "--estimators", names, "--out", "board", "--max-overshoot", "0", cwd=tmp_path
    )
    named = {line.split()[0] for line in result.stderr.splitlines() if "overshoots by more than 0 MW" in line}
    assert (result.returncode, named) == (1, {"published", "shed-everything"})
    assert max(map(len, result.stdout.splitlines())) <= 100, result.stderr
    board = pd.read_csv(tmp_path / "board/leaderboard.csv").set_index("estimator")
    assert list(board.index) == ["'=1$x$", "headroom", "published", "always-zero", "shed-everything"]
    assert board.loss.iloc[[0, 3]].tolist() == [0, 1]
    assert board.searched_anywhere_mw["headroom"] == board.overshoot_share["headroom"] == 0
    assert board.searched_overshoot_mw["published"] >= board.worst_overshoot_mw["published"] > 1
    assert "is lost at" in board.worst_case["published"]
    assert (tmp_path / "board/estimators.png").is_file()
    for spec, message in (("mine:broken", "'mine:broken' failed. KeyError"), ("hedroom", "Did you mean 'headroom'")):
        result = fcuc("estimators", "la-palma", "--estimators", spec, cwd=tmp_path)
        assert (result.returncode, message in result.stderr, "Traceback" in result.stderr) == (2, True, False)


@pytest.mark.slow
def test_calibration_ends_the_overshoots_keeps_what_it_can_and_claims_no_proof():
    def too_high(dispatch_mw):
        return 1.25 * fb.optimal_ufls(LA_PALMA, dispatch_mw) + 0.2

    lowered = testing.calibrate(LA_PALMA, too_high, max_examples=100)
    assert testing.check_estimator(LA_PALMA, lowered, max_examples=300, seed=99).positive_share > 0.2
    assert (lowered.scale, lowered.offset_mw) == pytest.approx((0.8, 0.16), abs=0.02)
    assert "evidence, not a certificate" in lowered.evidence
    safe = testing.calibrate(LA_PALMA, fb.load_estimator(LA_PALMA, "headroom"), max_examples=50)
    assert (safe.scale, safe.offset_mw) == (1, 0)
    with pytest.raises(fb.InputError, match="not a number"):
        testing.calibrate(LA_PALMA, lambda mw: mw * np.nan)


def test_a_calibrated_line_passes_the_check_that_the_line_fails():
    options = {"max_examples": 200, "within_rocof_limit": True}
    lowered = testing.calibrate(LA_PALMA, fb.load_estimator(LA_PALMA, "published"), **options)
    assert testing.check_estimator(LA_PALMA, lowered, **options).examples > 4000


@pytest.mark.slow
def test_mistakes_with_an_estimator_get_the_remedy_and_no_dump_of_the_system(tmp_path):
    model = TobitRegressor().fit(np.eye(4).repeat(3, axis=0), np.arange(12.0))
    for mistake, remedy in (
        (lambda: testing.check_estimator(LA_PALMA, model), "outage_features"),
        (lambda: testing.check_estimator(LA_PALMA, model.predict), "takes 4 columns.*outage_features"),
        (lambda: testing.rank_estimators(LA_PALMA, [np.zeros_like]), "by name"),
        (lambda: testing.check_estimator(testing.systems(), np.zeros_like), "flatmap"),
        (lambda: testing.worst_overshoot(LA_PALMA, np.sum), "one value for each unit"),
    ):
        with pytest.raises(fb.InputError, match=remedy) as raised:
            mistake()
        assert len("".join(traceback.format_exception_only(raised.value))) < 400
    code = "import numpy as np\n\ndef estimate(mw):\n    return np.linalg.inv(mw)\n"
    (tmp_path / "own.py").write_text(code, encoding="utf-8")
    for spec, remedy in (
        ("own.py", "file.py:function"),
        ("own:estimat", "Did you mean 'estimate'"),
        ("own:estimate", "(own.py, line 4)"),
    ):
        assert remedy in fcuc("estimators", "la-palma", "--estimators", spec, cwd=tmp_path).stderr


@pytest.mark.slow
def test_a_failing_property_prints_a_short_case_and_how_to_make_a_drawn_system():
    def report_of(strategy):
        @given(strategy)
        def fails(outage):
            seen.append(outage)
            raise AssertionError

        with pytest.raises(AssertionError) as failure:
            fails()
        return failure.value.__notes__

    seen = []
    assert len("\n".join(report_of(testing.outages(LA_PALMA))).splitlines()) < 25
    (recipe,) = (note for note in report_of(testing.systems().flatmap(testing.outages)) if "The drawn system" in note)
    assert fb.System(**ast.literal_eval(recipe.partition("(**")[2][:-1])) == seen[-1].system
