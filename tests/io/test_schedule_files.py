"""Schedules as tables and as solvers' solution files."""

import dataclasses

import numpy as np
import pytest

from fcuc_bench.errors import InputError
from fcuc_bench.io.schedules import read_schedule, write_schedule
from fcuc_bench.scenarios.systems import load_system
from tests.support.helpers import CASES, STORED

SYSTEM = load_system(STORED / "system-v1.toml")
HEADER = "hour,North,South,Spare\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, hours=2, encoding="utf-8"):
        (tmp_path / "schedule.csv").write_bytes(text.encode(encoding))
        return read_schedule(tmp_path / "schedule.csv", SYSTEM, hours).tolist()

    return read_text


def test_a_written_schedule_has_hours_from_one_and_six_decimals(tmp_path):
    write_schedule(tmp_path / "s.csv", SYSTEM, [[1 / 3, -1e-9, 2]])
    assert (tmp_path / "s.csv").read_bytes().decode() == HEADER + "1,0.333333,0.000000,2.000000\n"


@pytest.mark.parametrize("names", [("=1+1", "<script>", "11"), ("'=x", "=x", 'a;b,"c"'), ("Total", "notes", "-")])
def test_awkward_unit_names_come_back(tmp_path, names):
    units = tuple(dataclasses.replace(unit, name=name) for unit, name in zip(SYSTEM.units, names, strict=True))
    system = dataclasses.replace(SYSTEM, units=units)
    write_schedule(tmp_path / "s.csv", system, [[1, 2, 3], [4, 0, 0.5]])
    assert ",=" not in (tmp_path / "s.csv").read_text(encoding="utf-8")
    assert read_schedule(tmp_path / "s.csv", system).tolist() == [[1, 2, 3], [4, 0, 0.5]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + "1,6.630,0,1\n2,2,1.250,0\n",
        HEADER + "2,2,1.25,-0.0009\n\n1,6.63,0,1\n",
        "Plan für Montag\n\n SPARE ;north;Hour;south\r\n1;6,630;1;0\r\n0;2;2;1,250\r\n",
        "hour;North;South;Spare\n1;6.630;0;1\n2;2;1.250;0\n",
        ",hour,North,South,Spare,Remarks\n,h,MW,MW,MW,\n0,1.0,6.63,0,1,ok\n1,2.0,2,1.25,0,\n",
    ],
)
def test_spellings_read_the_same(read, text, encoding):
    assert read(text, encoding=encoding) == [[6.63, 0, 1], [2, 1.25, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,1,1,1\n", "no row has hour 2"),
        (HEADER + "1,1,1,1\n1,1,1,1\n", "line 3, column 'hour': hour 1 is already on line 2"),
        (HEADER + "1,1,1,1\n2,1,1,1\n3,1,1,1\n", "line 4, column 'hour': there is no hour 3"),
        (HEADER + "0,1,1,1\n1,1,1,1\n", "line 2.*hours run from 1"),
        (HEADER + "1.5,1,1,1\n2,1,1,1\n", "no hour 1.5"),
        (HEADER + "1,1,,1\n2,1,1,1\n", "line 2, column 'South': the cell is empty"),
        (HEADER + "1,1,1,1\n2,1,1\n", "line 3, column 'Spare': the cell is empty"),
        (HEADER + "1,1,1,1\n2,NaN,1,1\n", "line 3, column 'North': 'NaN' is not a number"),
        (HEADER + "2,1,1,1\n1,1,1,-0.002\n", "line 3, column 'Spare': the output is -0.002"),
        (HEADER + ",kW,kW,kW\n1,1,1,1\n2,1,1,1\n", "line 2"),
        ("hour,North,South\n1,1,1\n2,1,1\n", "no column for 'Spare'"),
        ("hour,North,Suoth,Spare\n1,1,1,1\n", "'Suoth' is neither.*Did you mean 'South'"),
        ("hour,North,South,Spare,north\n1,1,1,1,1\n", "'north' appears twice"),
    ],
)
def test_bad_schedules_are_refused_by_place(read, text, message):
    with pytest.raises(InputError, match=f"schedule.csv.*{message}"):
        read(text)


def test_without_a_horizon_the_file_gives_it(read):
    assert len(read(HEADER + "1,1,1,1\n3,1,1,1\n2,1,1,1\n", hours=None)) == 3
    with pytest.raises(InputError, match="no row has hour 2"):
        read(HEADER + "1,1,1,1\n3,1,1,1\n", hours=None)


@pytest.mark.parametrize("schedule", [[[1, 2]], [1, 2, 3], [[1, 2, np.nan]], [[1, 2, -1]]])
def test_a_bad_array_is_not_written(tmp_path, schedule):
    with pytest.raises(InputError):
        write_schedule(tmp_path / "s.csv", SYSTEM, schedule)
    assert not (tmp_path / "s.csv").exists()


def test_the_authors_schedule_loads(shared):
    schedule = read_schedule(shared / "la-palma" / "schedule-uc-summer-d4.csv", load_system("la-palma"), 24)
    assert schedule.shape == (24, 11)
    assert schedule[0, 7] == 6.63


@pytest.mark.parametrize("text", [",1,2\nNorth,1.5,2\nSouth,1,2\nSpare,0,0\n", "hour,unit,MW\n1,North,2\n2,North,2\n"])
def test_a_transposed_or_long_table_is_told_the_layout(read, text):
    with pytest.raises(InputError, match="a row for each hour and a column for each unit"):
        read(text)


def test_a_pool_of_sparse_solutions_gives_its_best():
    schedule_mw = read_schedule(CASES / "sparse_pool.sol", load_system("el-hierro"))
    assert schedule_mw[0, :3].tolist() == [0.6, 0.7, 0]


BEST = "output_1_1 0.6\noutput_1_2 0.7\n"
WORSE = "output_1_3 0.8\noutput_1_1 0.5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        f"objective value: 410\n{BEST}objective value: 455\n{WORSE}",
        f"# Objective value = 4.55e+02\n{WORSE}# Objective value = 4.1e+02\n{BEST}",
        f"Objective 455\n# Columns -2\n{WORSE}Objective 410\n# Columns -2\n{BEST}",
        f"Objective 410\n# Columns -2\n{BEST}\n# Dual solution values\n{WORSE}",
    ],
    ids=["scip", "gurobi", "highs-improving", "highs-duals"],
)
def test_no_value_comes_from_another_solution_or_from_the_duals(tmp_path, text, encoding):
    (tmp_path / "a.sol").write_text(text, encoding=encoding)
    assert read_schedule(tmp_path / "a.sol", load_system("el-hierro"))[0, :3].tolist() == [0.6, 0.7, 0]


def test_solutions_that_cannot_be_told_apart_are_refused(tmp_path):
    (tmp_path / "a.sol").write_text(BEST + WORSE, encoding="utf-8")
    with pytest.raises(InputError, match=r"output_1_1 is given 2 times.*several solutions"):
        read_schedule(tmp_path / "a.sol", load_system("el-hierro"))
