"""The data set of outages, the leaderboard of estimators, and calibration."""

import ast
import dataclasses
import json
import traceback

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import TobitRegressor, outage_data, outage_features
from fcuc_bench.estimation.sampling import draw_points
from tests.support.helpers import fcuc, system_of, unit

LA_PALMA = fb.load_system("la-palma")
OUTPUTS = [f"output_{name}_mw" for name in LA_PALMA.unit_names]


@pytest.fixture(scope="module")
def tables():
    return outage_data(LA_PALMA, 6000)


def test_splits_share_no_dispatch_whatever_their_seeds_and_sizes(tables):
    other = outage_data(LA_PALMA, 3000, seed=1)
    sets = {name: {*map(tuple, pd.concat([tables[name], other[name]])[OUTPUTS].to_numpy())} for name in tables}
    assert sum(map(len, sets.values())) == len(set.union(*sets.values()))
    assert [round(len(table) / 600) for table in tables.values()] == [7, 1, 1, 1]
    assert not other["test"].equals(tables["test"][: len(other["test"])])
    pd.testing.assert_frame_equal(smaller := outage_data(LA_PALMA, 600)["train"], tables["train"][: len(smaller)])


def test_labels_are_the_simulators(tables):
    rows = tables["train"].sample(60, random_state=0)
    assert rows.never_recovers.any()
    for _, row in rows.iterrows():
        dispatch_mw, lost = row[OUTPUTS].to_numpy(float), LA_PALMA.unit_index(row.lost)
        free = fb.simulate_outage(LA_PALMA, dispatch_mw, lost, row.demand_mw, relays=False, duration_s=600).frequency_hz
        assert row.nadir_hz == pytest.approx(free[:30_001].min(), abs=0.01)
        assert row.never_recovers == (free[-1] < 48) or abs(row.reserve_mw - row.lost_mw) < 0.05
        assert row.relay_shed_mw == fb.simulate_outage(LA_PALMA, dispatch_mw, lost, row.demand_mw).shed_mw
        assert row.optimal_ufls_mw == fb.optimal_ufls(LA_PALMA, dispatch_mw)[lost] >= row.unavoidable_ufls_mw - 1e-4
        assert row[["inertia_mw_s", "gain_mw", "lost_mw", "reserve_mw"]].tolist() == pytest.approx(
            outage_features(LA_PALMA, dispatch_mw)[lost]
        )


def test_points_are_valid_some_are_cheap_and_the_shifted_ones_have_more_wind(tables):
    everything = pd.concat(tables.values())
    dispatch_mw = everything[OUTPUTS].to_numpy()
    assert ((dispatch_mw == 0) | ((dispatch_mw >= LA_PALMA.p_min_mw) & (dispatch_mw <= LA_PALMA.p_max_mw))).all()
    assert everything.rocof_hz_per_s.max() <= 2.5 + 1e-9
    wind = {name: (1 - table[OUTPUTS].sum(axis=1) / table.demand_mw).mean() for name, table in tables.items()}
    assert wind["shifted"] > wind["test"] + 0.1
    dear = (everything.output_G11_mw > 0).groupby(everything.kind, observed=True).mean()
    assert dear["scheduled"] < dear["uniform"] / 3


def test_a_system_with_few_dispatches_or_none_and_bad_sizes():
    fixed = system_of(*(unit(f"G{i}", p_min_mw=4 + i / 10, p_max_mw=4 + i / 10) for i in range(8)), peak_demand_mw=30)
    assert 0 < len(draw_points(fixed, "train", 10_000, 0).demand_mw) < 256
    with pytest.raises(fb.InputError, match="found no dispatch"):
        outage_data(dataclasses.replace(LA_PALMA, peak_demand_mw=1), 100)
    with pytest.raises(fb.InputError, match="from 10 to 5,000,000"):
        outage_data(LA_PALMA, 10**9)


def test_fcuc_outages_writes_the_same_tables_and_spares_other_files(tables, tmp_path):
    assert fcuc("outages", "la-palma", "--outages", 6000, "--out", tmp_path / "data").returncode == 0
    written = pd.read_csv(tmp_path / "data/shifted.csv")
    pd.testing.assert_frame_equal(
        written, tables["shifted"].astype({"kind": str, "lost": str}), atol=1e-6, check_dtype=False
    )
    assert json.loads((tmp_path / "data/outages.json").read_text(encoding="utf-8"))["rows"]["shifted"] == len(written)
    (tmp_path / "train.csv").write_text("mine", encoding="utf-8")
    assert "did not write" in fcuc("outages", "la-palma", "--out", tmp_path).stderr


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
def test_slips_with_an_estimator_get_the_remedy_and_no_dump_of_the_system(tmp_path):
    model = TobitRegressor().fit(np.eye(4).repeat(3, axis=0), np.arange(12.0))
    for slip, remedy in (
        (lambda: testing.check_estimator(LA_PALMA, model), "outage_features"),
        (lambda: testing.check_estimator(LA_PALMA, model.predict), "takes 4 columns.*outage_features"),
        (lambda: testing.rank_estimators(LA_PALMA, [np.zeros_like]), "by name"),
        (lambda: testing.check_estimator(testing.systems(), np.zeros_like), "flatmap"),
        (lambda: testing.worst_overshoot(LA_PALMA, np.sum), "one value for each unit"),
    ):
        with pytest.raises(fb.InputError, match=remedy) as raised:
            slip()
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
