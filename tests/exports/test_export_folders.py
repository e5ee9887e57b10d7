"""What an export leaves in its folder, and the solvers' answers that are read back."""

import dataclasses

import pytest

import fcuc_bench as fb
from fcuc_bench._util.progress import ignore_progress
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.exports.export import export
from tests.support.helpers import battery, day_of, system_of, unit

TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))
WITH_BATTERY = dataclasses.replace(TRIO, stores=[battery()])


def export_days(days, kind, out, method=None):
    return export(days, kind, out, "", method, Settings(), ignore_progress)


def test_an_export_leaves_nothing_of_an_earlier_one_that_contradicts_it(tmp_path):
    export_days([day_of(WITH_BATTERY, [9])], "csv", tmp_path)
    export_days([day_of(TRIO, [9])], "csv", tmp_path)
    assert not {"stores.csv", "levels.csv"} & {path.name for path in tmp_path.iterdir()}
    (tmp_path / "stores.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(fb.InputError, match=r"stores\.csv, not from an export"):
        export_days([day_of(WITH_BATTERY, [9])], "csv", tmp_path)
    export_days([day_of(TRIO, [9])], "mps", tmp_path, "standard")
    export_days([fb.Scenario("other", TRIO, [9])], "mps", tmp_path, "no-reserve")
    assert "does not describe test_day.mps" in (tmp_path / "README-mps.md").read_text(encoding="utf-8")


def test_an_objectives_constant_is_a_fixed_variable_whose_sign_no_solver_can_turn(tmp_path):
    day = day_of(WITH_BATTERY, [9], final_level_mwh=[3])
    export_days([day], "mps", tmp_path, "tobit-certified")
    lines = [line.split() for line in (tmp_path / "test_day.mps").read_text(encoding="utf-8").splitlines()]
    assert ["rhs", "cost"] not in [words[:2] for words in lines]
    (fee_eur,) = (float(words[2]) for words in lines if words[0].startswith("island_"))
    assert fee_eur == pytest.approx(1.5 * 60 / 0.9)


@pytest.mark.parametrize(
    "head",
    [
        "Problem:    tobit\nStatus:     INTEGER UNDEFINED\n",
        "Status:     INTEGER EMPTY\n",
        "Integer infeasible - objective value 0\n",
        "Stopped on time (no integer solution - continuous used) - objective value 9\n",
        "Model status\nInfeasible\n",
        "solution status: infeasible\n",
    ],
)
def test_a_solvers_file_that_holds_no_solution_is_refused(tmp_path, head):
    (tmp_path / "a.out").write_text(f"{head}  1 output_1_1   0   0   10\n", encoding="utf-8")
    with pytest.raises(fb.InputError, match="may have found no solution"):
        fb.read_schedule(tmp_path / "a.out", TRIO, 1)


def test_a_sparse_solution_of_another_island_is_refused(tmp_path):
    export_days([day_of(TRIO, [9])], "mps", tmp_path, "standard")
    text = (tmp_path / "test_day.mps").read_text(encoding="utf-8")
    island = text.partition(" FX bound ")[2].split()[0]
    path = tmp_path / "a.sol"
    path.write_text(f"{island} 1\noutput_1_1 5\noutput_1_2 4\n", encoding="utf-8")
    assert fb.read_schedule(path, TRIO, 1).tolist() == [[5, 4, 0]]
    with pytest.raises(fb.InputError, match="another island"):
        fb.read_schedule(path, system_of(*map(unit, "ABC")), 1)
    path.write_text("output_1_1 0.7\noutput_1_2 1.1\n", encoding="utf-8")
    with pytest.raises(fb.InputError, match="another island"):
        fb.read_schedule(path, TRIO, 1)
