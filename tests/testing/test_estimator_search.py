"""What the search for overshoots covers, and that its seed alone decides it."""

import os
import subprocess
import sys

import hypothesis
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.testing.steering import steer
from tests.support.helpers import system_of, unit

LA_PALMA = fb.load_system("la-palma")


def too_high_on(system, online):
    """The truth, but 1 MW more for the loss of the first online unit of one commitment."""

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
